//! The steps that wait: for a time, an event or a person.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use outboxd_flow::definition::{Action, Timeout, WaitFor};
use outboxd_template::is_template;

use crate::config::reader::{Field, Section};
use crate::config::values::{self, YEAR};
use crate::config::yaml::Kind;
use crate::config::{event_types, nearest, shape};

/// What `match` can read of an event, beside its payload. `note_awaited` has the same list.
const COLUMNS: [&str; 5] = [
    "aggregate_type",
    "aggregate_id",
    "correlation_id",
    "causation_id",
    "actor_id",
];
const MAX_MATCHED: usize = 8;

pub(super) fn sleep(field: &Field<'_>) -> Option<Action> {
    match field.kind() {
        Kind::Map(_) => {
            let section = field.section(&["until"]);
            let until = section.require("until", "it is a template that yields a time")?;
            if until
                .written()
                .is_none_or(|text| !is_template(&text) && text.parse::<DateTime<Utc>>().is_err())
            {
                until.report("expected a time with its offset, such as 2026-01-31T09:30:00Z, or a template in {{ }}");
            }
            Some(Action::SleepUntil(shape::for_step(until)))
        }
        _ => field.parse(millis).map(|millis| Action::Sleep { millis }),
    }
}

pub(super) fn approval(field: &Field<'_>) -> Option<Action> {
    let section = field.section(&["timeout", "on_timeout", "on_reject", "message"]);
    let message = section
        .get("message")
        .filter(|message| !matches!(message.kind(), Kind::Null));
    let (message, goes_on_if_rejected) =
        (message.map(shape::for_step), goes_on(&section, "on_reject"));
    Some(Action::Approval {
        timeout: timeout(&section),
        message,
        goes_on_if_rejected,
    })
}

pub(super) fn wait_for(field: &Field<'_>) -> Option<Action> {
    let section = field.section(&["event", "match", "timeout", "on_timeout"]);
    let mut matched = BTreeMap::new();
    if let Some(field) = section.get("match") {
        field
            .entries()
            .iter()
            .for_each(|(key, value)| add_match(path(key, value), value, &mut matched));
        if matched.len() > MAX_MATCHED {
            field.report_key(format!("it takes at most {MAX_MATCHED} values"));
        }
    }
    let (timeout, event) = (
        timeout(&section),
        section.require("event", "it is the type to wait for, or a list of them")?,
    );
    let event_types: Vec<String> = event
        .items()
        .iter()
        .filter_map(|item| item.parse(event_types::name))
        .collect();
    if event.items().is_empty() {
        event.report("the list is empty");
    }
    let values = format!("[{}]", Vec::from_iter(matched.values().cloned()).join(",")).into();
    Some(Action::WaitFor(WaitFor {
        event_types,
        paths: matched.into_keys().collect(),
        values,
        timeout,
    }))
}

/// A key is a path in the payload, with or without `payload.`, or else `event.` and a column.
fn path(key: &str, value: &Field<'_>) -> Vec<String> {
    if let Some(column) = key.strip_prefix("event.") {
        if !COLUMNS.contains(&column) {
            value.report_key(format!(
                "a wait cannot match on it; {}",
                nearest(column, COLUMNS)
            ));
        }
        return vec![column.to_owned()];
    } else if key.starts_with("aggregate_") && COLUMNS.contains(&key) {
        value.report_key(format!(
            "it is ambiguous; write event.{key} or payload.{key}"
        ));
    }
    let inner = key
        .strip_prefix("payload.")
        .unwrap_or(key)
        .split('.')
        .filter(|_| key != "payload");
    ["payload"]
        .into_iter()
        .chain(inner)
        .map(str::to_owned)
        .collect()
}

fn add_match(path: Vec<String>, value: &Field<'_>, matched: &mut BTreeMap<Vec<String>, String>) {
    match value.kind() {
        Kind::Map(_) => {
            let longer = |key: &str| {
                path.iter()
                    .cloned()
                    .chain(key.split('.').map(str::to_owned))
                    .collect()
            };
            value
                .entries()
                .iter()
                .for_each(|(key, inner)| add_match(longer(key), inner, matched));
        }
        Kind::Scalar { .. } if value.written().is_some_and(|text| is_bare_path(&text)) => {
            value.report(
                "it would be matched as that very text; put a path in \"{{ }}\", and such a text in \"{{ '...' }}\"",
            );
        }
        Kind::Scalar { .. } => _ = matched.insert(path, shape::read(value)),
        _ => value.report("expected one value to match"),
    }
}

fn is_bare_path(text: &str) -> bool {
    !is_template(text)
        && ["payload.", "event.", "steps.", "item.", "run."]
            .iter()
            .any(|root| text.starts_with(root))
}

fn timeout(section: &Section<'_>) -> Timeout {
    if let (Some(field), None) = (section.get("on_timeout"), section.get("timeout")) {
        field.report_key("it means nothing without a `timeout`");
    }
    Timeout {
        millis: section.parse("timeout", millis),
        goes_on: goes_on(section, "on_timeout"),
    }
}

fn goes_on(section: &Section<'_>, key: &str) -> bool {
    section
        .parse(key, |text| {
            values::keyword(text, &[("fail", false), ("continue", true)])
        })
        .unwrap_or(false)
}

fn millis(text: &str) -> Result<i64, String> {
    values::duration(text, Duration::ZERO..=YEAR * 10).map(|span| span.as_millis() as i64)
}
