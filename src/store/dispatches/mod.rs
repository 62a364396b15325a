//! Dispatches, as an operator sees and changes them.

mod change;

use std::collections::HashMap;

pub(crate) use change::{Action, Outcome, Selection, change};
use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::Postgres;
use sqlx::postgres::PgArguments;
use sqlx::query::QueryAs;

use super::{Connection, Id, Json, Result};

/// A dispatch's status as the view `outbox_dispatches` has it, where a blocked row is `Queued`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub(crate) enum Status {
    Queued,
    Processing,
    Sent,
    Dead,
    Held,
    Cancelled,
}

impl Status {
    /// Every status, with its name.
    pub(crate) fn choices() -> [(&'static str, Self); 6] {
        let all = [
            Self::Queued,
            Self::Processing,
            Self::Sent,
            Self::Dead,
            Self::Held,
            Self::Cancelled,
        ];
        all.map(|status| (status.name(), status))
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Processing => "processing",
            Self::Sent => "sent",
            Self::Dead => "dead",
            Self::Held => "held",
            Self::Cancelled => "cancelled",
        }
    }

    /// Whether an operator can retry or cancel a dispatch that has this status.
    pub(crate) fn is_changeable(self) -> bool {
        matches!(self, Self::Queued | Self::Dead | Self::Held)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(self.name())
    }
}

/// Every field that is set must match.
#[derive(Default, PartialEq)]
pub(crate) struct Filter {
    pub(crate) ids: Option<Vec<i64>>,
    pub(crate) event_ids: Option<Vec<i64>>,
    pub(crate) statuses: Option<Vec<Status>>,
    pub(crate) pool: Option<String>,
    /// With or without its kind: `billing` or `webhook:billing`.
    pub(crate) destination: Option<String>,
    pub(crate) tenant: Option<String>,
    /// The cause of the last error, in the words by which dead letters are grouped.
    pub(crate) cause: Option<String>,
}

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Dispatch)]
pub(crate) struct Row {
    pub(crate) id: Id,
    pub(crate) uid: uuid::Uuid,
    pub(crate) event_id: Id,
    pub(crate) event_type: Option<String>,
    /// Of the publisher's trace.
    pub(crate) trace_id: Option<String>,
    pub(crate) tenant_id: Option<String>,
    pub(crate) subscription: Option<String>,
    pub(crate) dispatch_type: String,
    pub(crate) target: Json,
    pub(crate) destination: String,
    pub(crate) pool: String,
    #[schema(value_type = String)]
    pub(crate) status: Status,
    pub(crate) attempts: i32,
    pub(crate) max_attempts: i32,
    pub(crate) ordering_key: Option<String>,
    /// It waits behind an earlier row of its ordering key.
    pub(crate) blocked: bool,
    pub(crate) created_at: DateTime<Utc>,
    pub(crate) next_attempt_at: DateTime<Utc>,
    pub(crate) finished_at: Option<DateTime<Utc>>,
    pub(crate) locked_by: Option<String>,
    pub(crate) locked_at: Option<DateTime<Utc>>,
    pub(crate) last_error: Option<String>,
    pub(crate) result: Option<Json>,
    /// Of a flow's step.
    pub(crate) run_id: Option<Id>,
    pub(crate) step: Option<String>,
}

impl Row {
    pub(crate) fn is_webhook(&self) -> bool {
        self.dispatch_type == "webhook_delivery"
    }

    /// Whether this is the dispatch that starts a run. The run gets this dispatch's id.
    pub(crate) fn is_start_of_run(&self) -> bool {
        self.dispatch_type == "flow_run" && self.run_id.is_none()
    }

    /// Whether this only wakes a run that has started, as a timer does. It delivers nothing.
    pub(crate) fn is_signal_to_run(&self) -> bool {
        self.dispatch_type == "flow_run" && self.run_id.is_some()
    }
}

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct FailedAttempt {
    pub(crate) attempt: i32,
    pub(crate) worker: String,
    pub(crate) failed_at: DateTime<Utc>,
    pub(crate) error: String,
}

