//! An event type's `schedule`.

use std::time::Duration;

use serde_json::Value;
use serde_json::value::RawValue;

use super::reader::{Field, Section};
use super::shape;
use super::values::{self, YEAR};
use crate::policy::schedule::{self, Schedule, Timing};
use crate::policy::schema::Schemas;

const KEYS: &[&str] = &[
    "every",
    "align",
    "cron",
    "timezone",
    "catch_up",
    "max_catch_up_slots",
    "tenant",
    "payload",
];
const DEFAULT_CATCH_UP_SLOTS: usize = 1000;
const MAX_PAYLOAD_BYTES: usize = 4096;

/// The version of an event type that a schedule publishes.
pub(super) struct ScheduledEvent<'a> {
    pub(super) event_type: &'a str,
    pub(super) version: i32,
    pub(super) aggregate_type: Option<&'a str>,
    pub(super) schema: &'a Value,
}

pub(super) fn read(field: &Field<'_>, event: &ScheduledEvent<'_>) -> Option<Schedule> {
    let section = field.section(KEYS);
    let timing = timing(field, &section);
    let max_slots = max_slots(&section);
    let payload = payload(field, &section, event);
    let tenant_id = section.parse("tenant", values::label);
    Some(Schedule {
        max_slots,
        tenant_id,
        timing: timing?,
        aggregate_type: event.aggregate_type.unwrap_or("schedule").to_owned(),
        event_version: event.version,
        payload: RawValue::from_string(payload).ok()?,
    })
}

/// The most missed slots to publish after a time in which no worker ran.
fn max_slots(section: &Section<'_>) -> usize {
    let limit = section.parse("max_catch_up_slots", |text| values::whole(text, 1..=10_000));
    let catches_up = section.parse("catch_up", values::boolean).unwrap_or(false);
    if !catches_up {
        return 1;
    }
    limit.unwrap_or(DEFAULT_CATCH_UP_SLOTS)
}

/// Reads `payload` as JSON text, and checks it against the event's schema.
fn payload(schedule: &Field<'_>, section: &Section<'_>, event: &ScheduledEvent<'_>) -> String {
    let mut payload = "{}".to_owned();
    if let Some(field) = section.get("payload") {
        payload = shape::verbatim(field);
        let is_object = payload.starts_with('{');
        if !is_object || payload.contains("\\u0000") || payload.len() > MAX_PAYLOAD_BYTES {
            field.report("expected `key: value` pairs, of at most 4 KiB and with no NUL");
            return payload;
        }
    }
    if let Ok(schemas) = Schemas::new(event.event_type, [(&event.version, event.schema)])
        && let Err(faults) = schemas.check(None, &payload)
    {
        schedule.report_key(format!(
            "its `payload`, which is {{}} by default, does not fit the schema: {faults}"
        ));
    }
    payload
}

fn timing(schedule: &Field<'_>, section: &Section<'_>) -> Option<Timing> {
    match (section.get("every"), section.get("cron")) {
        (Some(field), None) => every(field, section),
        (None, Some(field)) => cron(field, section),
        (Some(_), Some(cron)) => {
            cron.report_key("a schedule has `every` or `cron`, not both");
            None
        }
        (None, None) => {
            schedule.report_key(
                "expected `every`, such as {every: 1h}, or `cron`, such as {cron: \"30 2 * * *\"}",
            );
            None
        }
    }
}

fn every(field: &Field<'_>, section: &Section<'_>) -> Option<Timing> {
    if let Some(timezone) = section.get("timezone") {
        timezone.report_key("it goes with `cron`; `every` counts in UTC");
    }
    let align = section.parse("align", values::boolean).unwrap_or(true);
    let period = field.parse(|text| values::duration(text, Duration::from_millis(100)..=YEAR))?;
    Some(Timing::Every {
        millis: period.as_millis() as i64,
        align,
    })
}

fn cron(field: &Field<'_>, section: &Section<'_>) -> Option<Timing> {
    if let Some(align) = section.get("align") {
        align.report_key("it goes with `every`");
    }
    let timezone = section.parse("timezone", schedule::timezone);
    let expression = field.parse(|text| {
        schedule::cron(text)?;
        Ok(text.to_owned())
    })?;
    Some(Timing::Cron {
        expression,
        timezone: timezone.map_or("UTC", |zone| zone.name()).to_owned(),
    })
}
