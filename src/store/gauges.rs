//! The readings that metrics take from the database.

use super::{Connection, Result};
use crate::telemetry::gauges::{ConsumerReading, PoolReading, Reading};

/// Of `pools`, and of any other that has rows.
pub(crate) async fn read(connection: &mut Connection, pools: &[String]) -> Result<Reading> {
    let pools = of_pools(connection, pools).await?;
    let consumers = sqlx::query_as("SELECT * FROM outboxd.consumer_lags()")
        .fetch_all(&mut *connection)
        .await?;
    let consumer = |(name, lag_events, lag_seconds, stalled_seconds)| ConsumerReading {
        name,
        lag_events,
        lag_seconds,
        stalled_seconds,
    };
    let (
        last_event_id,
        ledger_bytes,
        oldest_snapshot_seconds,
        sees_every_snapshot,
        disabled_destinations,
    ) = sqlx::query_as(sql!("gauges/database_gauges"))
        .fetch_one(connection)
        .await?;
    Ok(Reading {
        pools,
        consumers: consumers.into_iter().map(consumer).collect(),
        last_event_id,
        ledger_bytes,
        oldest_snapshot_seconds,
        sees_every_snapshot,
        disabled_destinations,
    })
}

/// Their cost does not grow with the backlog.
pub(crate) async fn of_pools(
    connection: &mut Connection,
    pools: &[String],
) -> Result<Vec<PoolReading>> {
    let rows = sqlx::query_as("SELECT * FROM outboxd.pool_gauges($1)")
        .bind(pools)
        .fetch_all(connection)
        .await?;
    let pool = |(
        name,
        due,
        suspended,
        oldest_due_seconds,
        dead,
        held,
        open_breakers,
        workers,
        is_paused,
    )| {
        PoolReading {
            name,
            due,
            suspended,
            oldest_due_seconds,
            dead,
            held,
            open_breakers,
            workers,
            is_paused,
        }
    };
    Ok(rows.into_iter().map(pool).collect())
}
