//! Fan-out, for the ledger in memory.

use outboxd_client::internal::Refusal;
use outboxd_contract::Event;
use serde_json::Value;
use sql_json_path::JsonPath;

use super::Routed;
use crate::config::{ConfigError, Problem, Subscription};
use crate::policy::names::{Destination, Kind, matches_glob};
use crate::store::publish::Arguments;

pub(super) struct Router {
    subscriptions: Vec<(Subscription, Option<JsonPath>)>,
    max_fanout: usize,
}

impl Router {
    pub(super) fn new(
        subscriptions: Vec<Subscription>,
        max_fanout: i32,
    ) -> Result<Self, ConfigError> {
        let with_filter = |subscription: Subscription| {
            let parse = |(filter, place): &(String, _)| {
                let refusal = |error| {
                    format!(
                        "subscription {}: its filter cannot be used in memory: {error}",
                        subscription.name
                    )
                };
                JsonPath::new(filter)
                    .map_err(|error| Problem::new(Clone::clone(place), refusal(error)))
            };
            let filter = subscription.filter.as_ref().map(parse).transpose()?;
            Ok((subscription, filter))
        };
        let enabled = subscriptions
            .into_iter()
            .filter(|subscription| subscription.enabled);
        Ok(Self {
            subscriptions: enabled.map(with_filter).collect::<Result<_, Problem>>()?,
            max_fanout: max_fanout as usize,
        })
    }

    pub(super) fn route(
        &self,
        event: &Event,
        payload: &Value,
        arguments: &Arguments,
    ) -> sqlx::Result<Vec<Routed>> {
        let started = [
            (Kind::Task, &arguments.start_task),
            (Kind::Flow, &arguments.start_flow),
        ];
        let mut started = started
            .into_iter()
            .filter_map(|(kind, name)| Some((kind, name.as_ref()?)));
        let Some(event_pool) = &event.pool else {
            return started.next().map_or(Ok(Vec::new()), |_| {
                Err(Refusal::AuditEvent.because("an audit event is never dispatched"))
            });
        };
        let direct = |destination: &Destination| Routed {
            subscription: None,
            destination: destination.to_string(),
            pool: if destination.follows_its_event() {
                event_pool
            } else {
                "events_outbound"
            }
            .to_owned(),
            status: "queued".to_owned(),
            ordering_key: None,
        };
        let matching = self.subscriptions.iter().filter(|(subscription, filter)| {
            subscription
                .events
                .iter()
                .any(|glob| matches_glob(glob, &event.event_type))
                && (subscription.tenant.is_none() || subscription.tenant == event.tenant_id)
                && filter.as_ref().is_none_or(|filter| passes(filter, payload))
        });
        let mut routes = Vec::new();
        for (subscription, _) in matching {
            let usual = direct(&subscription.destination);
            routes.push(Routed {
                subscription: Some(subscription.name.clone()),
                pool: subscription
                    .pool
                    .as_ref()
                    .map_or(usual.pool, ToString::to_string),
                status: if routes.len() < self.max_fanout {
                    usual.status
                } else {
                    "held".to_owned()
                },
                ordering_key: subscription
                    .ordered
                    .then(|| format!("{}/{}", event.aggregate_type, event.aggregate_id)),
                destination: usual.destination,
            });
        }
        for (kind, name) in started {
            if !(1..=255).contains(&name.len()) {
                return Err(Refusal::InvalidDispatch
                    .because("the name of a task or a flow is 1 to 255 bytes"));
            }
            routes.push(direct(&Destination::new(kind, name)));
        }
        Ok(routes)
    }
}

fn passes(filter: &JsonPath, payload: &Value) -> bool {
    let first = filter.query_first(payload).ok().flatten();
    first.is_some_and(|found| !matches!(found.into_owned(), Value::Null | Value::Bool(false)))
}
