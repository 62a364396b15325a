//! Named cursors.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use uuid::Uuid;

use super::{Connection, Id, Result};

/// One worker's claim to a cursor.
#[derive(Clone)]
pub(crate) struct Holder {
    pub(crate) consumer: String,
    /// `consumer` or `projection`.
    pub(crate) kind: &'static str,
    pub(crate) is_from_latest: bool,
    /// `None` if it is live.
    pub(crate) interval: Option<Duration>,
    pub(crate) worker: String,
    pub(crate) token: i64,
    pub(crate) lease: Duration,
}

/// Takes or renews the lease, and says whether this worker has it.
pub(crate) async fn hold(connection: &mut Connection, holder: &Holder) -> Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.hold_consumer($1, $2, $3, $4, $5, $6, $7)")
        .bind(&holder.consumer)
        .bind(holder.kind)
        .bind(holder.is_from_latest);
    let query = query
        .bind(holder.interval.map(|span| span.as_secs_f64()))
        .bind(&holder.worker)
        .bind(holder.token)
        .bind(holder.lease.as_secs_f64());
    Ok(query.fetch_one(connection).await?)
}

pub(crate) async fn release(connection: &mut Connection, holder: &Holder) -> Result<()> {
    sqlx::query(sql!("consumers/release_consumer"))
        .bind(&holder.consumer)
        .bind(holder.token)
        .execute(connection)
        .await?;
    Ok(())
}

#[derive(sqlx::FromRow)]
pub(crate) struct Cursor {
    pub(crate) last_event_id: i64,
    pub(crate) epoch: Uuid,
    pub(crate) must_clear: bool,
    pub(crate) failures: i32,
    /// Until its interval or its back-off is over.
    pub(crate) wait_seconds: Option<f64>,
}

/// `None` if someone else has it.
pub(crate) async fn cursor(connection: &mut Connection, holder: &Holder) -> Result<Option<Cursor>> {
    let query = sqlx::query_as(sql!("consumers/consumer_cursor"))
        .bind(&holder.consumer)
        .bind(holder.token);
    Ok(query.fetch_optional(connection).await?)
}

/// Says whether the cursor has moved: not if it was lost or reset. With a `rest`, it next reads after that long.
pub(crate) async fn checkpoint(
    connection: &mut Connection,
    holder: &Holder,
    from: &Cursor,
    through_id: i64,
    rest: Option<Duration>,
) -> sqlx::Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.checkpoint_consumer($1, $2, $3, $4, $5, $6)")
        .bind(&holder.consumer)
        .bind(holder.token)
        .bind(from.epoch);
    query
        .bind(from.last_event_id)
        .bind(through_id)
        .bind(rest.map(|rest| rest.as_secs_f64()))
        .fetch_one(connection)
        .await
}

pub(crate) async fn fail(
    connection: &mut Connection,
    holder: &Holder,
    epoch: Uuid,
    event_id: Option<i64>,
    (error, delay): (&str, Duration),
) -> Result<()> {
    let query = sqlx::query(sql!("consumers/fail_consumer"))
        .bind(&holder.consumer)
        .bind(holder.token)
        .bind(epoch)
        .bind(event_id);
    query
        .bind(error)
        .bind(delay.as_secs_f64())
        .execute(connection)
        .await?;
    Ok(())
}

/// The connection is an application's, and so is the error.
pub(crate) async fn has_passed(
    connection: &mut Connection,
    consumer: &str,
    event_id: i64,
) -> sqlx::Result<bool> {
    sqlx::query_scalar("SELECT outboxd.consumer_wait($1, $2, '0')")
        .bind(consumer)
        .bind(event_id)
        .fetch_one(connection)
        .await
}

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Consumer)]
pub(crate) struct Row {
    pub(crate) consumer: String,
    pub(crate) kind: String,
    pub(crate) last_event_id: Id,
    pub(crate) lag_events: i64,
    /// The age of the first event that it has not read.
    pub(crate) lag_seconds: f64,
    pub(crate) stalled_seconds: f64,
    /// `ok`, `failing`, `held_back`, `resting` or `no_worker`.
    pub(crate) state: String,
    pub(crate) worker: Option<String>,
    pub(crate) advanced_at: DateTime<Utc>,
    pub(crate) failed_event_id: Option<Id>,
    pub(crate) failures: i32,
    pub(crate) last_error: Option<String>,
}

/// An open transaction that has published, and so keeps cursors from events that are already committed.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = OpenPublisher)]
pub(crate) struct Obstacle {
    pub(crate) after_event_id: Id,
    pub(crate) pid: Option<i32>,
    pub(crate) prepared_as: Option<String>,
    pub(crate) role_name: Option<String>,
    pub(crate) application_name: Option<String>,
    /// Without `pg_read_all_stats`, these two are known only of this role's own.
    pub(crate) state: Option<String>,
    pub(crate) seconds: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct Overview {
    pub(crate) consumers: Vec<Row>,
    pub(crate) held_back_by: Vec<Obstacle>,
}

pub(crate) async fn overview(connection: &mut Connection) -> Result<Overview> {
    let held_back_by: Vec<Obstacle> = sqlx::query_as(sql!("consumers/list_open_publishers"))
        .fetch_all(&mut *connection)
        .await?;
    let query = sqlx::query_as(sql!("consumers/list_consumers"))
        .bind(held_back_by.first().map(|first| first.after_event_id));
    Ok(Overview {
        consumers: query.fetch_all(connection).await?,
        held_back_by,
    })
}

/// Puts the cursor after an event, or after the latest, and gives that place.
pub(crate) async fn reset(
    connection: &mut Connection,
    consumer: &str,
    after: Option<i64>,
) -> Result<Id> {
    Ok(sqlx::query_scalar("SELECT outboxd.consumer_reset($1, $2)")
        .bind(consumer)
        .bind(after)
        .fetch_one(connection)
        .await?)
}

pub(crate) async fn remove(connection: &mut Connection, consumer: &str) -> Result<()> {
    sqlx::query("SELECT outboxd.consumer_remove($1)")
        .bind(consumer)
        .execute(connection)
        .await?;
    Ok(())
}
