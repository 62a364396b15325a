//! Declared event types: their part of `apply`, and their schemas for publishers.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};
use sqlx::types::Json;

use super::changes::{Change, Fields, Options};
use super::{Connection, Error, Result};
use crate::config::{ConfigError, EventType, Problem};
use crate::policy::compatibility;
use crate::policy::schedule::{Schedule, Timing};
use crate::policy::schema::{self, Schemas};

const KIND: &str = "event type";

/// An event type's schemas, by version.
pub(super) type Versions = Json<BTreeMap<i32, Value>>;

/// An event type as it is stored.
#[derive(sqlx::FromRow)]
struct Row {
    event_type: String,
    tier: String,
    direction: Option<String>,
    aggregate_type: Option<String>,
    description: Option<String>,
    min_version: i32,
    /// A `Schedule`, as JSON.
    schedule: Option<String>,
    schemas: Versions,
}

/// Compiles the schemas of the versions that may still be published, by event type.
pub(crate) async fn schemas(connection: &mut Connection) -> Result<HashMap<String, Schemas>> {
    let rows: Vec<(String, Versions)> = sqlx::query_as(
        "SELECT event_type, json_object_agg(event_version, schema)
         FROM outboxd.event_schemas
         WHERE NOT is_retired GROUP BY event_type",
    )
    .fetch_all(connection)
    .await?;
    let mut compiled = HashMap::new();
    for (name, versions) in rows {
        let schemas = Schemas::new(&name, versions.iter()).map_err(Error::Schema)?;
        compiled.insert(name, schemas);
    }
    Ok(compiled)
}

/// Returns the difference, or the changes that would break producers or consumers. In that case
/// rows may have been written, so the caller must roll back.
pub(super) async fn apply(
    connection: &mut Connection,
    declared: &BTreeMap<String, EventType>,
    options: Options,
) -> Result<std::result::Result<Vec<Change>, ConfigError>> {
    let mut stored = stored(connection).await?;
    let mut changes = Vec::new();
    let mut problems = Vec::new();
    for (name, declared) in declared {
        let old = stored.remove(name);
        let new = Row::new(name, declared, old.as_ref(), options);
        if !options.is_disposable {
            problems.extend(check_change(connection, old.as_ref(), &new, declared).await?);
        }
        let old_fields = old.as_ref().map(Row::fields);
        let Some(change) = Change::between(KIND, name, old_fields.as_ref(), &new.fields()) else {
            continue;
        };
        changes.push(change);
        if !options.dry_run {
            new.write(connection, declared.schedule()).await?;
        }
    }
    for name in stored.into_keys() {
        if options.removes_leftovers() {
            let query = sqlx::query(sql!("event_types/remove_event_type")).bind(&name);
            query.execute(&mut *connection).await?;
        }
        changes.push(Change::leftover(KIND, name, options));
    }
    Ok(ConfigError::check(problems).map(|()| changes))
}

async fn stored(connection: &mut Connection) -> Result<BTreeMap<String, Row>> {
    let query = sqlx::query_as(sql!("event_types/stored_event_types"));
    let rows: Vec<Row> = query.fetch_all(connection).await?;
    let by_name = rows.into_iter().map(|row| (row.event_type.clone(), row));
    Ok(by_name.collect())
}

/// Lists what would break if `new` replaced `old`.
async fn check_change(
    connection: &mut Connection,
    old: Option<&Row>,
    new: &Row,
    declared: &EventType,
) -> Result<Vec<Problem>> {
    let mut problems = match old {
        Some(old) => check_schemas(old, new, declared),
        None => Vec::new(),
    };
    if old.is_none_or(|old| old.aggregate_type != new.aggregate_type) {
        problems.extend(check_aggregate_type(connection, &new.event_type, declared).await?);
    }
    Ok(problems)
}

/// Lists the declared versions whose schemas are incompatible with their stored forms.
fn check_schemas(old: &Row, new: &Row, declared: &EventType) -> Vec<Problem> {
    let name = &old.event_type;
    let newest = old.schemas.keys().max();
    let next = newest.map_or(1, |newest| newest.saturating_add(1));
    let mut problems = Vec::new();
    for (number, version) in &declared.versions {
        let Some((before, after)) = old.schemas.get(number).zip(new.schemas.get(number)) else {
            continue;
        };
        let breaks = compatibility::breaks(before, after).join("; ");
        if !breaks.is_empty() {
            let message = format!(
                "this is an incompatible change to version {number} of {name}: {breaks}. \
                 Make it `version: {next}`; version {number} stays valid"
            );
            problems.push(Problem::new(version.place.clone(), message));
        }
    }
    problems
}

