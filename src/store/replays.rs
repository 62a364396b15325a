//! Replays. A subscription has at most one that is unfinished.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Id, Result};

/// Both ids are included; `until` is not.
#[derive(Default)]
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
    #[serde(skip)]
    pub(crate) request: String,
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

    /// Runs a statement whose arguments are its columns.
    async fn pass_to(
        &self,
        connection: &mut Connection,
        sql: &'static str,
    ) -> Result<Option<Self>> {
        let query = sqlx::query_as(sql)
            .bind(self.subscription_id)
            .bind(&self.request)
            .bind(self.after_id)
            .bind(self.through_id);
        let query = query
            .bind(self.since)
            .bind(self.until)
            .bind(self.only_missing)
            .bind(self.reached_id)
            .bind(self.queued)
            .bind(self.is_for_workers);
        Ok(query.fetch_optional(connection).await?)
    }

    /// `None` if its subscription already has one that is unfinished.
    pub(crate) async fn store(&self, connection: &mut Connection) -> Result<Option<Self>> {
        self.pass_to(connection, sql!("replays/store_replay")).await
    }

    /// A step of a dry run, which needs nothing stored.
    pub(crate) async fn count(&self, connection: &mut Connection) -> Result<Option<Self>> {
        self.pass_to(connection, sql!("replays/count_replay")).await
    }

    /// `None` if someone else has finished or cancelled it.
    pub(crate) async fn advance(&self, connection: &mut Connection) -> Result<Option<Self>> {
        Ok(sqlx::query_as("SELECT * FROM outboxd.advance_replay($1)")
            .bind(self.subscription_id)
            .fetch_optional(connection)
            .await?)
    }
}

pub(crate) async fn plan(
    connection: &mut Connection,
    subscription: &str,
    request: &str,
    window: &Window,
) -> Result<Replay> {
    let query = sqlx::query_as("SELECT * FROM outboxd.plan_replay($1, $2, $3, $4, $5, $6, $7)")
        .bind(subscription)
        .bind(request)
        .bind(window.from_id)
        .bind(window.to_id);
    Ok(query
        .bind(window.since)
        .bind(window.until)
        .bind(window.only_missing)
        .fetch_one(connection)
        .await?)
}

pub(crate) async fn unfinished(
    connection: &mut Connection,
    subscription: &str,
) -> Result<Option<Replay>> {
    Ok(sqlx::query_as(
        "SELECT r.*
         FROM outboxd.replays r JOIN outboxd.subscriptions s ON s.id = r.subscription_id
         WHERE s.name = $1",
    )
    .bind(subscription)
    .fetch_optional(connection)
    .await?)
}

/// Forgets the unfinished replay, and says whether there was one.
pub(crate) async fn forget(connection: &mut Connection, subscription: &str) -> Result<bool> {
    Ok(sqlx::query(
        "DELETE
         FROM outboxd.replays r USING outboxd.subscriptions s
         WHERE s.id = r.subscription_id AND s.name = $1",
    )
    .bind(subscription)
    .execute(connection)
    .await?
    .rows_affected()
        > 0)
}

/// Takes a step of some replay that is left to workers, and says whether that got it further.
pub(crate) async fn advance_any(connection: &mut Connection) -> Result<bool> {
    Ok(sqlx::query_scalar(sql!("replays/advance_any_replay"))
        .fetch_optional(connection)
        .await?
        .unwrap_or(false))
}