/// Binds the filter to a statement's `$1` to `$7`. The statement is planned anew for each call's
/// values, because a plan that had to suit every filter would be slow for all of them.
fn filtered<'q, T>(sql: &'static str, filter: &'q Filter) -> QueryAs<'q, Postgres, T, PgArguments>
where
    T: for<'r> sqlx::FromRow<'r, sqlx::postgres::PgRow>,
{
    let statuses: Option<Vec<&str>> = filter
        .statuses
        .as_ref()
        .map(|statuses| statuses.iter().copied().map(Status::name).collect());
    sqlx::query_as(sql)
        .persistent(false)
        .bind(&filter.ids)
        .bind(&filter.event_ids)
        .bind(statuses)
        .bind(&filter.pool)
        .bind(&filter.destination)
        .bind(&filter.tenant)
        .bind(&filter.cause)
}

/// Newest first, starting below `before`.
pub(crate) async fn list(
    connection: &mut Connection,
    filter: &Filter,
    before: Option<i64>,
    limit: i64,
) -> Result<Vec<Row>> {
    Ok(filtered(sql!("dispatches/list_dispatches"), filter)
        .bind(before)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// With a `tenant`, finds the dispatch only if it is that tenant's.
pub(crate) async fn get(
    connection: &mut Connection,
    id: i64,
    tenant: Option<&str>,
) -> Result<Option<Row>> {
    let filter = Filter {
        ids: Some(vec![id]),
        tenant: tenant.map(str::to_owned),
        ..Filter::default()
    };
    Ok(list(connection, &filter, None, 1).await?.pop())
}

/// The dispatches of each of these events, oldest first.
pub(crate) async fn of_events(
    connection: &mut Connection,
    event_ids: Vec<i64>,
) -> Result<HashMap<Id, Vec<Row>>> {
    let mut by_event: HashMap<Id, Vec<Row>> = HashMap::new();
    if event_ids.is_empty() {
        return Ok(by_event);
    }
    let filter = Filter {
        event_ids: Some(event_ids),
        ..Filter::default()
    };
    let newest_first = list(connection, &filter, None, i64::MAX).await?;
    for row in newest_first.into_iter().rev() {
        by_event.entry(row.event_id).or_default().push(row);
    }
    Ok(by_event)
}

/// Where one dispatch of an event goes.
#[derive(sqlx::FromRow)]
pub(crate) struct Route {
    pub(crate) subscription: Option<String>,
    pub(crate) destination: String,
    pub(crate) pool: String,
    pub(crate) status: String,
    pub(crate) ordering_key: Option<String>,
}

/// This runs on an application's own connection, so it returns the driver's error unchanged.
pub(crate) async fn list_routes(
    connection: &mut Connection,
    event_id: i64,
) -> sqlx::Result<Vec<Route>> {
    sqlx::query_as(sql!("dispatches/list_routes"))
        .bind(event_id)
        .fetch_all(connection)
        .await
}

/// Oldest first.
pub(crate) async fn failed_attempts(
    connection: &mut Connection,
    id: Id,
) -> Result<Vec<FailedAttempt>> {
    let sql = "SELECT attempt, worker, failed_at, error
               FROM outboxd.dispatch_attempts
               WHERE dispatch_id = $1
               ORDER BY claimed_at";
    Ok(sqlx::query_as(sql).bind(id).fetch_all(connection).await?)
}

/// Dead or held dispatches that have a destination and a cause in common.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct DeadLetters {
    status: String,
    destination: String,
    cause: String,
    count: i64,
    /// How many are steps of runs, which are retried with their run.
    of_runs: i64,
    latest_id: Id,
}

/// The 200 largest groups.
pub(crate) async fn dead_letters(
    connection: &mut Connection,
    tenant: Option<&str>,
) -> Result<Vec<DeadLetters>> {
    Ok(sqlx::query_as(sql!("dispatches/list_dead_letters"))
        .persistent(false)
        .bind(tenant)
        .fetch_all(connection)
        .await?)
}
