//! What pools have done lately, for charts.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Result, column};

/// What one pool of one worker has done since the last sample.
pub(crate) struct Sample<'a> {
    pub(crate) pool: &'a str,
    pub(crate) sent: i64,
    pub(crate) failed: i64,
    /// The sum over all of these attempts.
    pub(crate) latency_seconds: f64,
    pub(crate) due: i64,
}

/// Counts the due rows of each pool, up to 100,000. That includes those that are paused.
pub(crate) async fn count_due(connection: &mut Connection, pools: &[&str]) -> Result<Vec<i64>> {
    let query = sqlx::query_scalar(
        "SELECT (SELECT coalesce(sum(due), 0)::bigint FROM outboxd.due_by_time(p.pool, 100000))
         FROM unnest($1::text[]) WITH ORDINALITY p (pool, n) ORDER BY p.n",
    );
    Ok(query.bind(pools).fetch_all(connection).await?)
}

/// Stores a worker's samples, which cover the last `seconds`.
pub(crate) async fn record(
    connection: &mut Connection,
    worker: &str,
    seconds: f64,
    samples: &[Sample<'_>],
) -> Result<()> {
    sqlx::query(sql!("activity/record_activity"))
        .persistent(false)
        .bind(worker)
        .bind(seconds)
        .bind(column(samples, |sample| sample.pool))
        .bind(column(samples, |sample| sample.sent))
        .bind(column(samples, |sample| sample.failed))
        .bind(column(samples, |sample| sample.latency_seconds))
        .bind(column(samples, |sample| sample.due))
        .execute(connection)
        .await?;
    Ok(())
}

/// A pool over ten seconds, across the fleet.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct Point {
    pool: String,
    at: DateTime<Utc>,
    sent_per_second: f64,
    failed_per_second: f64,
    /// The mean time from when a dispatch was due until its attempt ended.
    latency_seconds: Option<f64>,
    /// Counted up to 100,000.
    due: i64,
}

/// Returns the database's time, and the points of the last `minutes`.
pub(crate) async fn recent(
    connection: &mut Connection,
    minutes: i32,
) -> Result<(DateTime<Utc>, Vec<Point>)> {
    let now = sqlx::query_scalar("SELECT now()")
        .fetch_one(&mut *connection)
        .await?;
    let points = sqlx::query_as(sql!("activity/list_activity"))
        .bind(minutes)
        .fetch_all(connection)
        .await?;
    Ok((now, points))
}
