//! Limits that the whole fleet shares: slots, rates, and the breaks that a destination asks for.

use std::time::Duration;

use super::{Connection, Result, column};
use crate::policy::names::{Destination, PoolName};

/// One pool's use of one destination.
pub(crate) struct UsageReport {
    pub(crate) destination: Destination,
    /// Its `fleet_concurrency`; 0 if it has none.
    pub(crate) limit: usize,
    pub(crate) wanted: usize,
    /// The most that may be in flight until the answer is read.
    pub(crate) holding: usize,
    pub(crate) health: Option<&'static str>,
}

/// The slots granted for each report, good for `valid_for`.
pub(crate) async fn share_slots(
    connection: &mut Connection,
    worker: &str,
    pool: &PoolName,
    valid_for: Duration,
    reports: &[UsageReport],
) -> Result<Vec<usize>> {
    let query =
        sqlx::query_scalar("SELECT * FROM outboxd.share_slots($1, $2, $3, $4, $5, $6, $7, $8)")
            .bind(worker)
            .bind(pool.as_ref())
            .bind(valid_for.as_secs_f64())
            .bind(column(reports, |report| report.destination.as_ref()))
            .bind(column(reports, |report| report.limit as i32))
            .bind(column(reports, |report| report.wanted as i32))
            .bind(column(reports, |report| report.holding as i32))
            .bind(column(reports, |report| report.health));
    Ok(query
        .fetch_all(connection)
        .await?
        .into_iter()
        .map(|granted: i32| granted as usize)
        .collect())
}

/// A stretch of a destination's timeline: `count` attempts, `gap` apart.
pub(crate) struct PermitBatch {
    pub(crate) destination: Destination,
    pub(crate) gap: Duration,
    pub(crate) count: usize,
}

#[derive(sqlx::FromRow)]
pub(crate) struct Reservation {
    #[sqlx(rename = "is_booked")]
    pub(crate) is_reserved: bool,
    /// The end of this stretch, or if it was not booked, of the last one that was.
    pub(crate) ends_in_seconds: f64,
}

/// Books each stretch whose timeline is free within `ahead`.
pub(crate) async fn reserve_permits(
    connection: &mut Connection,
    stretches: &[PermitBatch],
    ahead: Duration,
) -> Result<Vec<Reservation>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.book_rates($1, $2, $3, $4)")
        .bind(column(stretches, |stretch| stretch.destination.as_ref()))
        .bind(column(stretches, |stretch| stretch.gap.as_secs_f64()))
        .bind(column(stretches, |stretch| stretch.count as i32));
    Ok(query
        .bind(ahead.as_secs_f64())
        .fetch_all(connection)
        .await?)
}

/// Gives back turns that were booked and not used.
pub(crate) async fn return_permits(
    connection: &mut Connection,
    unused: &[(Destination, usize)],
) -> Result<()> {
    let query = sqlx::query(sql!("limits/return_permits"))
        .bind(column(unused, |(destination, _)| destination.as_ref()))
        .bind(column(unused, |(_, count)| *count as i32));
    query.execute(connection).await?;
    Ok(())
}

/// Keeps every worker from claiming for these destinations for a while.
pub(crate) async fn throttle(
    connection: &mut Connection,
    breaks: &[(Destination, Duration)],
) -> Result<()> {
    let query = sqlx::query(sql!("limits/throttle_destinations"))
        .bind(column(breaks, |(destination, _)| destination.as_ref()))
        .bind(column(breaks, |(_, length)| length.as_secs_f64()));
    query.execute(connection).await?;
    Ok(())
}
