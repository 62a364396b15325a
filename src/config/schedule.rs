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
const CATCH_UP_SLOTS: usize = 1000;

pub(super) fn read(
    field: &Field<'_>,
    event_type: &str,
    event_version: i32,
    aggregate_type: Option<&str>,
    schema: &Value,
) -> Option<Schedule> {
    let section = field.section(KEYS);
    let timing = timing(field, &section);
    let bound = section
        .parse("max_catch_up_slots", |text| values::whole(text, 1..=10_000))
        .unwrap_or(CATCH_UP_SLOTS);
    let payload = section
        .get("payload")
        .map_or("{}".to_owned(), shape::verbatim);
    if !payload.starts_with('{') || payload.contains("\\u0000") || payload.len() > 4096 {
        section
            .get("payload")?
            .report("expected `key: value` pairs, of at most 4 KiB and with no NUL");
    } else if let Ok(Err(faults)) =
        Schemas::new(event_type, [(&event_version, schema)]).map(|it| it.check(None, &payload))
    {
        field.report_key(format!(
            "its `payload`, which is {{}} by default, does not fit the schema: {faults}"
        ));
    }
    Some(Schedule {
        max_slots: if section.parse("catch_up", values::boolean) == Some(true) {
            bound
        } else {
            1
        },
        tenant_id: section.parse("tenant", values::label),
        timing: timing?,
        aggregate_type: aggregate_type.unwrap_or("schedule").to_owned(),
        event_version,
        payload: RawValue::from_string(payload).ok()?,
    })
}

fn timing(field: &Field<'_>, section: &Section<'_>) -> Option<Timing> {
    let refuse = |key, cause| section.get(key).inspect(|field| field.report_key(cause));
    match (section.get("every"), section.get("cron")) {
        (Some(every), None) => {
            refuse("timezone", "it goes with `cron`; `every` counts in UTC");
            let align = section.parse("align", values::boolean).unwrap_or(true);
            let every =
                every.parse(|text| values::duration(text, Duration::from_millis(100)..=YEAR))?;
            return Some(Timing::Every {
                millis: every.as_millis() as i64,
                align,
            });
        }
        (None, Some(cron)) => {
            refuse("align", "it goes with `every`");
            let timezone = section
                .parse("timezone", schedule::timezone)
                .map_or("UTC", |zone| zone.name())
                .to_owned();
            let expression = cron.parse(|text| schedule::cron(text).map(|_| text.to_owned()))?;
            return Some(Timing::Cron {
                expression,
                timezone,
            });
        }
        (Some(_), Some(cron)) => cron.report_key("a schedule has `every` or `cron`, not both"),
        (None, None) => field.report_key(
            "expected `every`, such as {every: 1h}, or `cron`, such as {cron: \"30 2 * * *\"}",
        ),
    }
    None
}
