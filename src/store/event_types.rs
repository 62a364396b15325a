//! Declared event types: their part of `apply`, and their schemas for publishers.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};
use sqlx::types::Json;

use super::changes::{self, Action, Change, Fields};
use super::definitions::Options;
use super::{Connection, Error, Result};
use crate::config::{ConfigError, EventType, Problem};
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
    /// JSON.
    schedule: Option<String>,
    schemas: Versions,
}

pub(crate) async fn schemas(connection: &mut Connection) -> Result<HashMap<String, Schemas>> {
    let rows: Vec<(String, Versions)> = sqlx::query_as(sql!("list_schemas")).fetch_all(connection).await?;
    let compile =
        |(name, versions): (String, Versions)| Schemas::new(&name, versions.iter()).map(|schemas| (name, schemas));
    rows.into_iter().map(|row| compile(row).map_err(Error::Schema)).collect()
}

/// Gives the difference, or the changes that would break a version. After those, the caller must roll back.
pub(super) async fn apply(
    connection: &mut Connection,
    declared: &BTreeMap<String, EventType>,
    options: Options,
) -> Result<std::result::Result<Vec<Change>, ConfigError>> {
    let stored: Vec<Row> = sqlx::query_as(sql!("stored_event_types")).fetch_all(&mut *connection).await?;
    let mut stored: BTreeMap<String, Row> = stored.into_iter().map(|row| (row.event_type.clone(), row)).collect();
    let (mut changes, mut problems) = (Vec::new(), Vec::new());
    for (name, declared) in declared {
        let old = stored.remove(name);
        let new = Row::new(name, declared, old.as_ref(), options.prune);
        problems.extend(old.iter().filter(|_| !options.is_disposable).flat_map(|old| old.breaks(declared)));
        let change = changes::of(KIND, name, old.as_ref().map(Row::fields).as_ref(), &new.fields());
        if change.is_some() && !options.dry_run {
            new.write(connection, declared.schedule()).await?;
        }
        changes.extend(change);
    }
    for name in stored.into_keys() {
        if options.prune && !options.dry_run {
            sqlx::query(sql!("remove_event_type")).bind(&name).execute(&mut *connection).await?;
        }
        let action = if options.prune { Action::Remove } else { Action::Keep };
        changes.push(Change { action, kind: KIND.to_owned(), name, fields: Vec::new(), backlog: 0 });
    }
    Ok(ConfigError::check(problems).map(|()| changes))
}

impl Row {
    /// Earlier versions stay, for producers that still have them. A later one goes only if it is pruned.
    fn new(name: &str, declared: &EventType, old: Option<&Self>, prunes: bool) -> Self {
        let newest = declared.versions.last_key_value();
        let mut schemas = old.map(|old| old.schemas.0.clone()).unwrap_or_default();
        schemas.retain(|version, _| !prunes || Some(version) <= newest.map(|(newest, _)| newest));
        schemas.extend(declared.versions.iter().map(|(number, version)| (*number, version.schema.clone())));
        Self {
            event_type: name.to_owned(),
            tier: declared.tier().to_owned(),
            direction: declared.direction.map(str::to_owned),
            aggregate_type: declared.aggregate_type.clone(),
            description: newest.and_then(|(_, version)| version.description.clone()),
            schedule: declared.schedule().and_then(|schedule| serde_json::to_string(schedule).ok()),
            schemas: Json(schemas),
        }
    }

    fn breaks(&self, declared: &EventType) -> Vec<Problem> {
        let next = self.schemas.keys().max().map_or(1, |newest| newest.saturating_add(1));
        let problems = declared.versions.iter().filter_map(|(number, version)| {
            let breaks = compatibility::breaks(self.schemas.get(number)?, &version.schema).join("; ");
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
        ];
        let versions = self.schemas.iter().map(|(number, schema)| (format!("version {number}"), schema.to_string()));
        fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).chain(versions).collect()
    }

    async fn write(&self, connection: &mut Connection, schedule: Option<&Schedule>) -> Result<()> {
        let version = |(number, value): (&i32, &Value)| {
            json!({
                "event_version": number, "schema": value.to_string(), "required": schema::required(value),
                "field_types": schema::field_types(value),
            })
        };
        let query = sqlx::query(sql!("apply_event_type")).bind(&self.event_type).bind(&self.tier).bind(&self.direction);
        let query = query.bind(&self.aggregate_type).bind(&self.description);
        query.bind(self.schemas.iter().map(version).collect::<Value>()).execute(&mut *connection).await?;
        let is_cron = schedule.is_some_and(|schedule| matches!(schedule.timing, Timing::Cron { .. }));
        let query = sqlx::query(sql!("apply_schedule")).bind(&self.event_type).bind(&self.schedule).bind(is_cron);
        query.execute(connection).await?;
        Ok(())
    }
}
