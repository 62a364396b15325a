//! `subscriptions`.

use std::collections::HashMap;
use std::time::Duration;

use super::model::{Config, ConnectorSettings, Subscription};
use super::names::Names;
use super::problem::nearest;
use super::reader::{Field, Section};
use super::values::{self, YEAR};
use super::{mail, retry, shape};
use crate::policy::names::{Destination, PoolName};

const KEYS: &[&str] = &[
    "name",
    "events",
    "webhook",
    "connector",
    "email",
    "task",
    "flow",
    "enabled",
    "tenant",
    "filter",
    "map",
    "delay",
    "retry",
    "direction",
    "pool",
    "ordered",
    "on_dead",
    "dedupe",
];
const DIRECTIONS: &[(&str, &str)] = &[
    ("inbound", PoolName::BUILT_IN[0]),
    ("change", PoolName::BUILT_IN[1]),
    ("outbound", PoolName::BUILT_IN[2]),
];

pub(super) fn read(config: &Config, field: &Field<'_>) -> Vec<Subscription> {
    if !matches!(
        field.kind(),
        super::yaml::Kind::List(_) | super::yaml::Kind::Null
    ) {
        field.report("expected a list, with `- name: NAME` starting each subscription");
        return Vec::new();
    }
    let mut lines = HashMap::new();
    let subscription = |item: &Field<'_>| {
        let section = item.section(KEYS);
        let name = section
            .require("name", "it identifies the subscription")
            .and_then(|field| {
                let name = field.parse(values::name)?;
                if let Some(line) =
                    lines.insert(name.clone(), field.place().at.unwrap_or_default().line)
                {
                    field.report(format!(
                        "`{name}` is already the name of the subscription on line {line}"
                    ));
                }
                Some(name)
            });
        let events = section
            .require("events", "it is a glob such as order.*, or a list of them")
            .map(|field| globs(config, field));
        let destination = destination(item, &section, &config.names);
        let mail = section.get("email").map(|field| mail::read(config, field));
        if let (Some(_), Some(map)) = (&mail, section.get("map")) {
            map.report_key("a mail's templates read the event itself; remove `map`");
        }
        if let (Some(_), Some(map)) = (section.get("flow"), section.get("map")) {
            map.report_key("a flow's templates read the event itself; remove `map`");
        }
        let filter = section
            .get("filter")
            .and_then(|field| Some((field.text()?.trim().to_owned(), field.place())));
        let (enabled, tenant) = (
            section.parse("enabled", values::boolean),
            section.parse("tenant", values::label),
        );
        let delay = section.parse("delay", |text| {
            values::duration(text, Duration::ZERO..=YEAR)
        });
        let (map, pool) = (section.get("map").and_then(map), pool(config, &section));
        if let (Some(field), Some(destination)) = (section.get("map"), &destination) {
            check_key(config, destination, field);
        }
        let retry = retry::read(section.get("retry"));
        let (ordered, on_dead) = order(&section);
        let dedupe = section.parse("dedupe", values::boolean).unwrap_or(false);
        Some(Subscription {
            name: name?,
            events: events?,
            destination: destination?,
            enabled: enabled.unwrap_or(true),
            delay: delay.unwrap_or_default(),
            mail,
            tenant,
            filter,
            map,
            pool,
            retry,
            ordered,
            on_dead,
            dedupe,
        })
    };
    field.items().iter().filter_map(subscription).collect()
}

fn globs(config: &Config, field: &Field<'_>) -> Vec<String> {
    let glob = |text: &str| match text {
        _ if config
            .event_types
            .get(text)
            .is_some_and(|declared| declared.direction.is_none()) =>
        {
            Err(
                "it is an audit event, which is never dispatched; read it with a consumer"
                    .to_owned(),
            )
        }
        _ => values::glob(text),
    };
    let items = field.items();
    if items.is_empty() {
        field.report("the list is empty; to stop a subscription, write `enabled: false`");
    }
    items.iter().filter_map(|item| item.parse(glob)).collect()
}

fn map(field: &Field<'_>) -> Option<String> {
    match field.kind() {
        super::yaml::Kind::Null => field.text(),
        _ => Some(shape::read(field)),
    }
}

/// A map that is one template cannot be judged without an event.
pub(super) fn check_key(config: &Config, destination: &Destination, map: &Field<'_>) {
    let Some((ConnectorSettings::Other(connector), _)) = config.connectors.get(destination) else {
        return;
    };
    let super::yaml::Kind::Map(entries) = map.kind() else {
        return;
    };
    for key in connector
        .required_fields()
        .iter()
        .filter(|key| entries.iter().all(|entry| entry.key != **key))
    {
        map.report_key(format!(
            "it lacks `{key}`, which is in the key of {destination}"
        ));
    }
}

fn order(section: &Section<'_>) -> (bool, &'static str) {
    let on_dead = section.parse("on_dead", |text| {
        values::keyword(text, &[("block", "block"), ("skip", "skip")])
    });
    if let (Some(field), None) = (section.get("on_dead"), section.get("ordered")) {
        field.report_key("it means nothing without `ordered: true`");
    }
    (
        section.parse("ordered", values::boolean).unwrap_or(false),
        on_dead.unwrap_or("block"),
    )
}

fn destination(item: &Field<'_>, section: &Section<'_>, names: &Names) -> Option<Destination> {
    let keys = ["webhook", "connector", "email", "task", "flow"];
    let mut given = keys
        .into_iter()
        .filter_map(|key| Some((key, section.get(key)?)));
    match (given.next(), given.next()) {
        (Some((first, _)), Some((_, second))) => second.report_key(format!(
            "a subscription has one destination, and this one has `{first}` too"
        )),
        (Some((key, field)), _) => return names.destination(key, field),
        (None, _) => item.report_key(
            "a destination is missing; add `webhook`, `connector`, `email`, `flow` or `task`",
        ),
    }
    None
}

fn pool(config: &Config, section: &Section<'_>) -> Option<PoolName> {
    let own_pool = |name: &str| {
        match config.pools.get_key_value(name) {
        _ if PoolName::is_reserved(name) => {
            Err("names that start with events_ are reserved; choose one of those pools with `direction`".to_owned())
        }
        Some((pool, _)) => Ok(pool.clone()),
        None => {
            let own = config.pools.keys().filter(|pool| !PoolName::is_reserved(pool.as_ref()));
            Err(format!("no such pool under `pools`; {}", nearest(name, own)))
        }
    }
    };
    if let (Some(_), Some(pool)) = (section.get("direction"), section.get("pool")) {
        pool.report_key("`direction` chooses the pool too; keep one of them");
    }
    let direction = section
        .parse("direction", |text| values::keyword(text, DIRECTIONS))
        .map(PoolName::new);
    section.parse("pool", own_pool).or(direction)
}
