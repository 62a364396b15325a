//! Declared event types: their part of `apply`, and their schemas for publishers.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};
use sqlx::types::Json;

use super::changes::{self, Change, Fields, Options};
use super::{Connection, Error, Result};
use crate::config::{ConfigError, EventType, EventVersion, Problem};
use crate::policy::compatibility;
use crate::policy::schedule::{Schedule, Timing};
use crate::policy::schema::{self, Schemas};

const KIND: &str = "event type";

/// By version.
pub(super) type Versions = Json<BTreeMap<i32, Value>>;

#[derive(sqlx::FromRow)]
struct Row {
    event_type: String,
    tier: String,
    direction: Option<String>,
    aggregate_type: Option<String>,
    description: Option<String>,
    min_version: i32,
    /// JSON.
    schedule: Option<String>,
    schemas: Versions,
}

pub(crate) async fn schemas(connection: &mut Connection) -> Result<HashMap<String, Schemas>> {
    let rows: Vec<(String, Versions)> = sqlx::query_as(
        "SELECT event_type, json_object_agg(event_version, schema)
         FROM outboxd.event_schemas
         WHERE NOT is_retired GROUP BY event_type",
    )
    .fetch_all(connection)
    .await?;
    let compile = |(name, versions): (String, Versions)| {
        Schemas::new(&name, versions.iter()).map(|schemas| (name, schemas))
    };
    rows.into_iter()
        .map(|row| compile(row).map_err(Error::Schema))
        .collect()
}

/// Gives the difference, or the changes that would break a version. After those, the caller must roll back.
pub(super) async fn apply(
    connection: &mut Connection,
    declared: &BTreeMap<String, EventType>,
    options: Options,
) -> Result<std::result::Result<Vec<Change>, ConfigError>> {
    let stored: Vec<Row> = sqlx::query_as(sql!("event_types/stored_event_types"))
        .fetch_all(&mut *connection)
        .await?;
    let mut stored: BTreeMap<String, Row> = stored
        .into_iter()
        .map(|row| (row.event_type.clone(), row))
        .collect();
    let (mut changes, mut problems) = (Vec::new(), Vec::new());
    for (name, declared) in declared {
        let old = stored.remove(name);
        let new = Row::new(name, declared, old.as_ref(), options);
        if !options.is_disposable {
            problems.extend(old.iter().flat_map(|old| old.breaks(&new, declared)));
            if old
                .as_ref()
                .is_none_or(|old| old.aggregate_type != new.aggregate_type)
            {
                problems.extend(check_aggregate_type(connection, name, declared).await?);
            }
        }
        let change = changes::of(
            KIND,
            name,
            old.as_ref().map(Row::fields).as_ref(),
            &new.fields(),
        );
        if change.is_some() && !options.dry_run {
            new.write(connection, declared.schedule()).await?;
        }
        changes.extend(change);
    }
    for name in stored.into_keys() {
        if options.prune && !options.dry_run {
            sqlx::query(sql!("event_types/remove_event_type"))
                .bind(&name)
                .execute(&mut *connection)
                .await?;
        }
        changes.push(Change::leftover(KIND, name, options.prune));
    }
    Ok(ConfigError::check(problems).map(|()| changes))
}

/// Producers that pass another would be refused from now on.
async fn check_aggregate_type(
    connection: &mut Connection,
    name: &str,
    declared: &EventType,
) -> Result<Option<Problem>> {
    let Some((wanted, version)) = declared
        .aggregate_type
        .as_ref()
        .zip(declared.versions.values().next_back())
    else {
        return Ok(None);
    };
    let used: Option<String> = sqlx::query_scalar(sql!("event_types/last_aggregate_type"))
        .bind(name)
        .fetch_optional(connection)
        .await?;
    Ok(used.filter(|used| used != wanted).map(|used| {
        let message = format!(
            "{name} is published with the aggregate_type `{used}`, which `{wanted}` would refuse; leave the key out \
             until its producers have changed"
        );
        Problem::new(version.place.clone(), message)
    }))
}

impl Row {
    /// Every stored version stays, for the producers that still have it and for the events that it describes.
    fn new(name: &str, declared: &EventType, old: Option<&Self>, options: Options) -> Self {
        let newest = declared.versions.last_key_value();
        let mut schemas = old.map(|old| old.schemas.0.clone()).unwrap_or_default();
        for (number, EventVersion { schema, .. }) in &declared.versions {
            let is_ahead = |stored: &Value| {
                compatibility::breaks(schema, stored).is_empty()
                    && !compatibility::breaks(stored, schema).is_empty()
            };
            // A worker of the release before must be able to start.
            if options.is_start
                && !options.is_disposable
                && schemas.get(number).is_some_and(is_ahead)
            {
                tracing::warn!(
                    "the database has a later form of version {number} of {name}, and keeps it"
                );
            } else {
                schemas.insert(*number, schema.clone());
            }
        }
        Self {
            event_type: name.to_owned(),
            tier: declared.tier().to_owned(),
            direction: declared.direction.map(str::to_owned),
            aggregate_type: declared.aggregate_type.clone(),
            description: newest.and_then(|(_, version)| version.description.clone()),
            min_version: declared.min_version,
            schedule: declared
                .schedule()
                .and_then(|schedule| serde_json::to_string(schedule).ok()),
            schemas: Json(schemas),
        }
    }

    fn breaks(&self, new: &Self, declared: &EventType) -> Vec<Problem> {
        let next = self
            .schemas
            .keys()
            .max()
            .map_or(1, |newest| newest.saturating_add(1));
        let problems = declared.versions.iter().filter_map(|(number, version)| {
            let breaks = compatibility::breaks(self.schemas.get(number)?, new.schemas.get(number)?).join("; ");
            let message = format!(
                "this is an incompatible change to version {number} of {}: {breaks}. Make it `version: {next}`; \
                 version {number} stays valid",
                self.event_type
            );
            (!breaks.is_empty()).then(|| Problem::new(version.place.clone(), message))
        });
        problems.collect()
    }

    fn fields(&self) -> Fields {
        let fields = [
            ("tier", Some(self.tier.clone())),
            ("direction", self.direction.clone()),
            ("aggregate_type", self.aggregate_type.clone()),
            ("description", self.description.clone()),
            ("schedule", self.schedule.clone()),
            (
                "min_version",
                (self.min_version > 1).then(|| self.min_version.to_string()),
            ),
        ];
        let versions = self
            .schemas
            .iter()
            .map(|(number, schema)| (format!("version {number}"), schema.to_string()));
        fields
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?)))
            .chain(versions)
            .collect()
    }

    async fn write(&self, connection: &mut Connection, schedule: Option<&Schedule>) -> Result<()> {
        let version = |(number, value): (&i32, &Value)| {
            json!({
                "event_version": number, "schema": value.to_string(), "required": schema::required(value),
                "field_types": schema::field_types(value),
            })
        };
        let query = sqlx::query(sql!("event_types/apply_event_type"))
            .bind(&self.event_type)
            .bind(&self.tier)
            .bind(&self.direction);
        let query = query
            .bind(&self.aggregate_type)
            .bind(&self.description)
            .bind(self.min_version);
        query
            .bind(self.schemas.iter().map(version).collect::<Value>())
            .execute(&mut *connection)
            .await?;
        let is_cron =
            schedule.is_some_and(|schedule| matches!(schedule.timing, Timing::Cron { .. }));
        let query = sqlx::query(sql!("event_types/apply_schedule"))
            .bind(&self.event_type)
            .bind(&self.schedule)
            .bind(is_cron);
        query.execute(connection).await?;
        Ok(())
    }
}
