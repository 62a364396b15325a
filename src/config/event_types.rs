//! The folder `events/`: a file for each version of an event type, or a list of them in one.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::model::{EventType, EventVersion};
use super::problem::Problem;
use super::reader::{Field, Section};
use super::{folder, json_schema, schedule, values};
use crate::policy::schema;

const KEYS: &[&str] = &[
    "type",
    "direction",
    "tier",
    "version",
    "min_version",
    "aggregate_type",
    "description",
    "payload",
    "schedule",
];

pub(super) fn read(folder: &Path, problems: &mut Vec<Problem>) -> BTreeMap<String, EventType> {
    let mut types = BTreeMap::new();
    folder::each_item(&folder::documents(folder, problems), problems, |item| {
        _ = declare(item, &mut types)
    });
    types
}

fn declare(item: &Field<'_>, types: &mut BTreeMap<String, EventType>) -> Option<()> {
    let section = item.section(KEYS);
    let name_field = section.require("type", "it is the event type, such as order.created");
    let name = name_field.and_then(|field| field.parse(name));
    let direction = direction(&section);
    let number = section.get("version").map_or(Some(1), |field| {
        field.parse(|text| values::whole(text, 1..=i32::MAX.into()))
    });
    let aggregate_type = section.parse("aggregate_type", values::label);
    let description = section
        .get("description")
        .and_then(Field::written)
        .map(|text| text.trim().replace('\0', ""));
    let schema = section
        .get("payload")
        .map_or(Some(schema::any_object()), json_schema::read);
    let (name, name_field, number) = (name?, name_field?, number?);
    let schedule = section.get("schedule").and_then(|field| {
        if direction == Some(None) {
            field.report_key(
                "an audit event is never dispatched, so a schedule would start nothing; give it a `direction`",
            );
        }
        schedule::read(field, &name, number, aggregate_type.as_deref(), schema.as_ref().unwrap_or(&Value::Bool(true)))
    });
    let (direction, place) = (
        direction?,
        section.get("payload").unwrap_or(name_field).place(),
    );
    let version = EventVersion {
        schema: schema?,
        description,
        schedule,
        place,
    };

    let declared = EventType {
        direction,
        aggregate_type: aggregate_type.clone(),
        min_version: 1,
        versions: BTreeMap::new(),
    };
    let known = types.entry(name.clone()).or_insert(declared);
    if let Some(first) = known.versions.get(&number) {
        name_field.report(format!(
            "version {number} of {name} is already declared, at {}",
            first.place
        ));
    } else if (known.direction, &known.aggregate_type) != (direction, &aggregate_type) {
        name_field.report(format!(
            "every version of {name} must have the same tier, direction and aggregate_type"
        ));
    }
    let oldest = section.parse("min_version", |text| values::whole(text, 1..=number.into()));
    known.min_version = known.min_version.max(oldest.unwrap_or(1));
    known.versions.insert(number, version);
    if known
        .versions
        .values()
        .rev()
        .skip(1)
        .any(|older| older.schedule.is_some())
    {
        name_field.report(format!(
            "only the newest version of {name} can have a schedule"
        ));
    }
    Some(())
}

pub(super) fn name(text: &str) -> Result<String, String> {
    match text.contains(|c: char| c == '*' || c.is_whitespace() || c.is_control()) {
        true => Err("an event type holds no space and no *".to_owned()),
        false => values::label(text),
    }
}

/// The inner `None` is the audit tier.
fn direction(section: &Section<'_>) -> Option<Option<&'static str>> {
    let tier = |field: &Field<'_>| {
        field.parse(|text| values::keyword(text, &[("domain", false), ("audit", true)]))
    };
    let directions = ["inbound", "change", "outbound"].map(|word| (word, word));
    match (
        section.get("tier").map_or(Some(false), tier)?,
        section.get("direction"),
    ) {
        (true, Some(field)) => {
            field.report_key("an audit event has no direction; remove one of the two")
        }
        (true, None) => return Some(None),
        (false, Some(field)) => {
            return field
                .parse(|text| values::keyword(text, &directions))
                .map(Some);
        }
        (false, None) => return Some(Some("change")),
    }
    None
}
