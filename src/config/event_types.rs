//! The folder `events/`: a file for each version of an event type, or a list of them in one.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::model::{EventType, EventVersion};
use super::problem::Problem;
use super::reader::{Field, Section};
use super::schedule::ScheduledEvent;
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
const TIERS: &[(&str, Tier)] = &[("domain", Tier::DEFAULT), ("audit", Tier::Audit)];
const DIRECTIONS: &[(&str, Tier)] = &[
    ("inbound", Tier::Domain("inbound")),
    ("change", Tier::Domain("change")),
    ("outbound", Tier::Domain("outbound")),
];

/// What the keys `tier` and `direction` say together.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tier {
    /// The event is dispatched, and has this direction.
    Domain(&'static str),
    Audit,
}

impl Tier {
    const DEFAULT: Self = Self::Domain("change");

    fn direction(self) -> Option<&'static str> {
        match self {
            Self::Domain(direction) => Some(direction),
            Self::Audit => None,
        }
    }
}

/// One item of the folder, which declares one version of an event type.
struct Declaration {
    name: String,
    tier: Tier,
    aggregate_type: Option<String>,
    number: i32,
    min_version: i32,
    version: EventVersion,
}

pub(super) fn read(folder: &Path, problems: &mut Vec<Problem>) -> BTreeMap<String, EventType> {
    let documents = folder::documents(folder, problems);
    let mut types = BTreeMap::new();
    folder::each_item(&documents, problems, |item| {
        let section = item.section(KEYS);
        let name_field = section.require("type", "it is the event type, such as order.created");
        if let Some(declaration) = declaration(&section)
            && let Some(name_field) = name_field
        {
            add(declaration, name_field, &mut types);
        }
    });
    types
}

fn declaration(section: &Section<'_>) -> Option<Declaration> {
    let name = section.parse("type", name);
    let tier = tier(section);
    let number = section.get("version").map_or(Some(1), version_number);
    let aggregate_type = section.parse("aggregate_type", values::label);
    let description = section.get("description").and_then(Field::written);
    let schema = match section.get("payload") {
        Some(field) => json_schema::read(field),
        None => Some(schema::any_object()),
    };
    let name = name?;
    let number = number?;
    let mut schedule = None;
    if let Some(field) = section.get("schedule") {
        if tier == Some(Tier::Audit) {
            field.report_key(
                "an audit event is never dispatched, so a schedule would start nothing; \
                 give it a `direction`",
            );
        }
        let event = ScheduledEvent {
            event_type: &name,
            version: number,
            aggregate_type: aggregate_type.as_deref(),
            // A wrong schema has been reported already. The schema `true` fits any payload.
            schema: schema.as_ref().unwrap_or(&Value::Bool(true)),
        };
        schedule = schedule::read(field, &event);
    }
    let tier = tier?;
    let version = EventVersion {
        schema: schema?,
        description: description.map(|text| text.trim().replace('\0', "")),
        schedule,
        place: section.get("payload").or(section.get("type"))?.place(),
    };
    let min_version = section.parse("min_version", |text| values::whole(text, 1..=number.into()));
    Some(Declaration {
        name,
        tier,
        aggregate_type,
        number,
        min_version: min_version.unwrap_or(1),
        version,
    })
}

/// Adds a version to its event type. Where it disagrees with the other versions, that is reported
/// at `name_field`.
fn add(new: Declaration, name_field: &Field<'_>, types: &mut BTreeMap<String, EventType>) {
    let Declaration { name, number, .. } = new;
    let known = types.entry(name.clone()).or_insert_with(|| EventType {
        direction: new.tier.direction(),
        aggregate_type: new.aggregate_type.clone(),
        min_version: 1,
        versions: BTreeMap::new(),
    });
    let agrees =
        known.direction == new.tier.direction() && known.aggregate_type == new.aggregate_type;
    if let Some(first) = known.versions.get(&number) {
        name_field.report(format!(
            "version {number} of {name} is already declared, at {}",
            first.place
        ));
    } else if !agrees {
        name_field.report(format!(
            "every version of {name} must have the same tier, direction and aggregate_type"
        ));
    }
    known.min_version = known.min_version.max(new.min_version);
    known.versions.insert(number, new.version);
    let mut older_versions = known.versions.values().rev().skip(1);
    if older_versions.any(|older| older.schedule.is_some()) {
        name_field.report(format!(
            "only the newest version of {name} can have a schedule"
        ));
    }
}

/// The name of an event type.
pub(super) fn name(text: &str) -> Result<String, String> {
    if text.contains(|c: char| c == '*' || c.is_whitespace() || c.is_control()) {
        return Err("an event type holds no space and no *".to_owned());
    }
    values::label(text)
}

pub(super) fn version_number(field: &Field<'_>) -> Option<i32> {
    field.parse(|text| values::whole(text, 1..=i32::MAX.into()))
}

fn tier(section: &Section<'_>) -> Option<Tier> {
    let tier = match section.get("tier") {
        Some(field) => field.parse(|text| values::keyword(text, TIERS))?,
        None => Tier::DEFAULT,
    };
    let Some(direction) = section.get("direction") else {
        return Some(tier);
    };
    if tier == Tier::Audit {
        direction.report_key("an audit event has no direction; remove one of the two");
        return None;
    }
    direction.parse(|text| values::keyword(text, DIRECTIONS))
}
