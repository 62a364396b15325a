//! The steps that are dispatches.

use outboxd_flow::definition::{Action, Callee, Template};
use serde_json::Value;

use crate::config::model::Config;
use crate::config::reader::Field;
use crate::config::{event_types, mail, shape, subscriptions, values, yaml};
use crate::policy::names::{Destination, Kind};

pub(super) fn call(
    config: &Config,
    kind: &str,
    field: &Field<'_>,
    body: Option<&Field<'_>>,
) -> Option<Action> {
    let (destination, shape) = (
        config.names.destination(kind, field),
        body.map(shape::for_step),
    );
    let mut callee = callee(kind, destination.as_ref()?, shape);
    if kind == "email" {
        mail::read(config, field)
            .into_iter()
            .for_each(|(key, value)| callee.target[key] = value);
    }
    if let Some(body) = body {
        subscriptions::check_connector_key(config, &destination?, body);
    }
    Some(Action::Call(callee))
}

pub(super) fn publish(config: &Config, field: &Field<'_>) -> Option<Action> {
    let section = field.section(&[
        "type",
        "version",
        "aggregate_type",
        "aggregate_id",
        "payload",
        "metadata",
    ]);
    let name = section
        .require("type", "it is the event's type")
        .and_then(|field| field.parse(event_types::name));
    let declared = name.as_ref().and_then(|name| config.event_types.get(name));
    if let (Some(field), Some(_), None, true) = (
        section.get("type"),
        &name,
        declared,
        config.ledger.require_declared,
    ) {
        field.report("it is not declared in events/, and ledger.require_declared is on");
    }
    let aggregate_type = section
        .parse("aggregate_type", values::label)
        .or(declared.and_then(|declared| declared.aggregate_type.clone()));
    if let Some(aggregate_type) = &aggregate_type {
        section.require(
            "aggregate_id",
            &format!("it says which {aggregate_type} the event is about"),
        );
    } else if section.get("aggregate_id").is_some() {
        section.require(
            "aggregate_type",
            "it goes with `aggregate_id`; without both, the event is about the run",
        );
    }
    let json = |key: &str, default: &str| section.get(key).map_or(default.to_owned(), shape::read);
    for object in ["payload", "metadata"]
        .into_iter()
        .filter_map(|key| section.get(key))
    {
        if !matches!(object.kind(), yaml::Kind::Map(_))
            && !object.written().is_some_and(|text| text.contains("{{"))
        {
            object.report("expected `key: value` pairs, or a template that yields an object");
        }
    }
    let version: Option<i32> =
        section.parse("version", |text| values::whole(text, 1..=i32::MAX.into()));
    let body = format!(
        r#"{{"type":{},"version":{},"aggregate_type":{},"aggregate_id":{},"payload":{},"metadata":{}}}"#,
        Value::from(name?),
        Value::from(version),
        Value::from(aggregate_type),
        json("aggregate_id", "null"),
        json("payload", "{}"),
        json("metadata", "null"),
    );
    Some(Action::Call(callee(
        "publish",
        &Destination::new(Kind::Task, Destination::FLOW_PUBLISH),
        Some(body.into()),
    )))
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
