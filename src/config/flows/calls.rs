//! The steps that are dispatches.

use outboxd_flow::definition::{Action, Callee, Template};
use serde_json::Value;

use crate::config::model::Config;
use crate::config::reader::{Field, Section};
use crate::config::{event_types, mail, shape, subscriptions, values, yaml};
use crate::policy::names::{Destination, Kind};

const PUBLISH_KEYS: &[&str] = &[
    "type",
    "version",
    "aggregate_type",
    "aggregate_id",
    "payload",
    "metadata",
];

/// Reads a step whose `kind` is `webhook`, `connector`, `email` or `task`.
pub(super) fn call(
    config: &Config,
    kind: &str,
    field: &Field<'_>,
    body: Option<&Field<'_>>,
) -> Option<Action> {
    let destination = config.names.destination(kind, field);
    let template = body.map(shape::for_step);
    let destination = destination?;
    let mut callee = callee(kind, &destination, template);
    if kind == "email" {
        for (key, value) in mail::read(config, field) {
            callee.target[key] = value;
        }
    }
    if let Some(body) = body {
        subscriptions::check_connector_key(config, &destination, body);
    }
    Some(Action::Call(callee))
}

/// Reads a `publish` step. It is a call to a built-in task, whose body describes the event.
pub(super) fn publish(config: &Config, field: &Field<'_>) -> Option<Action> {
    let section = field.section(PUBLISH_KEYS);
    let event_type = event_type(config, &section);
    let aggregate_type = aggregate_type(config, &section, event_type.as_deref());
    for key in ["payload", "metadata"] {
        if let Some(field) = section.get(key) {
            check_object(field);
        }
    }
    let version = section.get("version").and_then(event_types::version_number);
    let shape_or = |key, default: &str| section.get(key).map_or(default.to_owned(), shape::read);
    let body = format!(
        concat!(
            r#"{{"type":{},"version":{},"aggregate_type":{},"#,
            r#""aggregate_id":{},"payload":{},"metadata":{}}}"#
        ),
        Value::from(event_type?),
        Value::from(version),
        Value::from(aggregate_type),
        shape_or("aggregate_id", "null"),
        shape_or("payload", "{}"),
        shape_or("metadata", "null"),
    );
    let task = Destination::new(Kind::Task, Destination::FLOW_PUBLISH);
    Some(Action::Call(callee("publish", &task, Some(body.into()))))
}

fn event_type(config: &Config, section: &Section<'_>) -> Option<String> {
    let field = section.require("type", "it is the event's type")?;
    let name = field.parse(event_types::name)?;
    if config.ledger.require_declared && !config.event_types.contains_key(&name) {
        field.report("it is not declared in events/, and ledger.require_declared is on");
    }
    Some(name)
}

/// The step's own `aggregate_type`, or else the one that its event type declares. An aggregate's
/// type and id go together, so either without the other is reported.
fn aggregate_type(
    config: &Config,
    section: &Section<'_>,
    event_type: Option<&str>,
) -> Option<String> {
    let declared = event_type.and_then(|name| config.event_types.get(name));
    let own = section.parse("aggregate_type", values::label);
    let aggregate_type = own.or_else(|| declared?.aggregate_type.clone());
    if let Some(aggregate_type) = &aggregate_type {
        let advice = format!("it says which {aggregate_type} the event is about");
        section.require("aggregate_id", &advice);
    } else if section.has("aggregate_id") {
        let advice = "it goes with `aggregate_id`; without both, the event is about the run";
        section.require("aggregate_type", advice);
    }
    aggregate_type
}

fn check_object(field: &Field<'_>) {
    let is_map = matches!(field.kind(), yaml::Kind::Map(_));
    let is_template = field.written().is_some_and(|text| text.contains("{{"));
    if !is_map && !is_template {
        field.report("expected `key: value` pairs, or a template that yields an object");
    }
}

fn callee(kind: &str, destination: &Destination, body: Option<Template>) -> Callee {
    let (dispatch_type, target) = destination.target();
    Callee {
        kind: kind.to_owned(),
        dispatch_type: dispatch_type.to_owned(),
        target,
        body,
        retry: None,
    }
}
