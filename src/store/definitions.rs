//! `apply`: the configuration's definitions, written to the database in one transaction.
//!
//! This file applies the settings, the destinations and the subscriptions. Event types and flows
//! have their parts of it in their own modules.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use sqlx::types::Json;

use super::changes::{Action, Change, Fields};
pub(crate) use super::changes::{Options, YieldsTo};
use super::subscriptions::{self, interval};
use super::{Connection, Result, Session, configurations, event_types, flows};
use crate::config::{Config, ConfigError, Problem, Subscription};
use crate::policy::names::{Destination, PoolName};

/// The SQLSTATE of `invalid_filter`.
const INVALID_FILTER: &str = "OB009";
const FILTER_ADVICE: &str = "expected PostgreSQL jsonpath, such as \
    $.total > 100 && $.status == \"paid\" (double quotes, ==, && and ||)";

/// The configuration's settings, destinations and subscriptions, as the statements take them.
struct Wanted<'a> {
    /// The columns of `outboxd.settings`.
    settings: Value,
    destinations: Vec<&'a str>,
    /// For each of `destinations`, its own `max_attempts` if it has one.
    max_attempts: Vec<Option<i32>>,
    subscription_names: Vec<&'a str>,
    /// An array, with the columns of each subscription.
    subscriptions: Value,
}

/// A row of `list_definitions.sql`.
#[derive(sqlx::FromRow)]
struct Definition {
    kind: String,
    name: String,
    fields: Json<Fields>,
}

/// A row of `list_leftovers.sql`.
#[derive(sqlx::FromRow)]
struct Leftover {
    kind: String,
    name: String,
    backlog: i64,
}

/// What `apply` has found.
pub(crate) struct Applied {
    pub(crate) changes: Vec<Change>,
    /// Set if nothing was written, because this worker has a configuration that replaced this one.
    pub(crate) successor: Option<String>,
}

/// Tells one configuration from another, by all that `apply` stores of it.
pub(crate) fn digest(config: &Config) -> Vec<u8> {
    let wanted = Wanted::new(config);
    let mut digest = Sha256::new();
    digest.update(json!([wanted.settings, wanted.destinations, wanted.max_attempts]).to_string());
    digest.update(wanted.subscriptions.to_string());
    digest.update(json!(config.flows).to_string());
    for (name, declared) in &config.event_types {
        let fields = json!([
            name,
            declared.direction,
            declared.aggregate_type,
            declared.min_version
        ]);
        digest.update(fields.to_string());
        for (number, version) in &declared.versions {
            digest.update(
                json!([
                    number,
                    version.schema,
                    version.description,
                    version.schedule
                ])
                .to_string(),
            );
        }
    }
    digest.finalize().to_vec()
}

/// Returns the difference, or the mistakes that only the database can show. After a mistake,
/// nothing has changed. A dry run only reads.
pub(crate) async fn apply(
    session: &mut Session,
    config: &Config,
    options: Options,
) -> Result<std::result::Result<Applied, ConfigError>> {
    if let Err(mistakes) = ConfigError::check(check_filters(session, config).await?) {
        return Ok(Err(mistakes));
    }
    let wanted = Wanted::new(config);

    // An early return drops the transaction, which rolls it back.
    let mut db = session.begin().await?;
    if !options.dry_run {
        let lock = sqlx::query(sql!("definitions/lock_definitions"));
        lock.execute(&mut *db).await?;
    }
    if let Err(mistakes) = ConfigError::check(wanted.check_names(&mut db).await?) {
        return Ok(Err(mistakes));
    }
    let mut changes = match event_types::apply(&mut db, &config.event_types, options).await? {
        Ok(changes) => changes,
        Err(mistakes) => return Ok(Err(mistakes)),
    };
    let flow_changes = flows::apply(&mut db, &config.flows, options).await?;
    let has_new_flow = flow_changes
        .iter()
        .any(|change| change.action == Action::Add);
    changes.extend(flow_changes);
    changes.extend(wanted.differences(&mut db).await?);
    changes.extend(wanted.leftovers(&mut db, options).await?);

    let digest = digest(config);
    let successor = find_successor(&mut db, &digest, &changes, options.yields_to).await?;
    if successor.is_some() {
        db.rollback().await?;
        return Ok(Ok(Applied { changes, successor }));
    }
    if !options.dry_run {
        wanted.write_destinations(&mut db).await?;
        let subscriptions_changed = wanted.write_subscriptions(&mut db).await?;
        // A new revision makes workers read the subscriptions and the names of the flows again.
        let is_new_revision = subscriptions_changed || has_new_flow;
        let write_settings = sqlx::query(sql!("definitions/apply_settings"))
            .bind(&wanted.settings)
            .bind(is_new_revision);
        write_settings.execute(&mut *db).await?;
        remove_subscriptions(&mut db, &removed(&changes, "subscription")).await?;
        remove_destinations(&mut db, &removed(&changes, "destination")).await?;
        // An old worker may apply while the new ones are all restarting. That must not make its
        // configuration the later one, which they would then yield to.
        let keeps_its_place = options.yields_to != YieldsTo::Nobody;
        let names = names_of(config, &changes);
        configurations::note_applied(&mut db, &digest, &names, keeps_its_place).await?;
    }
    db.commit().await?;
    Ok(Ok(Applied { changes, successor }))
}

