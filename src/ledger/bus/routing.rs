//! From an event to its dispatches, as `fan_out` and `start_work` go in schema/routing.sql.

use outboxd_client::internal::{Arguments, Refusal};
use outboxd_contract::Event;
use serde_json::Value;
use sql_json_path::JsonPath;

use super::Routed;
use super::draft::Draft;
use crate::config::{Config, ConfigError, Problem, Subscription};
use crate::policy::names::{Destination, Kind, matches_glob};

pub(super) struct Router {
    /// The enabled subscriptions, in the order of the file.
    routes: Vec<Route>,
    max_fanout: usize,
    max_causation_depth: i32,
}

/// A subscription, with its filter parsed.
struct Route {
    subscription: Subscription,
    filter: Option<JsonPath>,
}

impl Router {
    /// Takes the subscriptions out of `config`.
    pub(super) fn new(config: &mut Config) -> Result<Self, ConfigError> {
        let mut routes = Vec::new();
        for subscription in std::mem::take(&mut config.subscriptions) {
            if subscription.enabled {
                routes.push(Route::new(subscription)?);
            }
        }
        Ok(Self {
            routes,
            max_fanout: config.max_fanout as usize,
            max_causation_depth: config.ledger.max_causation_depth,
        })
    }

    /// The dispatches of an event: those of its subscriptions, then those that it starts itself.
    pub(super) fn route(
        &self,
        draft: &Draft,
        causation_depth: i32,
        arguments: &Arguments,
    ) -> sqlx::Result<Vec<Routed>> {
        let event = &draft.event;
        let Some(event_pool) = &event.pool else {
            if arguments.start_task.is_some() || arguments.start_flow.is_some() {
                return Err(Refusal::AuditEvent.because(format!(
                    "event_id {} is an audit event, which is never dispatched",
                    event.event_id
                )));
            }
            return Ok(Vec::new());
        };

        let payload = draft.payload.to_value();
        let mut dispatches = Vec::new();
        for route in &self.routes {
            if !route.matches(event, &payload) {
                continue;
            }
            let subscription = &route.subscription;
            let mut dispatch =
                self.dispatch(&subscription.destination, event_pool, causation_depth);
            dispatch.subscription = Some(subscription.name.clone());
            if let Some(pool) = &subscription.pool {
                dispatch.pool = pool.to_string();
            }
            if subscription.ordered {
                let key = format!("{}/{}", event.aggregate_type, event.aggregate_id);
                dispatch.ordering_key = Some(key);
            }
            if dispatches.len() >= self.max_fanout {
                dispatch.status = "held".to_owned();
            }
            dispatches.push(dispatch);
        }
        for destination in started_destinations(arguments)? {
            dispatches.push(self.dispatch(&destination, event_pool, causation_depth));
        }
        Ok(dispatches)
    }

    /// A dispatch as it is when no subscription has a say in it.
    fn dispatch(
        &self,
        destination: &Destination,
        event_pool: &str,
        causation_depth: i32,
    ) -> Routed {
        // Flows and a program's tasks stay in their event's pool. They are also the only
        // destinations that publish events, so only they can close a loop, and only they are held.
        let is_task_or_flow = destination.follows_its_event();
        let pool = if is_task_or_flow {
            event_pool
        } else {
            "events_outbound"
        };
        let may_be_loop = is_task_or_flow && causation_depth > self.max_causation_depth;
        let status = if may_be_loop { "held" } else { "queued" };
        Routed {
            subscription: None,
            destination: destination.to_string(),
            pool: pool.to_owned(),
            status: status.to_owned(),
            ordering_key: None,
        }
    }
}

impl Route {
    fn new(subscription: Subscription) -> Result<Self, Problem> {
        let mut filter = None;
        if let Some((text, place)) = &subscription.filter {
            let parsed = JsonPath::new(text).map_err(|error| {
                let name = &subscription.name;
                let message =
                    format!("subscription {name}: its filter cannot be used in memory: {error}");
                Problem::new(place.clone(), message)
            })?;
            filter = Some(parsed);
        }
        Ok(Self {
            subscription,
            filter,
        })
    }

    fn matches(&self, event: &Event, payload: &Value) -> bool {
        let subscription = &self.subscription;
        let matches_type = |glob: &String| matches_glob(glob, &event.event_type);
        if !subscription.events.iter().any(matches_type) {
            return false;
        }
        if subscription.tenant.is_some() && subscription.tenant != event.tenant_id {
            return false;
        }
        match &self.filter {
            Some(filter) => passes(filter, payload),
            None => true,
        }
    }
}

/// Whether the first thing that the filter finds is anything but `false` or `null`.
fn passes(filter: &JsonPath, payload: &Value) -> bool {
    let Ok(Some(first)) = filter.query_first(payload) else {
        return false;
    };
    !matches!(first.into_owned(), Value::Null | Value::Bool(false))
}

/// The destinations that the publisher named in `start_task` and `start_flow`.
fn started_destinations(arguments: &Arguments) -> sqlx::Result<Vec<Destination>> {
    let mut destinations = Vec::new();
    if let Some(task) = &arguments.start_task {
        check_name(task, "task", "task_name")?;
        destinations.push(Destination::new(Kind::Task, task));
    }
    if let Some(flow) = &arguments.start_flow {
        check_name(flow, "flow_run", "flow")?;
        destinations.push(Destination::new(Kind::Flow, flow));
    }
    Ok(destinations)
}

/// SQL refuses the dispatch's target, so the message speaks of that target and its `key`.
fn check_name(name: &str, dispatch_type: &str, key: &str) -> sqlx::Result<()> {
    if (1..=255).contains(&name.len()) {
        return Ok(());
    }
    Err(Refusal::InvalidDispatch.because(format!(
        "target of a {dispatch_type} must be {{\"{key}\": NAME}}, with a name of 1 to 255 bytes"
    )))
}
