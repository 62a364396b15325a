//! Schedules, as the scheduler reads and advances them.

use chrono::{DateTime, Utc};

use super::{Connection, Result};
use crate::policy::schedule::Schedule;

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

impl Row {
    pub(crate) fn schedule(&self) -> serde_json::Result<Schedule> {
        serde_json::from_str(&self.definition)
    }
}

pub(crate) async fn list(connection: &mut Connection) -> Result<Vec<Row>> {
    Ok(sqlx::query_as(sql!("schedules/list_schedules"))
        .fetch_all(connection)
        .await?)
}

/// Moves a schedule from one slot to a later one, and publishes `events`, a JSON array. Says whether it did: not if
/// another worker was first, or the schedule has changed.
pub(crate) async fn emit(
    connection: &mut Connection,
    row: &Row,
    (from, to): (Option<DateTime<Utc>>, Option<DateTime<Utc>>),
    events: &str,
) -> Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.emit_slots($1, $2, $3, $4, $5)")
        .bind(&row.event_type)
        .bind(&row.definition)
        .bind(from)
        .bind(to);
    Ok(query.bind(events).fetch_one(connection).await?)
}
