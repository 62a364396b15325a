//! Replays. A subscription has at most one that is unfinished.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Id, Result};

/// The events that a replay covers. Both ids are included, and `until` is not.
pub(crate) struct Window {
    pub(crate) from_id: Option<i64>,
    pub(crate) to_id: Option<i64>,
    pub(crate) since: Option<DateTime<Utc>>,
    pub(crate) until: Option<DateTime<Utc>>,
    /// Only events that have no dispatch of this subscription.
    pub(crate) only_missing: bool,
}

/// A row of `replays`.
#[derive(Clone, Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct Replay {
    #[serde(skip)]
    subscription_id: i64,
    // How the replay was asked for: a command's flags, or "through the API".
    #[serde(skip)]
    #[sqlx(rename = "request")]
    pub(crate) description: String,
    // The replay covers the events above `after_id`, up to and including `through_id`. Those up to
    // `reached_id` are done.
    pub(crate) after_id: Id,
    pub(crate) through_id: Id,
    since: Option<DateTime<Utc>>,
    until: Option<DateTime<Utc>>,
    only_missing: bool,
    pub(crate) reached_id: Id,
    pub(crate) queued: i64,
    #[serde(skip)]
    pub(crate) is_for_workers: bool,
}

impl Replay {
    pub(crate) fn is_finished(&self) -> bool {
        self.reached_id >= self.through_id
    }
}

/// Checks a request and works out its range of ids. The replay is not stored.
pub(crate) async fn plan(
    connection: &mut Connection,
    subscription: &str,
    description: &str,
    window: &Window,
) -> Result<Replay> {
    let sql = "SELECT * FROM outboxd.plan_replay($1, $2, $3, $4, $5, $6, $7)";
    Ok(sqlx::query_as(sql)
        .bind(subscription)
        .bind(description)
        .bind(window.from_id)
        .bind(window.to_id)
        .bind(window.since)
        .bind(window.until)
        .bind(window.only_missing)
        .fetch_one(connection)
        .await?)
}

/// Stores a planned replay. `None` if its subscription already has one that is unfinished.
pub(crate) async fn insert(connection: &mut Connection, replay: &Replay) -> Result<Option<Replay>> {
    query_with_columns(connection, sql!("replays/insert_replay"), replay).await
}

/// Takes a step of a dry run, which needs nothing stored.
pub(crate) async fn count(connection: &mut Connection, replay: &Replay) -> Result<Option<Replay>> {
    query_with_columns(connection, sql!("replays/count_replay"), replay).await
}

/// Runs a statement whose arguments are the replay's columns, in the order of the table.
async fn query_with_columns(
    connection: &mut Connection,
    sql: &'static str,
    replay: &Replay,
) -> Result<Option<Replay>> {
    Ok(sqlx::query_as(sql)
        .bind(replay.subscription_id)
        .bind(&replay.description)
        .bind(replay.after_id)
        .bind(replay.through_id)
        .bind(replay.since)
        .bind(replay.until)
        .bind(replay.only_missing)
        .bind(replay.reached_id)
        .bind(replay.queued)
        .bind(replay.is_for_workers)
        .fetch_optional(connection)
        .await?)
}

/// Takes a step of a stored replay. `None` if someone else has finished or cancelled it.
pub(crate) async fn advance(
    connection: &mut Connection,
    replay: &Replay,
) -> Result<Option<Replay>> {
    Ok(sqlx::query_as("SELECT * FROM outboxd.advance_replay($1)")
        .bind(replay.subscription_id)
        .fetch_optional(connection)
        .await?)
}

/// Takes a step of some replay that is left to workers, and says whether that got it further.
pub(crate) async fn advance_any(connection: &mut Connection) -> Result<bool> {
    let has_advanced = sqlx::query_scalar(sql!("replays/advance_any_replay"))
        .fetch_optional(connection)
        .await?;
    Ok(has_advanced.unwrap_or(false))
}

/// A subscription's stored replay, which may be finished.
pub(crate) async fn latest(
    connection: &mut Connection,
    subscription: &str,
) -> Result<Option<Replay>> {
    let sql = "SELECT r.*
               FROM outboxd.replays r JOIN outboxd.subscriptions s ON s.id = r.subscription_id
               WHERE s.name = $1";
    Ok(sqlx::query_as(sql)
        .bind(subscription)
        .fetch_optional(connection)
        .await?)
}

/// Deletes a subscription's stored replay, and says whether there was one.
pub(crate) async fn delete(connection: &mut Connection, subscription: &str) -> Result<bool> {
    let sql = "DELETE FROM outboxd.replays r
               USING outboxd.subscriptions s
               WHERE s.id = r.subscription_id AND s.name = $1";
    let outcome = sqlx::query(sql)
        .bind(subscription)
        .execute(connection)
        .await?;
    Ok(outcome.rows_affected() > 0)
}
