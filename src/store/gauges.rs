//! The readings that metrics take from the database.

use sqlx::Row;
use sqlx::postgres::PgRow;

use super::{Connection, Result};
use crate::telemetry::gauges::{ConsumerReading, PoolReading, Reading};

/// Reads every gauge. It covers `pools`, and any other pool that has rows.
pub(crate) async fn read(connection: &mut Connection, pools: &[String]) -> Result<Reading> {
    let pools = of_pools(connection, pools).await?;
    let consumers = sqlx::query("SELECT * FROM outboxd.consumer_lags()")
        .try_map(consumer_reading)
        .fetch_all(&mut *connection)
        .await?;
    let database = sqlx::query(sql!("gauges/database_gauges"))
        .fetch_one(connection)
        .await?;
    Ok(Reading {
        pools,
        consumers,
        last_event_id: database.try_get("last_event_id")?,
        ledger_bytes: database.try_get("ledger_bytes")?,
        oldest_snapshot_seconds: database.try_get("oldest_snapshot_seconds")?,
        sees_every_snapshot: database.try_get("sees_every_snapshot")?,
        disabled_destinations: database.try_get("disabled_destinations")?,
    })
}

/// Reads the gauges of `pools`, and of any other pool that has rows. The cost does not grow with
/// the backlog.
pub(crate) async fn of_pools(
    connection: &mut Connection,
    pools: &[String],
) -> Result<Vec<PoolReading>> {
    let query = sqlx::query(sql!("gauges/pool_gauges"))
        .bind(pools)
        .try_map(pool_reading);
    Ok(query.fetch_all(connection).await?)
}

fn pool_reading(row: PgRow) -> sqlx::Result<PoolReading> {
    Ok(PoolReading {
        name: row.try_get("pool")?,
        due: row.try_get("due")?,
        suspended: row.try_get("suspended")?,
        oldest_due_seconds: row.try_get("oldest_due_seconds")?,
        dead: row.try_get("dead")?,
        held: row.try_get("held")?,
        open_breakers: row.try_get("open_breakers")?,
        stalled: row.try_get("stalled")?,
        workers: row.try_get("workers")?,
        is_paused: row.try_get("is_paused")?,
    })
}

fn consumer_reading(row: PgRow) -> sqlx::Result<ConsumerReading> {
    Ok(ConsumerReading {
        name: row.try_get("consumer")?,
        lag_events: row.try_get("lag_events")?,
        lag_seconds: row.try_get("lag_seconds")?,
        stalled_seconds: row.try_get("stalled_seconds")?,
    })
}
