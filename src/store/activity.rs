//! What pools have done lately, for charts.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Result, column};

/// One worker's, since its last.
pub(crate) struct Sample<'a> {
    pub(crate) pool: &'a str,
    pub(crate) sent: i64,
    pub(crate) failed: i64,
    pub(crate) latency_seconds: f64,
}

pub(crate) async fn record(
    connection: &mut Connection,
    worker: &str,
    seconds: f64,
    samples: &[Sample<'_>],
) -> Result<()> {
    let query = sqlx::query(sql!("activity/record_activity"))
        .persistent(false)
        .bind(worker)
        .bind(seconds)
        .bind(column(samples, |row| row.pool));
    let query = query
        .bind(column(samples, |row| row.sent))
        .bind(column(samples, |row| row.failed));
    query
        .bind(column(samples, |row| row.latency_seconds))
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

pub(crate) async fn recent(
    connection: &mut Connection,
    minutes: i32,
) -> Result<(DateTime<Utc>, Vec<Point>)> {
    let now = sqlx::query_scalar("SELECT now()")
        .fetch_one(&mut *connection)
        .await?;
    Ok((
        now,
        sqlx::query_as(sql!("activity/list_activity"))
            .bind(minutes)
            .fetch_all(connection)
            .await?,
    ))
}
