//! `apply`: the configuration's definitions, written to the database in one transaction.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;
use sqlx::types::Json;

pub(crate) use super::changes::Options;
use super::changes::{self, Action, Change, Fields};
use super::{Connection, Result, Session, event_types, flows};
use crate::config::{Config, ConfigError, Problem, Subscription};
use crate::policy::names::{Destination, PoolName};

/// By kind and name.
type Snapshot = BTreeMap<(String, String), Fields>;

/// The filters that PostgreSQL refuses, each with its place in the file.
async fn check_filters(session: &mut Session, config: &Config) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    for subscription in &config.subscriptions {
        let Some((filter, place)) = &subscription.filter else {
            continue;
        };
        match session
            .run(async |db| {
                Ok(sqlx::query("SELECT outboxd.parse_filter($1)::text")
                    .bind(filter)
                    .execute(db)
                    .await?)
            })
            .await
        {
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

/// Returns the difference, or the mistakes that only the database can show. A dry run only reads.
pub(crate) async fn apply(
    session: &mut Session,
    config: &Config,
    options: Options,
) -> Result<std::result::Result<Vec<Change>, ConfigError>> {
    if let Err(mistakes) = ConfigError::check(check_filters(session, config).await?) {
        return Ok(Err(mistakes));
    }
    let (destinations, max_attempts): (Vec<&str>, Vec<Option<i32>>) = config
        .limits
        .iter()
        .map(|(name, limits)| (name.as_ref(), limits.retry.max_attempts))
        .unzip();
    let names: Vec<&str> = config
        .subscriptions
        .iter()
        .map(|subscription| subscription.name.as_str())
        .collect();
    let subscriptions: Json<Vec<_>> = Json(
        config
            .subscriptions
            .iter()
            .map(|wanted| row(config, wanted))
            .collect(),
    );
    let settings = settings(config);

    let mut db = session.begin().await?;
    if !options.dry_run {
        sqlx::query(sql!("definitions/lock_definitions"))
            .execute(&mut *db)
            .await?;
    }
    let taken: Vec<String> = sqlx::query_scalar(sql!("definitions/taken_names"))
        .bind(&names)
        .bind(&destinations)
        .fetch_all(&mut *db)
        .await?;
    let problem = |taken| {
        Problem::general(format!(
            "the {taken} was made through the API; give this one another name"
        ))
    };
    if let Err(mistakes) = ConfigError::check(taken.iter().map(problem).collect()) {
        return Ok(Err(mistakes));
    }
    let of_types = match event_types::apply(&mut db, &config.event_types, options).await? {
        Ok(changes) => changes,
        mistakes => return Ok(mistakes),
    };
    let of_flows = flows::apply(&mut db, &config.flows, options).await?;
    let has_new_flow = of_flows.iter().any(|change| change.action == Action::Add);
    let stored = sqlx::query_as(concat!(
        sql!("definitions/stored_definitions"),
        sql!("definitions/list_definitions")
    ));
    let wanted = sqlx::query_as(concat!(
        sql!("definitions/wanted_subscriptions"),
        sql!("definitions/wanted_definitions"),
        sql!("definitions/list_definitions")
    ));
    let wanted = wanted
        .bind(&subscriptions)
        .bind(&destinations)
        .bind(&max_attempts)
        .bind(&settings);
    let (stored, wanted) = (
        snapshot(stored.fetch_all(&mut *db).await?),
        snapshot(wanted.fetch_all(&mut *db).await?),
    );
    let differences = wanted
        .iter()
        .filter_map(|(key, new)| changes::of(&key.0, &key.1, stored.get(key), new));
    let mut changes: Vec<Change> = of_types
        .into_iter()
        .chain(of_flows)
        .chain(differences)
        .collect();
    let leftovers: Vec<(String, String, i64)> = sqlx::query_as(sql!("definitions/list_leftovers"))
        .bind(names)
        .bind(&destinations)
        .fetch_all(&mut *db)
        .await?;
    changes.extend(leftovers.into_iter().map(|(kind, name, backlog)| Change {
        backlog,
        ..Change::leftover(&kind, name, options.prune)
    }));

    if !options.dry_run {
        sqlx::query(sql!("definitions/apply_destinations"))
            .bind(&destinations)
            .bind(&max_attempts)
            .execute(&mut *db)
            .await?;
        let upsert = sqlx::query_scalar(concat!(
            sql!("definitions/wanted_subscriptions"),
            sql!("definitions/apply_subscriptions")
        ));
        let has_new_revision: bool = upsert.bind(&subscriptions).fetch_one(&mut *db).await?;
        sqlx::query(sql!("definitions/apply_settings"))
            .bind(&settings)
            .bind(has_new_revision || has_new_flow)
            .execute(&mut *db)
            .await?;
        let removed = |kind: &str| -> Vec<String> {
            let removed = changes
                .iter()
                .filter(|change| change.action == Action::Remove && change.kind == kind);
            removed.map(|change| change.name.clone()).collect()
        };
        remove_subscriptions(&mut db, &removed("subscription")).await?;
        sqlx::query(sql!("definitions/remove_destinations"))
            .bind(removed("destination"))
            .execute(&mut *db)
            .await?;
    }
    db.commit().await?;
    Ok(Ok(changes))
}

/// As the columns of `settings`.
fn settings(config: &Config) -> serde_json::Value {
    let (rules, interval) = (&config.ledger, |span: Duration| {
        format!("{} seconds", span.as_secs_f64())
    });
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

fn row(config: &Config, subscription: &Subscription) -> serde_json::Value {
    let retry = config.retry_for(&subscription.destination);
    let mut columns = super::subscriptions::columns(subscription);
    columns["max_attempts"] = retry.with(&subscription.retry).max_attempts.into();
    columns
}

fn snapshot(rows: Vec<(String, String, Json<Fields>)>) -> Snapshot {
    rows.into_iter()
        .map(|(kind, name, fields)| ((kind, name), fields.0))
        .collect()
}

/// Those of `names` that were never applied.
pub(crate) async fn missing_subscriptions(
    connection: &mut Connection,
    names: &[String],
) -> Result<Vec<String>> {
    Ok(sqlx::query_scalar(
        "SELECT unnest($1::text[]) EXCEPT SELECT name
         FROM outboxd.event_subscriptions ORDER BY 1",
    )
    .bind(names)
    .fetch_all(connection)
    .await?)
}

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

/// Stores the pool of each of a program's tasks, or that it has none.
pub(crate) async fn pin_tasks(
    connection: &mut Connection,
    pins: &[(Destination, Option<PoolName>)],
) -> Result<()> {
    let (tasks, pools): (Vec<&str>, Vec<Option<&str>>) = pins
        .iter()
        .map(|(task, pool)| (task.as_ref(), pool.as_ref().map(AsRef::as_ref)))
        .unzip();
    sqlx::query(sql!("definitions/pin_tasks"))
        .bind(tasks)
        .bind(pools)
        .execute(connection)
        .await?;
    Ok(())
}
