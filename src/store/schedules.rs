//! Schedules, as the scheduler reads and advances them.

use chrono::{DateTime, Utc};

use super::{Connection, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct Row {
    pub(crate) event_type: String,
    /// JSON.
    pub(crate) definition: String,
    pub(crate) since: DateTime<Utc>,
    pub(crate) last_slot: Option<DateTime<Utc>>,
    /// By the database's clock.
    pub(crate) now: DateTime<Utc>,
}

pub(crate) async fn list(connection: &mut Connection) -> Result<Vec<Row>> {
    Ok(sqlx::query_as(sql!("list_schedules")).fetch_all(connection).await?)
}

/// Publishes an event for each slot, unless another worker has, or the schedule has changed.
pub(crate) async fn emit(
    connection: &mut Connection,
    row: &Row,
    slots: &[DateTime<Utc>],
    events: &[String],
) -> Result<()> {
    let query = sqlx::query(sql!("emit_slots")).bind(&row.event_type).bind(&row.definition).bind(slots).bind(events);
    query.execute(connection).await?;
    Ok(())
}
