//! Pausing and resuming, across the fleet. Every claim reads these switches.

use super::{Connection, Result};

/// A pool or a destination.
#[derive(sqlx::FromRow)]
pub(crate) struct Subject {
    pub(crate) is_pool: bool,
    pub(crate) name: String,
}

/// The pools and destinations that are defined or served; with `with_backlog`, also those that only rows name.
pub(crate) async fn subjects(
    connection: &mut Connection,
    with_backlog: bool,
) -> Result<Vec<Subject>> {
    Ok(sqlx::query_as(sql!("controls/list_controllable"))
        .bind(with_backlog)
        .fetch_all(connection)
        .await?)
}

impl Subject {
    /// A destination's name without its kind.
    pub(crate) fn short_name(&self) -> &str {
        self.name
            .split_once(':')
            .map_or(&self.name, |(_, short)| short)
    }
}

/// Those of this name, in full or in short, and the others.
pub(crate) async fn find(
    connection: &mut Connection,
    name: &str,
    is_pool: Option<bool>,
) -> Result<(Vec<Subject>, Vec<Subject>)> {
    let mut found = (Vec::new(), Vec::new());
    for with_backlog in [false, true] {
        let all = subjects(connection, with_backlog).await?.into_iter();
        let of_kind =
            all.filter(|subject| is_pool.is_none_or(|is_pool| subject.is_pool == is_pool));
        found = of_kind.partition(|subject| subject.name == name || subject.short_name() == name);
        if !found.0.is_empty() {
            break;
        }
    }
    Ok(found)
}

/// Returns whether that changed anything. Resuming a destination also ends its being disabled or throttled.
pub(crate) async fn set_paused(
    connection: &mut Connection,
    subject: &Subject,
    is_paused: bool,
) -> Result<bool> {
    let sql = match (subject.is_pool, is_paused) {
        (true, true) => {
            "INSERT INTO outboxd.paused_pools (pool) VALUES ($1) ON CONFLICT DO NOTHING"
        }
        (true, false) => "DELETE FROM outboxd.paused_pools WHERE pool = $1",
        (false, true) => sql!("controls/pause_destination"),
        (false, false) => sql!("controls/resume_destination"),
    };
    Ok(sqlx::query(sql)
        .bind(&subject.name)
        .execute(connection)
        .await?
        .rows_affected()
        > 0)
}

/// It stays so until the transaction ends.
pub(crate) async fn is_paused(connection: &mut Connection, destination: &str) -> Result<bool> {
    Ok(sqlx::query_scalar(
        "SELECT paused_at IS NOT NULL
         FROM outboxd.destinations
         WHERE destination = $1 FOR UPDATE",
    )
    .bind(destination)
    .fetch_optional(connection)
    .await?
    .unwrap_or(false))
}
