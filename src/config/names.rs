//! The names of the destinations that a subscription or a step may send to.

use std::collections::BTreeSet;

use super::problem::nearest;
use super::reader::Field;
use super::values;
use crate::policy::names::{Destination, Kind};

/// The names that a configuration defines. A definition with a mistake counts too, so that a
/// reference to it is not reported as a second mistake.
///
/// `None` means that the names are not known here, and any valid name passes. A request to the API
/// knows none of them. A configuration in memory knows no flows, which are applied from elsewhere.
#[derive(Default)]
pub(super) struct Names {
    pub(super) endpoints: Option<BTreeSet<String>>,
    pub(super) connectors: Option<BTreeSet<String>>,
    pub(super) flows: Option<BTreeSet<String>>,
}

impl Names {
    /// What the value of the key `webhook`, `connector`, `flow`, `email` or `task` names.
    pub(super) fn destination(&self, key: &str, field: &Field<'_>) -> Option<Destination> {
        if key == "email" {
            return Some(Destination::email());
        }
        field.parse(|text| {
            let (kind, name) = match key {
                "webhook" => (Kind::Webhook, self.endpoint(text)),
                "connector" => (Kind::Connector, among(&self.connectors, text, "connector")),
                "task" => (Kind::Task, values::task_name(text)),
                _ => (Kind::Flow, among(&self.flows, text, "flow in flows/")),
            };
            Ok(Destination::new(kind, &name?))
        })
    }

    pub(super) fn has_flows(&self) -> bool {
        self.flows.as_ref().is_some_and(|flows| !flows.is_empty())
    }

    fn endpoint(&self, name: &str) -> Result<String, String> {
        if !is_listed(&self.endpoints, name) && is_listed(&self.connectors, name) {
            return Err("no such endpoint; it is a connector, so write `connector:`".to_owned());
        }
        among(&self.endpoints, name, "endpoint")
    }
}

fn is_listed(names: &Option<BTreeSet<String>>, name: &str) -> bool {
    names.as_ref().is_some_and(|names| names.contains(name))
}

/// Accepts a valid name that is among `names`. `noun` says what they are the names of.
fn among(names: &Option<BTreeSet<String>>, name: &str, noun: &str) -> Result<String, String> {
    if let Some(names) = names
        && !names.contains(name)
    {
        return Err(format!("no such {noun}; {}", nearest(name, names)));
    }
    values::name(name)
}
