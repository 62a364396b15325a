//! The steps that wait: for a time, an event or a person.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use outboxd_flow::definition::{Action, Timeout, WaitFor};
use outboxd_template::is_template;

use crate::config::problem::nearest;
use crate::config::reader::{Field, Section};
use crate::config::values::{self, YEAR};
use crate::config::yaml::Kind;
use crate::config::{event_types, shape};

/// What `match` can read of an event, beside its payload. The SQL function `note_awaited` has the
/// same list.
const COLUMNS: [&str; 5] = [
    "aggregate_type",
    "aggregate_id",
    "correlation_id",
    "causation_id",
    "actor_id",
];
const MAX_MATCHED: usize = 8;

/// The values that an awaited event must have, each as a JSON shape, by their paths in the event.
type Matches = BTreeMap<Vec<String>, String>;

/// The value is a duration, or a map with `until`.
pub(super) fn sleep(field: &Field<'_>) -> Option<Action> {
    if !matches!(field.kind(), Kind::Map(_)) {
        let millis = field.parse(millis)?;
        return Some(Action::Sleep { millis });
    }
    let section = field.section(&["until"]);
    let until = section.require("until", "it is a template that yields a time")?;
    let written = until.written().unwrap_or_default();
    if !is_template(&written) && written.parse::<DateTime<Utc>>().is_err() {
        until.report(
            "expected a time with its offset, such as 2026-01-31T09:30:00Z, or a template in {{ }}",
        );
    }
    Some(Action::SleepUntil(shape::for_step(until)))
}

pub(super) fn approval(field: &Field<'_>) -> Action {
    let section = field.section(&["timeout", "on_timeout", "on_reject", "message"]);
    let message = section
        .get("message")
        .filter(|message| !matches!(message.kind(), Kind::Null));
    Action::Approval {
        message: message.map(shape::for_step),
        goes_on_if_rejected: continues(&section, "on_reject"),
        timeout: timeout(&section),
    }
}

pub(super) fn wait_for(field: &Field<'_>) -> Option<Action> {
    let section = field.section(&["event", "match", "timeout", "on_timeout"]);
    let matches = section.get("match").map(matches).unwrap_or_default();
    let timeout = timeout(&section);
    let event = section.require("event", "it is the type to wait for, or a list of them")?;
    if event.items().is_empty() {
        event.report("the list is empty");
    }
    let (paths, values): (Vec<_>, Vec<_>) = matches.into_iter().unzip();
    Some(Action::WaitFor(WaitFor {
        event_types: event.parse_items(event_types::name),
        paths,
        values: format!("[{}]", values.join(",")).into(),
        timeout,
    }))
}

fn matches(field: &Field<'_>) -> Matches {
    let mut matches = Matches::new();
    for (key, value) in field.entries() {
        add_match(path(key, &value), &value, &mut matches);
    }
    if matches.len() > MAX_MATCHED {
        field.report_key(format!("it takes at most {MAX_MATCHED} values"));
    }
    matches
}

/// A key of `match` is `event.` and a column, or else a path in the payload, with or without
/// `payload.` before it.
fn path(key: &str, value: &Field<'_>) -> Vec<String> {
    if let Some(column) = key.strip_prefix("event.") {
        if !COLUMNS.contains(&column) {
            let advice = nearest(column, COLUMNS);
            value.report_key(format!("a wait cannot match on it; {advice}"));
        }
        return vec![column.to_owned()];
    }
    if key.starts_with("aggregate_") && COLUMNS.contains(&key) {
        value.report_key(format!(
            "it is ambiguous; write event.{key} or payload.{key}"
        ));
    }
    let payload = vec!["payload".to_owned()];
    if key == "payload" {
        return payload;
    }
    extended(&payload, key.strip_prefix("payload.").unwrap_or(key))
}

/// `path`, followed by the parts of a key with dots.
fn extended(path: &[String], key: &str) -> Vec<String> {
    let mut path = path.to_vec();
    path.extend(key.split('.').map(str::to_owned));
    path
}

/// Adds the value at `path`. A map adds each of its own values, at a longer path.
fn add_match(path: Vec<String>, value: &Field<'_>, matches: &mut Matches) {
    match value.kind() {
        Kind::Map(_) => {
            for (key, inner) in value.entries() {
                add_match(extended(&path, key), &inner, matches);
            }
        }
        Kind::Scalar { text, .. } if is_bare_path(text) => value.report(
            "it would be matched as that very text; \
             put a path in \"{{ }}\", and such a text in \"{{ '...' }}\"",
        ),
        Kind::Scalar { .. } => {
            matches.insert(path, shape::read(value));
        }
        Kind::List(_) | Kind::Null => value.report("expected one value to match"),
    }
}

/// Whether a text looks like a template's path whose braces were forgotten.
fn is_bare_path(text: &str) -> bool {
    let roots = ["payload.", "event.", "steps.", "item.", "run."];
    !is_template(text) && roots.iter().any(|root| text.starts_with(root))
}

fn timeout(section: &Section<'_>) -> Timeout {
    if let Some(field) = section.get("on_timeout")
        && !section.has("timeout")
    {
        field.report_key("it means nothing without a `timeout`");
    }
    Timeout {
        millis: section.parse("timeout", millis),
        goes_on: continues(section, "on_timeout"),
    }
}

/// Whether the value of `key` is `continue`. The default is `fail`.
fn continues(section: &Section<'_>, key: &str) -> bool {
    let choices = [("fail", false), ("continue", true)];
    let choice = section.parse(key, |text| values::keyword(text, &choices));
    choice.unwrap_or(false)
}

fn millis(text: &str) -> Result<i64, String> {
    let span = values::duration(text, Duration::ZERO..=YEAR * 10)?;
    Ok(span.as_millis() as i64)
}
