//! Limits that the whole fleet shares: slots, rates, and the breaks that a destination asks for.

use std::time::Duration;

use super::{Connection, Result, column};
use crate::policy::health::Condition;
use crate::policy::names::{Destination, PoolName};
use crate::policy::pool::UsageReport;

/// Returns the number of slots that is granted for each report. The grants last for `valid_for`.
pub(crate) async fn share_slots(
    connection: &mut Connection,
    worker: &str,
    pool: &PoolName,
    valid_for: Duration,
    reports: &[UsageReport],
) -> Result<Vec<usize>> {
    let granted: Vec<i32> =
        sqlx::query_scalar("SELECT * FROM outboxd.share_slots($1, $2, $3, $4, $5, $6, $7, $8)")
            .bind(worker)
            .bind(pool.as_ref())
            .bind(valid_for.as_secs_f64())
            .bind(column(reports, |report| report.destination.as_ref()))
            .bind(column(reports, |report| report.limit as i32))
            .bind(column(reports, |report| report.wanted as i32))
            .bind(column(reports, |report| report.holding as i32))
            .bind(column(reports, |report| {
                report.condition.map(Condition::as_str)
            }))
            .fetch_all(connection)
            .await?;
    Ok(granted.into_iter().map(|slots| slots as usize).collect())
}

/// Consecutive permits of a destination's rate: `count` attempts may start, `gap` apart.
pub(crate) struct PermitBatch {
    pub(crate) destination: Destination,
    pub(crate) gap: Duration,
    pub(crate) count: usize,
}

/// The database's answer for one batch of permits.
#[derive(sqlx::FromRow)]
pub(crate) struct Reservation {
    #[sqlx(rename = "is_booked")]
    pub(crate) is_reserved: bool,
    /// The time until this batch ends. If the batch was not reserved, it is the time until the
    /// destination's last reserved batch ends.
    pub(crate) ends_in_seconds: f64,
}

/// Reserves each batch whose destination has a free permit within `ahead` from now.
pub(crate) async fn reserve_permits(
    connection: &mut Connection,
    batches: &[PermitBatch],
    ahead: Duration,
) -> Result<Vec<Reservation>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.book_rates($1, $2, $3, $4)")
        .bind(column(batches, |batch| batch.destination.as_ref()))
        .bind(column(batches, |batch| batch.gap.as_secs_f64()))
        .bind(column(batches, |batch| batch.count as i32))
        .bind(ahead.as_secs_f64());
    Ok(query.fetch_all(connection).await?)
}

/// Returns permits that were reserved and not used, given as a count for each destination.
pub(crate) async fn return_permits(
    connection: &mut Connection,
    unused: &[(Destination, usize)],
) -> Result<()> {
    sqlx::query(sql!("limits/return_permits"))
        .bind(column(unused, |(destination, _)| destination.as_ref()))
        .bind(column(unused, |(_, count)| *count as i32))
        .execute(connection)
        .await?;
    Ok(())
}

/// Keeps every worker from claiming for each of these destinations, for the length of its break.
pub(crate) async fn throttle(
    connection: &mut Connection,
    breaks: &[(Destination, Duration)],
) -> Result<()> {
    sqlx::query(sql!("limits/throttle_destinations"))
        .bind(column(breaks, |(destination, _)| destination.as_ref()))
        .bind(column(breaks, |(_, length)| length.as_secs_f64()))
        .execute(connection)
        .await?;
    Ok(())
}
