//! The names of the destinations that a subscription or a step may send to.

use std::collections::BTreeSet;

use super::problem::nearest;
use super::reader::Field;
use super::values;
use crate::policy::names::{Destination, Kind};

/// Also of the destinations that have a mistake, so that one mistake is not two.
#[derive(Default)]
pub(super) struct Names {
    pub(super) endpoints: BTreeSet<String>,
    pub(super) connectors: BTreeSet<String>,
    /// `None` for a configuration in memory, whose flows are applied from elsewhere.
    pub(super) flows: Option<BTreeSet<String>>,
}

impl Names {
    /// What the value of the key `webhook`, `connector`, `flow`, `email` or `task` names.
    pub(super) fn destination(&self, key: &str, field: &Field<'_>) -> Option<Destination> {
        let (kind, what, names) = match key {
            "email" => return Some(Destination::email()),
            "task" => {
                return field
                    .parse(values::task_name)
                    .map(|name| Destination::new(Kind::Task, &name));
            }
            "webhook" => (Kind::Webhook, "endpoint", Some(&self.endpoints)),
            "connector" => (Kind::Connector, "connector", Some(&self.connectors)),
            _ => (Kind::Flow, "flow in flows/", self.flows.as_ref()),
        };
        field.parse(|name| match names {
            _ if key == "webhook"
                && !self.endpoints.contains(name)
                && self.connectors.contains(name) =>
            {
                Err("no such endpoint; it is a connector, so write `connector:`".to_owned())
            }
            Some(names) if !names.contains(name) => {
                Err(format!("no such {what}; {}", nearest(name, names)))
            }
            _ => values::name(name).map(|name| Destination::new(kind, &name)),
        })
    }
}
