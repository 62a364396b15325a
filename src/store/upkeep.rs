//! The janitor's statements. Every worker runs them; none needs to lead.

use std::time::Duration;

use super::{Connection, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct Recovery {
    /// The pool of each row that was taken back.
    pub(crate) pools: Vec<String>,
    /// Until the next lease of any worker runs out.
    pub(crate) next_in_seconds: Option<f64>,
}

pub(crate) async fn recover_leases(connection: &mut Connection, max_rows: i32) -> Result<Recovery> {
    Ok(sqlx::query_as("SELECT * FROM outboxd.recover_leases($1)")
        .bind(max_rows)
        .fetch_one(connection)
        .await?)
}

pub(crate) async fn extend_history(connection: &mut Connection) -> Result<()> {
    sqlx::query("SELECT outboxd.extend_history()")
        .execute(connection)
        .await?;
    Ok(())
}

#[derive(sqlx::FromRow)]
pub(crate) struct Expiry {
    /// `None` when there is no more to do for now.
    pub(crate) continue_after_id: Option<i64>,
    pub(crate) retention_seconds: f64,
}

/// One bounded step of retention.
pub(crate) async fn expire_history(connection: &mut Connection, after_id: i64) -> Result<Expiry> {
    Ok(sqlx::query_as("SELECT * FROM outboxd.expire_history($1)")
        .bind(after_id)
        .fetch_one(connection)
        .await?)
}

/// One bounded step. Says whether there may be more.
pub(crate) async fn expire_idempotency_keys(connection: &mut Connection) -> Result<bool> {
    Ok(
        sqlx::query_scalar("SELECT outboxd.expire_idempotency_keys()")
            .fetch_one(connection)
            .await?,
    )
}

/// What a worker tells `status` about itself.
pub(crate) struct Presence {
    pub(crate) name: String,
    pub(crate) pools: Vec<String>,
    pub(crate) destinations: Vec<String>,
}

/// Shows the worker as alive for `valid_for`.
pub(crate) async fn announce_worker(
    connection: &mut Connection,
    worker: &Presence,
    valid_for: Duration,
) -> Result<()> {
    let seconds = valid_for.as_secs_f64();
    let touched = sqlx::query(
        "UPDATE outboxd.workers SET seen_at = now(), alive_until = now() + $2 * interval '1 second'
         WHERE name = $1",
    )
    .bind(&worker.name)
    .bind(seconds)
    .execute(&mut *connection)
    .await?;
    if touched.rows_affected() == 0 {
        let insert = sqlx::query(sql!("upkeep/add_worker"))
            .bind(&worker.name)
            .bind(seconds);
        insert
            .bind(&worker.pools)
            .bind(&worker.destinations)
            .bind(env!("CARGO_PKG_VERSION"))
            .execute(connection)
            .await?;
    }
    Ok(())
}

pub(crate) async fn remove_worker(connection: &mut Connection, name: &str) -> Result<()> {
    sqlx::query(sql!("upkeep/remove_worker"))
        .bind(name)
        .execute(connection)
        .await?;
    Ok(())
}