/// Once an `aggregate_type` is declared, `publish` refuses any other. So it is a mistake to declare
/// one that differs from that of the latest such event.
async fn check_aggregate_type(
    connection: &mut Connection,
    name: &str,
    declared: &EventType,
) -> Result<Option<Problem>> {
    let Some((wanted, version)) = declared.aggregate_type.as_ref().zip(declared.newest()) else {
        return Ok(None);
    };
    let used: Option<String> = sqlx::query_scalar(sql!("event_types/last_aggregate_type"))
        .bind(name)
        .fetch_optional(connection)
        .await?;
    let Some(used) = used.filter(|used| used != wanted) else {
        return Ok(None);
    };
    let message = format!(
        "{name} is published with the aggregate_type `{used}`, which `{wanted}` would refuse; \
         leave the key out until its producers have changed"
    );
    Ok(Some(Problem::new(version.place.clone(), message)))
}

/// Whether `stored` is what a later configuration made of `declared`: the change from `declared` to
/// `stored` is compatible, and the change back is not.
fn is_later_form(stored: &Value, declared: &Value) -> bool {
    compatibility::breaks(declared, stored).is_empty()
        && !compatibility::breaks(stored, declared).is_empty()
}

impl Row {
    /// What to store for a declared type. Every stored version stays, for the producers that still
    /// publish it and for the events that it describes.
    fn new(name: &str, declared: &EventType, old: Option<&Self>, options: Options) -> Self {
        // During a deployment, a worker with the files of the release before must be able to start.
        let keeps_later_forms = options.is_start && !options.is_disposable;
        let mut schemas = old.map(|old| old.schemas.0.clone()).unwrap_or_default();
        for (number, version) in &declared.versions {
            if keeps_later_forms
                && let Some(stored) = schemas.get(number)
                && is_later_form(stored, &version.schema)
            {
                tracing::warn!(
                    "the database has a later form of version {number} of {name}, and keeps it"
                );
            } else {
                schemas.insert(*number, version.schema.clone());
            }
        }
        let schedule = declared.schedule();
        Self {
            event_type: name.to_owned(),
            tier: declared.tier().to_owned(),
            direction: declared.direction.map(str::to_owned),
            aggregate_type: declared.aggregate_type.clone(),
            description: declared
                .newest()
                .and_then(|newest| newest.description.clone()),
            min_version: declared.min_version,
            schedule: schedule.and_then(|schedule| serde_json::to_string(schedule).ok()),
            schemas: Json(schemas),
        }
    }

    fn fields(&self) -> Fields {
        let mut fields = Fields::new();
        fields.insert("tier".to_owned(), self.tier.clone());
        let optional = [
            ("direction", &self.direction),
            ("aggregate_type", &self.aggregate_type),
            ("description", &self.description),
            ("schedule", &self.schedule),
        ];
        for (name, value) in optional {
            if let Some(value) = value {
                fields.insert(name.to_owned(), value.clone());
            }
        }
        if self.min_version > 1 {
            fields.insert("min_version".to_owned(), self.min_version.to_string());
        }
        for (number, schema) in self.schemas.iter() {
            fields.insert(format!("version {number}"), schema.to_string());
        }
        fields
    }

    async fn write(&self, connection: &mut Connection, schedule: Option<&Schedule>) -> Result<()> {
        let version = |(number, value): (&i32, &Value)| {
            json!({
                "event_version": number,
                "schema": value.to_string(),
                "required": schema::required(value),
                "field_types": schema::field_types(value),
            })
        };
        let versions: Value = self.schemas.iter().map(version).collect();
        sqlx::query(sql!("event_types/apply_event_type"))
            .bind(&self.event_type)
            .bind(&self.tier)
            .bind(&self.direction)
            .bind(&self.aggregate_type)
            .bind(&self.description)
            .bind(self.min_version)
            .bind(versions)
            .execute(&mut *connection)
            .await?;
        let timing = schedule.map(|schedule| &schedule.timing);
        let is_cron = matches!(timing, Some(Timing::Cron { .. }));
        sqlx::query(sql!("event_types/apply_schedule"))
            .bind(&self.event_type)
            .bind(&self.schedule)
            .bind(is_cron)
            .execute(connection)
            .await?;
        Ok(())
    }
}
