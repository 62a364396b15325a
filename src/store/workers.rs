//! The row by which a worker shows that it is alive.

use std::time::Duration;

use chrono::Utc;
use sqlx::types::Json;

use super::stalls::Stall;
use super::{Connection, Result};

/// What a worker tells `status` about itself.
#[derive(Clone)]
pub(crate) struct Presence {
    pub(crate) name: String,
    pub(crate) pools: Vec<String>,
    pub(crate) destinations: Vec<String>,
    /// The digest of its configuration.
    pub(crate) configuration: Vec<u8>,
    /// How long each announcement shows the worker as alive.
    pub(crate) valid_for: Duration,
}

/// Shows the worker as alive, with the stalls that it sees.
pub(crate) async fn announce(
    connection: &mut Connection,
    worker: &Presence,
    stalls: &[Stall],
) -> Result<()> {
    if renew(connection, worker, stalls).await? {
        return Ok(());
    }
    sqlx::query(sql!("workers/add_worker"))
        .bind(&worker.name)
        .bind(worker.valid_for.as_secs_f64())
        .bind(&worker.pools)
        .bind(&worker.destinations)
        .bind(env!("CARGO_PKG_VERSION"))
        .bind(&worker.configuration)
        .execute(&mut *connection)
        .await?;
    renew(connection, worker, stalls).await?;
    Ok(())
}

/// Returns whether the worker had a row.
async fn renew(connection: &mut Connection, worker: &Presence, stalls: &[Stall]) -> Result<bool> {
    let renewed = sqlx::query(sql!("workers/renew_worker"))
        .bind(&worker.name)
        .bind(worker.valid_for.as_secs_f64())
        .bind(Json(stalls))
        .bind(Utc::now())
        .execute(connection)
        .await?;
    Ok(renewed.rows_affected() > 0)
}

/// Stops showing the worker as alive, and frees its shares of `fleet_concurrency`.
pub(crate) async fn remove(connection: &mut Connection, name: &str) -> Result<()> {
    sqlx::query(sql!("workers/remove_worker"))
        .bind(name)
        .execute(connection)
        .await?;
    Ok(())
}
