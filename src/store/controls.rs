//! Pausing and resuming, across the fleet. Every claim reads these switches.

use super::{Connection, Result};

/// A pool or a destination.
#[derive(sqlx::FromRow)]
pub(crate) struct Subject {
    pub(crate) is_pool: bool,
    pub(crate) name: String,
}

/// The pools and destinations that are defined or served; with `with_backlog`, also those that only rows name.
pub(crate) async fn subjects(connection: &mut Connection, with_backlog: bool) -> Result<Vec<Subject>> {
    Ok(sqlx::query_as(sql!("list_controllable")).bind(with_backlog).fetch_all(connection).await?)
}

/// Returns whether that changed anything. Resuming a destination also ends its being disabled or throttled.
pub(crate) async fn set_paused(connection: &mut Connection, subject: &Subject, is_paused: bool) -> Result<bool> {
    let sql = match (subject.is_pool, is_paused) {
        (true, true) => sql!("pause_pool"),
        (true, false) => sql!("resume_pool"),
        (false, true) => sql!("pause_destination"),
        (false, false) => sql!("resume_destination"),
    };
    Ok(sqlx::query(sql).bind(&subject.name).execute(connection).await?.rows_affected() > 0)
}