/// The names of all that a configuration defines, and of what it has just removed.
fn names_of<'a>(config: &'a Config, changes: &'a [Change]) -> Vec<&'a str> {
    let name_of_the_settings = "";
    let mut names = vec![name_of_the_settings];
    names.extend(config.subscriptions.iter().map(|one| one.name.as_str()));
    names.extend(config.limits.keys().map(AsRef::<str>::as_ref));
    names.extend(
        config
            .event_types
            .keys()
            .chain(config.flows.keys())
            .map(String::as_str),
    );
    let removals = changes
        .iter()
        .filter(|change| change.action == Action::Remove);
    names.extend(removals.map(|change| change.name.as_str()));
    names
}

async fn find_successor(
    connection: &mut Connection,
    digest: &[u8],
    changes: &[Change],
    yields_to: YieldsTo,
) -> Result<Option<String>> {
    if yields_to == YieldsTo::Nobody {
        return Ok(None);
    }
    let successor = configurations::successor(connection, digest, &Change::names(changes)).await?;
    let counting = successor.filter(|worker| worker.is_alive || yields_to == YieldsTo::AnyWorker);
    Ok(counting.map(|worker| worker.name))
}

/// Has PostgreSQL parse each filter, and lists those that it refuses. This happens outside the
/// transaction, which the first refusal would end.
async fn check_filters(session: &mut Session, config: &Config) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    for subscription in &config.subscriptions {
        let Some((filter, place)) = &subscription.filter else {
            continue;
        };
        match session.run(async |db| parse_filter(db, filter).await).await {
            Ok(()) => {}
            Err(error) if error.sqlstate() == INVALID_FILTER || error.is_about_data() => {
                let name = &subscription.name;
                let message = format!("subscription {name}: {error}; {FILTER_ADVICE}");
                problems.push(Problem::new(place.clone(), message));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(problems)
}

async fn parse_filter(connection: &mut Connection, filter: &str) -> Result<()> {
    let query = sqlx::query("SELECT outboxd.parse_filter($1)::text").bind(filter);
    query.execute(connection).await?;
    Ok(())
}

impl<'a> Wanted<'a> {
    fn new(config: &'a Config) -> Self {
        let limits = &config.limits;
        let subscriptions = &config.subscriptions;
        Self {
            settings: settings_columns(config),
            destinations: limits.keys().map(AsRef::as_ref).collect(),
            max_attempts: limits.values().map(|own| own.retry.max_attempts).collect(),
            subscription_names: subscriptions.iter().map(|one| one.name.as_str()).collect(),
            subscriptions: subscriptions
                .iter()
                .map(|one| subscription_columns(config, one))
                .collect(),
        }
    }

    /// Lists the names that something made through the API already has.
    async fn check_names(&self, connection: &mut Connection) -> Result<Vec<Problem>> {
        let taken: Vec<String> = sqlx::query_scalar(sql!("definitions/taken_names"))
            .bind(&self.subscription_names)
            .bind(&self.destinations)
            .fetch_all(connection)
            .await?;
        let problem = |taken| {
            Problem::general(format!(
                "the {taken} was made through the API; give this one another name"
            ))
        };
        Ok(taken.iter().map(problem).collect())
    }

    /// The definitions that are new or changed, by kind and name. PostgreSQL prints both sides, so
    /// two spellings of one filter or interval do not count as a change.
    async fn differences(&self, connection: &mut Connection) -> Result<Vec<Change>> {
        let stored = sqlx::query_as(concat!(
            sql!("definitions/stored_definitions"),
            sql!("definitions/list_definitions")
        ));
        let stored = by_kind_and_name(stored.fetch_all(&mut *connection).await?);
        let wanted = sqlx::query_as(concat!(
            sql!("definitions/wanted_subscriptions"),
            sql!("definitions/wanted_definitions"),
            sql!("definitions/list_definitions")
        ))
        .bind(&self.subscriptions)
        .bind(&self.destinations)
        .bind(&self.max_attempts)
        .bind(&self.settings);
        let wanted = by_kind_and_name(wanted.fetch_all(connection).await?);
        let mut changes = Vec::new();
        for (key, new) in &wanted {
            let (kind, name) = key;
            changes.extend(Change::between(kind, name, stored.get(key), new));
        }
        Ok(changes)
    }

    /// The subscriptions and destinations that came from a configuration, and are not in this one.
    async fn leftovers(
        &self,
        connection: &mut Connection,
        options: Options,
    ) -> Result<Vec<Change>> {
        let leftovers: Vec<Leftover> = sqlx::query_as(sql!("definitions/list_leftovers"))
            .bind(&self.subscription_names)
            .bind(&self.destinations)
            .fetch_all(connection)
            .await?;
        let change = |leftover: Leftover| Change {
            backlog: leftover.backlog,
            ..Change::leftover(&leftover.kind, leftover.name, options)
        };
        Ok(leftovers.into_iter().map(change).collect())
    }

    async fn write_destinations(&self, connection: &mut Connection) -> Result<()> {
        sqlx::query(sql!("definitions/apply_destinations"))
            .bind(&self.destinations)
            .bind(&self.max_attempts)
            .execute(connection)
            .await?;
        Ok(())
    }

    /// Returns whether any subscription was added or changed.
    async fn write_subscriptions(&self, connection: &mut Connection) -> Result<bool> {
        let query = sqlx::query_scalar(concat!(
            sql!("definitions/wanted_subscriptions"),
            sql!("definitions/apply_subscriptions")
        ));
        Ok(query
            .bind(&self.subscriptions)
            .fetch_one(connection)
            .await?)
    }
}

fn settings_columns(config: &Config) -> Value {
    let rules = &config.ledger;
    json!({
        "max_fanout": config.max_fanout,
        "max_attempts": config.retry.max_attempts,
        "notify": config.notify,
        "retention": interval(config.retention),
        "max_causation_depth": rules.max_causation_depth,
        "require_declared": rules.require_declared,
        "require_tenant": rules.require_tenant,
        "forbidden_keys": rules.forbidden_keys,
        "idempotency_window": interval(rules.idempotency_window),
    })
}

fn subscription_columns(config: &Config, subscription: &Subscription) -> Value {
    let retry = config.retry_for(&subscription.destination);
    let mut columns = subscriptions::columns(subscription);
    columns["max_attempts"] = retry.with(&subscription.retry).max_attempts.into();
    columns
}

fn by_kind_and_name(rows: Vec<Definition>) -> BTreeMap<(String, String), Fields> {
    let entry = |row: Definition| ((row.kind, row.name), row.fields.0);
    rows.into_iter().map(entry).collect()
}

/// The names of the definitions of one kind that `changes` removes.
fn removed(changes: &[Change], kind: &str) -> Vec<String> {
    let is_removed = |change: &&Change| change.action == Action::Remove && change.kind == kind;
    let removals = changes.iter().filter(is_removed);
    removals.map(|change| change.name.clone()).collect()
}

/// Those of `names` that no stored subscription has.
pub(crate) async fn missing_subscriptions(
    connection: &mut Connection,
    names: &[String],
) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT unnest($1::text[]) EXCEPT SELECT name FROM outboxd.event_subscriptions ORDER BY 1",
    );
    Ok(query.bind(names).fetch_all(connection).await?)
}

/// The rows stay, marked as removed, so that their backlogs are still sent.
pub(crate) async fn remove_subscriptions(
    connection: &mut Connection,
    names: &[String],
) -> Result<()> {
    sqlx::query("UPDATE outboxd.subscriptions SET removed_at = now() WHERE name = ANY ($1)")
        .bind(names)
        .execute(connection)
        .await?;
    Ok(())
}

async fn remove_destinations(connection: &mut Connection, names: &[String]) -> Result<()> {
    sqlx::query(sql!("definitions/remove_destinations"))
        .bind(names)
        .execute(connection)
        .await?;
    Ok(())
}

/// Stores the pool of each of a program's tasks, or that it has none.
pub(crate) async fn pin_tasks(
    connection: &mut Connection,
    pins: &[(Destination, Option<PoolName>)],
) -> Result<()> {
    let mut tasks: Vec<&str> = Vec::new();
    let mut pools: Vec<Option<&str>> = Vec::new();
    for (task, pool) in pins {
        tasks.push(task.as_ref());
        pools.push(pool.as_ref().map(AsRef::as_ref));
    }
    sqlx::query(sql!("definitions/pin_tasks"))
        .bind(tasks)
        .bind(pools)
        .execute(connection)
        .await?;
    Ok(())
}
