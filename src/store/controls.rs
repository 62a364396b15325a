//! Pausing and resuming, across the fleet. Every claim reads these switches.

use super::{Connection, Result};

/// What may be missing from the front of a destination's name, as an operator gives it.
const PREFIXES: [&str; 5] = ["", "connector:", "flow:", "task:", "webhook:"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub(crate) enum Kind {
    Pool,
    Destination,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pool => "pool",
            Self::Destination => "destination",
        }
    }
}

/// A pool or a destination.
#[derive(Debug, sqlx::FromRow)]
pub(crate) struct Pausable {
    pub(crate) kind: Kind,
    pub(crate) name: String,
}

impl Pausable {
    /// `billing`, for the destination `webhook:billing`.
    pub(crate) fn short_name(&self) -> &str {
        match self.name.split_once(':') {
            Some((_, short_name)) => short_name,
            None => &self.name,
        }
    }

    /// Whether `name` is its name, in full or in short.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name == name || self.short_name() == name
    }
}

/// Where `list_near` looks for names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    /// In the definitions, the switches and the live workers.
    Defined,
    /// In the queue as well.
    DefinedOrQueued,
}

/// Every pool, and a few destinations. Among those are all that have this name, in full or in short.
pub(crate) async fn list_near(
    connection: &mut Connection,
    name: &str,
    search: Search,
) -> Result<Vec<Pausable>> {
    let full_names = PREFIXES.map(|prefix| format!("{prefix}{name}"));
    list_from(connection, &full_names, 1, search).await
}

/// Every pool, and the first `limit` destinations or more.
pub(crate) async fn list(connection: &mut Connection, limit: i64) -> Result<Vec<Pausable>> {
    list_from(connection, &[String::new()], limit, Search::DefinedOrQueued).await
}

async fn list_from(
    connection: &mut Connection,
    first_names: &[String],
    limit: i64,
    search: Search,
) -> Result<Vec<Pausable>> {
    Ok(sqlx::query_as(sql!("controls/list_pausable"))
        .bind(first_names)
        .bind(limit)
        .bind(search == Search::DefinedOrQueued)
        .fetch_all(connection)
        .await?)
}

/// Returns whether that changed anything.
pub(crate) async fn pause(connection: &mut Connection, target: &Pausable) -> Result<bool> {
    let sql = match target.kind {
        Kind::Pool => "INSERT INTO outboxd.paused_pools (pool) VALUES ($1) ON CONFLICT DO NOTHING",
        Kind::Destination => sql!("controls/pause_destination"),
    };
    switch(connection, sql, target).await
}

/// Returns whether that changed anything. A destination also stops being disabled or throttled.
pub(crate) async fn resume(connection: &mut Connection, target: &Pausable) -> Result<bool> {
    let sql = match target.kind {
        Kind::Pool => "DELETE FROM outboxd.paused_pools WHERE pool = $1",
        Kind::Destination => sql!("controls/resume_destination"),
    };
    switch(connection, sql, target).await
}

async fn switch(connection: &mut Connection, sql: &'static str, target: &Pausable) -> Result<bool> {
    let outcome = sqlx::query(sql)
        .bind(&target.name)
        .execute(connection)
        .await?;
    Ok(outcome.rows_affected() > 0)
}

/// Locks the destination's row, if it has one, so that the answer holds until the transaction ends.
pub(crate) async fn is_paused(connection: &mut Connection, destination: &str) -> Result<bool> {
    let sql =
        "SELECT paused_at IS NOT NULL FROM outboxd.destinations WHERE destination = $1 FOR UPDATE";
    let is_paused = sqlx::query_scalar(sql)
        .bind(destination)
        .fetch_optional(connection)
        .await?;
    Ok(is_paused.unwrap_or(false))
}
