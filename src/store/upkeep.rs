//! The janitor's statements. Every worker runs them, and no leader is needed.

use std::time::Duration;

use super::{Connection, Result};

/// Fails unless the server answers. It locks nothing, so it is slow only if the server is.
pub(crate) async fn ping(connection: &mut Connection) -> Result<()> {
    sqlx::query("SELECT").execute(connection).await?;
    Ok(())
}

/// What one search for expired leases has found.
#[derive(sqlx::FromRow)]
pub(crate) struct Recovery {
    /// The pool of each row that was taken back.
    pub(crate) pools: Vec<String>,
    /// The time until the next lease of any worker expires, if that is soon.
    pub(crate) next_in_seconds: Option<f64>,
}

/// Takes back up to `max_rows` rows whose lease has expired within `look_back`, or at any time if
/// that is `None`. It looks for the next expiry no further than `look_ahead`.
pub(crate) async fn recover_leases(
    connection: &mut Connection,
    max_rows: i32,
    look_back: Option<Duration>,
    look_ahead: Duration,
) -> Result<Recovery> {
    let query = sqlx::query_as("SELECT * FROM outboxd.recover_leases_within($1, $2, $3)")
        .bind(max_rows)
        .bind(look_back.map(|length| length.as_secs_f64()))
        .bind(look_ahead.as_secs_f64());
    Ok(query.fetch_one(connection).await?)
}

/// Creates the partitions of `dispatch_history` that will soon be needed.
pub(crate) async fn extend_history(connection: &mut Connection) -> Result<()> {
    sqlx::query("SELECT outboxd.extend_history()")
        .execute(connection)
        .await?;
    Ok(())
}

/// Where one step of retention has ended.
#[derive(sqlx::FromRow)]
pub(crate) struct Expiry {
    /// Where the next step starts, or `None` if there is no more to do for now.
    pub(crate) continue_after_id: Option<i64>,
    pub(crate) retention_seconds: f64,
}

/// Removes a bounded part of the history that is past its retention.
pub(crate) async fn expire_history(connection: &mut Connection, after_id: i64) -> Result<Expiry> {
    let query = sqlx::query_as("SELECT * FROM outboxd.expire_history($1)").bind(after_id);
    Ok(query.fetch_one(connection).await?)
}

/// Removes a bounded number of expired idempotency keys. Returns whether there may be more.
pub(crate) async fn expire_idempotency_keys(connection: &mut Connection) -> Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.expire_idempotency_keys()");
    Ok(query.fetch_one(connection).await?)
}
