//! `apply`: the configuration's definitions, written to the database in one transaction.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;
use sqlx::Connection as _;
use sqlx::types::Json;

use super::{Connection, Error, Result};
use crate::config::{Config, Problem, Subscription};
use crate::policy::retry::RetryOverride;

#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    pub(crate) dry_run: bool,
    pub(crate) prune: bool,
}

#[derive(Serialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Add,
    Update,
    Remove,
    /// It is no longer in the configuration, and stays because nothing is pruned.
    Keep,
}

#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) action: Action,
    pub(crate) kind: String,
    pub(crate) name: String,
    pub(crate) fields: Vec<FieldChange>,
    /// The unfinished dispatches of a destination that is no longer in the configuration. They are kept.
    pub(crate) backlog: i64,
}

#[derive(Serialize)]
pub(crate) struct FieldChange {
    pub(crate) field: String,
    pub(crate) from: Option<String>,
    pub(crate) to: Option<String>,
}

type Fields = BTreeMap<String, String>;
/// By kind and name.
type Snapshot = BTreeMap<(String, String), Fields>;

/// The filters that PostgreSQL refuses, each with its place in the file.
pub(crate) async fn check_filters(connection: &mut Connection, config: &Config) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    for subscription in &config.subscriptions {
        let Some((filter, place)) = &subscription.filter else { continue };
        match sqlx::query(sql!("parse_filter")).bind(filter).execute(&mut *connection).await.map_err(Error::from) {
            Err(error) if error.sqlstate() == "OB009" || error.is_about_data() => {
                let example = r#"expected PostgreSQL jsonpath, such as $.total > 100 && $.status == "paid" (double quotes, ==, && and ||)"#;
                problems.push(Problem::new(
                    place.clone(),
                    format!("subscription {}: {error}; {example}", subscription.name),
                ));
            }
            other => _ = other?,
        }
    }
    Ok(problems)
}

/// Returns the difference, which is read back from the database: a dry run makes it and rolls it back.
pub(crate) async fn apply(connection: &mut Connection, config: &Config, options: Options) -> Result<Vec<Change>> {
    let mut transaction = connection.begin().await?;
    sqlx::query(sql!("lock_definitions")).execute(&mut *transaction).await?;
    let before = snapshot(&mut transaction).await?;

    let (destinations, max_attempts): (Vec<&str>, Vec<Option<i32>>) =
        config.limits.iter().map(|(name, limits)| (name.as_ref(), limits.retry.max_attempts)).unzip();
    let names: Vec<&str> = config.subscriptions.iter().map(|subscription| subscription.name.as_str()).collect();
    let subscriptions: Vec<_> = config.subscriptions.iter().map(|subscription| row(config, subscription)).collect();
    sqlx::query(sql!("apply_destinations")).bind(&destinations).bind(max_attempts).execute(&mut *transaction).await?;
    let upsert = sqlx::query_scalar(sql!("apply_subscriptions")).bind(Json(subscriptions));
    let has_new_revision: bool = upsert.fetch_one(&mut *transaction).await?;
    let settings = sqlx::query(sql!("apply_settings")).bind(config.max_fanout).bind(config.retry.max_attempts);
    settings
        .bind(config.notify)
        .bind(config.retention.as_secs_f64())
        .bind(has_new_revision)
        .execute(&mut *transaction)
        .await?;
    let leftovers = sqlx::query_as(sql!("prune_definitions")).bind(names).bind(&destinations).bind(options.prune);
    let leftovers: Vec<(String, String, i64)> = leftovers.fetch_all(&mut *transaction).await?;

    let mut changes = difference(&before, snapshot(&mut transaction).await?);
    let action = if options.prune { Action::Remove } else { Action::Keep };
    changes.extend(leftovers.into_iter().map(|(kind, name, backlog)| Change {
        action,
        kind,
        name,
        fields: Vec::new(),
        backlog,
    }));
    match options.dry_run {
        true => transaction.rollback().await?,
        false => transaction.commit().await?,
    }
    Ok(changes)
}

fn row(config: &Config, subscription: &Subscription) -> serde_json::Value {
    let (dispatch_type, target) = subscription.destination.target();
    json!({
        "name": subscription.name,
        "enabled": subscription.enabled,
        "events": subscription.events,
        "tenant_id": subscription.tenant,
        "filter": subscription.filter.as_ref().map(|(filter, _)| filter),
        "dispatch_type": dispatch_type,
        "target": target,
        "pool": subscription.pool.as_ref().map(ToString::to_string),
        "map": subscription.map,
        "ordered": subscription.ordered,
        "on_dead": subscription.on_dead,
        "delay_seconds": subscription.delay.as_secs_f64(),
        "retry": Some(subscription.retry).filter(|retry| *retry != RetryOverride::default()),
        "max_attempts": config.retry_for(&subscription.destination).with(&subscription.retry).max_attempts,
    })
}

async fn snapshot(connection: &mut Connection) -> Result<Snapshot> {
    let rows: Vec<(String, String, Json<Fields>)> =
        sqlx::query_as(sql!("list_definitions")).fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(kind, name, fields)| ((kind, name), fields.0)).collect())
}

fn difference(before: &Snapshot, after: Snapshot) -> Vec<Change> {
    let change = |(key, new): ((String, String), Fields)| {
        let old = before.get(&key);
        let names: std::collections::BTreeSet<&String> =
            new.keys().chain(old.into_iter().flat_map(Fields::keys)).collect();
        let field = |name: &String| FieldChange {
            field: name.clone(),
            from: old.and_then(|old| old.get(name)).cloned(),
            to: new.get(name).cloned(),
        };
        let fields: Vec<_> = names.into_iter().map(field).filter(|field| field.from != field.to).collect();
        let action = if old.is_some() { Action::Update } else { Action::Add };
        (old.is_none() || !fields.is_empty()).then_some(Change { action, kind: key.0, name: key.1, fields, backlog: 0 })
    };
    after.into_iter().filter_map(change).collect()
}

/// Those of `names` that were never applied.
pub(crate) async fn missing_subscriptions(connection: &mut Connection, names: &[String]) -> Result<Vec<String>> {
    Ok(sqlx::query_scalar(sql!("missing_subscriptions")).bind(names).fetch_all(connection).await?)
}

pub(crate) async fn remove_subscriptions(connection: &mut Connection, names: &[String]) -> Result<()> {
    sqlx::query(sql!("remove_subscriptions")).bind(names).execute(connection).await?;
    Ok(())
}
