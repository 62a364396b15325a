//! The keys of a subscription, with their defaults and rules, for the file and the API alike.

use std::collections::HashMap;
use std::time::Duration;

use super::model::{Config, ConnectorSettings, OnDead, Subscription};
use super::names::Names;
use super::problem::{Place, nearest};
use super::reader::{Field, Section};
use super::values::{self, YEAR};
use super::{mail, retry, shape, yaml};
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
const DESTINATION_KEYS: [&str; 5] = ["webhook", "connector", "email", "task", "flow"];
const ON_DEAD: &[(&str, OnDead)] = &[("block", OnDead::Block), ("skip", OnDead::Skip)];

/// The names of the subscriptions that have been read, each with its line.
type TakenNames = HashMap<String, usize>;

/// Reads the file's list of subscriptions.
pub(super) fn read(config: &Config, field: &Field<'_>) -> Vec<Subscription> {
    if !matches!(field.kind(), yaml::Kind::List(_) | yaml::Kind::Null) {
        field.report("expected a list, with `- name: NAME` starting each subscription");
        return Vec::new();
    }
    let mut taken = TakenNames::new();
    let mut subscriptions = Vec::new();
    for item in field.items() {
        subscriptions.extend(subscription(config, &item, &mut taken));
    }
    subscriptions
}

/// Reads a subscription that is in no list.
pub(super) fn read_one(config: &Config, field: &Field<'_>) -> Option<Subscription> {
    subscription(config, field, &mut TakenNames::new())
}

/// Every key is read before any `?`, so that one mistake does not hide the next.
fn subscription(config: &Config, item: &Field<'_>, taken: &mut TakenNames) -> Option<Subscription> {
    let section = item.section(KEYS);
    let name = name(&section, taken);
    let globs = section.require("events", "it is a glob such as order.*, or a list of them");
    let events = globs.map(|field| events(config, field));
    let destination = destination(item, &section, &config.names);
    let mail = section.get("email").map(|field| mail::read(config, field));
    let filter = section.get("filter").and_then(filter);
    let enabled = section.parse("enabled", values::boolean).unwrap_or(true);
    let tenant = section.parse("tenant", values::label);
    let delay = section.parse("delay", delay).unwrap_or(Duration::ZERO);
    let map = map(config, &section, destination.as_ref());
    let pool = pool(config, &section);
    let retry = retry::read(section.get("retry"));
    let on_dead = on_dead(&section);
    let ordered = section.parse("ordered", values::boolean).unwrap_or(false);
    let dedupe = section.parse("dedupe", values::boolean).unwrap_or(false);
    Some(Subscription {
        name: name?,
        enabled,
        events: events?,
        tenant,
        filter,
        map,
        destination: destination?,
        mail,
        pool,
        delay,
        ordered,
        on_dead,
        dedupe,
        retry,
    })
}

fn name(section: &Section<'_>, taken: &mut TakenNames) -> Option<String> {
    let field = section.require("name", "it identifies the subscription")?;
    let name = field.parse(values::name)?;
    if let Some(line) = taken.insert(name.clone(), field.line()) {
        field.report(format!(
            "`{name}` is already the name of the subscription on line {line}"
        ));
    }
    Some(name)
}

/// Reads a glob of event types, or a list of them.
pub(super) fn events(config: &Config, field: &Field<'_>) -> Vec<String> {
    if field.items().is_empty() {
        field.report("the list is empty; to stop a subscription, write `enabled: false`");
    }
    field.parse_items(|text| {
        let declared = config.event_types.get(text);
        if declared.is_some_and(|declared| declared.direction.is_none()) {
            let cause = "it is an audit event, which is never dispatched; read it with a consumer";
            return Err(cause.to_owned());
        }
        values::glob(text)
    })
}

fn destination(item: &Field<'_>, section: &Section<'_>, names: &Names) -> Option<Destination> {
    let mut given = DESTINATION_KEYS
        .into_iter()
        .filter_map(|key| Some((key, section.get(key)?)));
    let Some((key, field)) = given.next() else {
        let email = if item.is_in_request() {
            ""
        } else {
            " `email`,"
        };
        item.report_key(format!(
            "a destination is missing; add `webhook`, `connector`,{email} `flow` or `task`"
        ));
        return None;
    };
    if let Some((_, second)) = given.next() {
        second.report_key(format!(
            "a subscription has one destination, and this one has `{key}` too"
        ));
        return None;
    }
    names.destination(key, field)
}

/// Only PostgreSQL can judge a filter. It does so when the subscription is stored.
fn filter(field: &Field<'_>) -> Option<(String, Place)> {
    Some((field.trimmed_text()?, field.place()))
}

fn delay(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::ZERO..=YEAR)
}

/// Reads `map` as JSON text.
fn map(
    config: &Config,
    section: &Section<'_>,
    destination: Option<&Destination>,
) -> Option<String> {
    let field = section.get("map")?;
    if section.has("email") {
        field.report_key("a mail's templates read the event itself; remove `map`");
    }
    if section.has("flow") {
        field.report_key("a flow's templates read the event itself; remove `map`");
    }
    if matches!(field.kind(), yaml::Kind::Null) {
        // This reports the missing value. As a shape, a blank `map` would send a JSON null.
        return field.text();
    }
    let map = shape::read(field);
    if let Some(destination) = destination {
        check_connector_key(config, destination, field);
    }
    Some(map)
}

/// Reports each column of a connector's key that `shape` leaves out. A shape that is one template
/// cannot be judged without an event.
pub(super) fn check_connector_key(config: &Config, destination: &Destination, shape: &Field<'_>) {
    let Some((ConnectorSettings::Other(connector), _)) = config.connectors.get(destination) else {
        return;
    };
    let yaml::Kind::Map(entries) = shape.kind() else {
        return;
    };
    for key in connector.required_fields() {
        if entries.iter().all(|entry| entry.key != *key) {
            shape.report_key(format!(
                "it lacks `{key}`, which is in the key of {destination}"
            ));
        }
    }
}

fn on_dead(section: &Section<'_>) -> OnDead {
    let on_dead = section.parse("on_dead", |text| values::keyword(text, ON_DEAD));
    if let Some(field) = section.get("on_dead")
        && !section.has("ordered")
    {
        field.report_key("it means nothing without `ordered: true`");
    }
    on_dead.unwrap_or(OnDead::Block)
}

/// `pool` names one of the user's own pools, and `direction` one that is built in.
fn pool(config: &Config, section: &Section<'_>) -> Option<PoolName> {
    if let Some(field) = section.get("pool")
        && section.has("direction")
    {
        field.report_key("`direction` chooses the pool too; keep one of them");
    }
    let built_in = section.parse("direction", |text| values::keyword(text, DIRECTIONS));
    let own = section.parse("pool", |name| own_pool(config, name));
    own.or(built_in.map(PoolName::new))
}

fn own_pool(config: &Config, name: &str) -> Result<PoolName, String> {
    if PoolName::is_reserved(name) {
        let cause = "names that start with events_ are reserved; \
                     choose one of those pools with `direction`";
        return Err(cause.to_owned());
    }
    if let Some((pool, _)) = config.pools.get_key_value(name) {
        return Ok(pool.clone());
    }
    let pools = config.pools.keys();
    let own = pools.filter(|pool| !PoolName::is_reserved(pool.as_ref()));
    Err(format!(
        "no such pool under `pools`; {}",
        nearest(name, own)
    ))
}
