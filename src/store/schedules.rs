//! Schedules, as the scheduler reads and advances them.

use chrono::{DateTime, Utc};

use super::{Connection, Result};
use crate::policy::schedule::Schedule;

/// The schedule of one event type.
#[derive(sqlx::FromRow)]
pub(crate) struct Row {
    pub(crate) event_type: String,
    /// The [`Schedule`], as JSON text.
    pub(crate) definition: String,
    pub(crate) since: DateTime<Utc>,
    /// The last slot whose event was published.
    pub(crate) last_slot: Option<DateTime<Utc>>,
    /// When the row was read, by the database's clock.
    pub(crate) now: DateTime<Utc>,
}

impl Row {
    pub(crate) fn schedule(&self) -> serde_json::Result<Schedule> {
        serde_json::from_str(&self.definition)
    }
}

pub(crate) async fn list(connection: &mut Connection) -> Result<Vec<Row>> {
    let query = sqlx::query_as(sql!("schedules/list_schedules"));
    Ok(query.fetch_all(connection).await?)
}

/// Moves a schedule's last slot from `from` to `to`, and publishes `events`, a JSON array. Returns
/// `false`, having done nothing, if another worker was first or the schedule has changed.
pub(crate) async fn emit(
    connection: &mut Connection,
    row: &Row,
    from: Option<DateTime<Utc>>,
    to: Option<DateTime<Utc>>,
    events: &str,
) -> Result<bool> {
    let query = sqlx::query_scalar("SELECT outboxd.emit_slots($1, $2, $3, $4, $5)")
        .bind(&row.event_type)
        .bind(&row.definition)
        .bind(from)
        .bind(to)
        .bind(events);
    Ok(query.fetch_one(connection).await?)
}
