//! Appending JSON to the ledger. The statements that publish typed arguments are in the crate
//! `outboxd-client`.

pub(crate) use outboxd_client::internal::Arguments;
use outboxd_client::internal::call_publish_many;
use serde_json::value::RawValue;

use super::{Connection, Error, Id, Result};

/// Publishes a JSON array of events.
pub(crate) async fn publish_many(connection: &mut Connection, events: &str) -> Result<Vec<Id>> {
    let event_ids = call_publish_many(connection, events).await?;
    Ok(event_ids.into_iter().map(Id).collect())
}

/// Publishes a JSON array of outboxd's own events. Declared schemas and the rules of the `ledger`
/// settings do not apply to those.
pub(crate) async fn publish_own(connection: &mut Connection, events: &str) -> Result<Vec<Id>> {
    let events: &RawValue =
        serde_json::from_str(events).map_err(|error| Error::Driver(error.to_string()))?;
    let event_ids = sqlx::query_scalar("SELECT * FROM outboxd.publish_own($1)")
        .bind(sqlx::types::Json(events))
        .fetch_all(connection)
        .await?;
    Ok(event_ids)
}

/// Until the transaction ends, no statement waits long for a lock, and the server closes the
/// connection if the transaction is left idle.
pub(crate) async fn wait_for_no_lock(connection: &mut Connection) -> Result<()> {
    sqlx::query(
        "SELECT set_config('lock_timeout', '20ms', true), \
                set_config('idle_in_transaction_session_timeout', '10s', true)",
    )
    .execute(connection)
    .await?;
    Ok(())
}

/// Lets the transaction be idle for as long as the database allows, since a pipe may be slow.
pub(crate) async fn wait_for_slow_input(connection: &mut Connection) -> Result<()> {
    let statement = sqlx::query("SET LOCAL idle_in_transaction_session_timeout TO DEFAULT");
    statement.execute(connection).await?;
    Ok(())
}

/// Fails if `jsonb` cannot hold this JSON.
pub(crate) async fn check_json(connection: &mut Connection, json: &str) -> Result<()> {
    sqlx::query("SELECT jsonb_typeof($1::text::jsonb)")
        .bind(json)
        .execute(connection)
        .await?;
    Ok(())
}
