//! Named cursors.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use uuid::Uuid;

use super::{Connection, Id, Result};

/// The kinds of cursor that a worker runs.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Consumer,
    Projection,
}

impl Kind {
    /// Its name in SQL.
    fn name(self) -> &'static str {
        match self {
            Self::Consumer => "consumer",
            Self::Projection => "projection",
        }
    }
}

/// A worker that holds the lease on a cursor, or wants to.
#[derive(Clone)]
pub(crate) struct Holder {
    pub(crate) consumer: String,
    pub(crate) kind: Kind,
    /// A cursor that does not exist yet starts after the latest event.
    pub(crate) is_from_latest: bool,
    /// The rest between reads, or `None` if the consumer is live.
    pub(crate) interval: Option<Duration>,
    pub(crate) worker: String,
    /// A random number, which fences every write to the cursor.
    pub(crate) token: i64,
    pub(crate) lease: Duration,
}

/// Takes or renews the lease, and returns whether this worker has it.
pub(crate) async fn hold(connection: &mut Connection, holder: &Holder) -> Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.hold_consumer($1, $2, $3, $4, $5, $6, $7)")
        .bind(&holder.consumer)
        .bind(holder.kind.name())
        .bind(holder.is_from_latest)
        .bind(holder.interval.map(|interval| interval.as_secs_f64()))
        .bind(&holder.worker)
        .bind(holder.token)
        .bind(holder.lease.as_secs_f64());
    Ok(query.fetch_one(connection).await?)
}

/// Gives up the lease, so that another worker need not wait for it to expire.
pub(crate) async fn release(connection: &mut Connection, holder: &Holder) -> Result<()> {
    sqlx::query(sql!("consumers/release_consumer"))
        .bind(&holder.consumer)
        .bind(holder.token)
        .execute(connection)
        .await?;
    Ok(())
}

/// Where a consumer stands in the ledger.
#[derive(sqlx::FromRow)]
pub(crate) struct Cursor {
    pub(crate) last_event_id: i64,
    /// A reset changes the epoch, so a batch that was read before the reset cannot move the cursor.
    pub(crate) epoch: Uuid,
    /// The projection must be cleared before it gets any event.
    pub(crate) must_clear: bool,
    pub(crate) failures: i32,
    /// The time until the consumer's interval or back-off is over.
    pub(crate) wait_seconds: Option<f64>,
}

/// Reads the cursor. Returns `None` if `holder` no longer has the lease.
pub(crate) async fn cursor(connection: &mut Connection, holder: &Holder) -> Result<Option<Cursor>> {
    let query = sqlx::query_as(sql!("consumers/consumer_cursor"))
        .bind(&holder.consumer)
        .bind(holder.token);
    Ok(query.fetch_optional(connection).await?)
}

/// Where a cursor moves to.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoint {
    pub(crate) through_id: i64,
    /// How long the consumer then rests before it reads again.
    pub(crate) rest: Option<Duration>,
}

/// Moves the cursor. Returns `false` if the lease was lost or the cursor was reset meanwhile.
pub(crate) async fn checkpoint(
    connection: &mut Connection,
    holder: &Holder,
    from: &Cursor,
    to: Checkpoint,
) -> sqlx::Result<bool> {
    sqlx::query_scalar("SELECT outboxd.checkpoint_consumer($1, $2, $3, $4, $5, $6)")
        .bind(&holder.consumer)
        .bind(holder.token)
        .bind(from.epoch)
        .bind(from.last_event_id)
        .bind(to.through_id)
        .bind(to.rest.map(|rest| rest.as_secs_f64()))
        .fetch_one(connection)
        .await
}

/// A handler's failure, as `outboxd consumers` shows it.
pub(crate) struct Failure {
    /// The event that the consumer is stuck on, if any.
    pub(crate) event_id: Option<i64>,
    /// It holds no value of a payload.
    pub(crate) error: String,
}

/// Stores a failure, and keeps the consumer from reading for `delay`.
pub(crate) async fn fail(
    connection: &mut Connection,
    holder: &Holder,
    epoch: Uuid,
    failure: &Failure,
    delay: Duration,
) -> Result<()> {
    sqlx::query(sql!("consumers/fail_consumer"))
        .bind(&holder.consumer)
        .bind(holder.token)
        .bind(epoch)
        .bind(failure.event_id)
        .bind(&failure.error)
        .bind(delay.as_secs_f64())
        .execute(connection)
        .await?;
    Ok(())
}

/// Whether the consumer has passed the event. The connection is an application's, so the error is
/// the driver's own.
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

/// An open transaction that has published, and so keeps cursors from events that are already
/// committed.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct OpenPublisher {
    pub(crate) after_event_id: Id,
    pub(crate) pid: Option<i32>,
    pub(crate) prepared_as: Option<String>,
    pub(crate) role_name: Option<String>,
    pub(crate) application_name: Option<String>,
    /// Without `pg_read_all_stats`, `state` and `seconds` are known only for this role's own
    /// transactions.
    pub(crate) state: Option<String>,
    pub(crate) seconds: Option<f64>,
}

/// Every cursor, and the open transactions that hold cursors back.
#[derive(Serialize)]
pub(crate) struct Overview {
    pub(crate) consumers: Vec<Row>,
    pub(crate) held_back_by: Vec<OpenPublisher>,
}

pub(crate) async fn overview(connection: &mut Connection) -> Result<Overview> {
    let held_back_by: Vec<OpenPublisher> = sqlx::query_as(sql!("consumers/list_open_publishers"))
        .fetch_all(&mut *connection)
        .await?;
    let held_at = held_back_by.first().map(|first| first.after_event_id);
    let consumers = sqlx::query_as(sql!("consumers/list_consumers"))
        .bind(held_at)
        .fetch_all(connection)
        .await?;
    Ok(Overview {
        consumers,
        held_back_by,
    })
}

/// Puts the cursor after the event `after`, or with `None` after the latest event. Returns the id
/// of that event.
pub(crate) async fn reset(
    connection: &mut Connection,
    consumer: &str,
    after: Option<i64>,
) -> Result<Id> {
    let query = sqlx::query_scalar("SELECT outboxd.consumer_reset($1, $2)")
        .bind(consumer)
        .bind(after);
    Ok(query.fetch_one(connection).await?)
}

pub(crate) async fn remove(connection: &mut Connection, consumer: &str) -> Result<()> {
    sqlx::query("SELECT outboxd.consumer_remove($1)")
        .bind(consumer)
        .execute(connection)
        .await?;
    Ok(())
}
