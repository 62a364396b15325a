//! Dispatches, as an operator sees and changes them.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::postgres::PgArguments;
use sqlx::query::QueryAs;
use sqlx::{Connection as _, Postgres};

use super::{Connection, Id, Json, Result, upkeep};

/// Every field that is set must match.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) ids: Option<Vec<i64>>,
    pub(crate) event_ids: Option<Vec<i64>>,
    pub(crate) statuses: Option<Vec<String>>,
    pub(crate) pool: Option<String>,
    /// With or without its kind: `billing` or `webhook:billing`.
    pub(crate) destination: Option<String>,
    pub(crate) tenant: Option<String>,
    /// As dead letters are grouped.
    pub(crate) cause: Option<String>,
    /// These are only for acting: what replays queued for this subscription, at most so many rows after an id, and
    /// only what goes to the tenant's own endpoints.
    pub(crate) replayed_to: Option<String>,
    pub(crate) stretch: Option<(i64, i64)>,
    pub(crate) is_to_own_endpoints: bool,
}

pub(crate) const STATUSES: [&str; 6] =
    ["queued", "processing", "sent", "dead", "held", "cancelled"];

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
    pub(crate) status: String,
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

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct FailedAttempt {
    pub(crate) attempt: i32,
    pub(crate) worker: String,
    pub(crate) failed_at: DateTime<Utc>,
    pub(crate) error: String,
}

/// A statement whose `$1` to `$7` are the filter. It is planned for each call's values, as a plan for
/// any filter would serve none.
fn filtered<'q, T>(sql: &'static str, filter: &'q Filter) -> QueryAs<'q, Postgres, T, PgArguments>
where
    T: for<'r> sqlx::FromRow<'r, sqlx::postgres::PgRow>,
{
    let query = sqlx::query_as(sql)
        .persistent(false)
        .bind(&filter.ids)
        .bind(&filter.event_ids)
        .bind(&filter.statuses);
    query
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

/// The subscription, destination, pool, status and ordering key of a dispatch.
type Route = (Option<String>, String, String, String, Option<String>);

/// The connection is an application's, and so is the error.
pub(crate) async fn routes(connection: &mut Connection, event_id: i64) -> sqlx::Result<Vec<Route>> {
    sqlx::query_as(sql!("dispatches/list_routes"))
        .bind(event_id)
        .fetch_all(connection)
        .await
}

pub(crate) async fn failed_attempts(
    connection: &mut Connection,
    id: Id,
) -> Result<Vec<FailedAttempt>> {
    Ok(sqlx::query_as(
        "SELECT attempt, worker, failed_at, error
         FROM outboxd.dispatch_attempts
         WHERE dispatch_id = $1 ORDER BY claimed_at",
    )
    .bind(id)
    .fetch_all(connection)
    .await?)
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

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Retry,
    Cancel,
}

pub(crate) enum Acted {
    /// How many, and the last of them.
    On(i64, Option<Id>),
    /// These of the filter's ids are not `queued`, `dead` or `held`, so nothing was changed.
    Refused(Vec<i64>),
}

/// Retries or cancels the matching rows that no worker holds. Named ids are changed all or none.
pub(crate) async fn act(
    connection: &mut Connection,
    action: Action,
    filter: &Filter,
) -> Result<Acted> {
    let sql = match action {
        Action::Retry => concat!(
            sql!("dispatches/choose_dispatches"),
            sql!("dispatches/retry_dispatches"),
            sql!("dispatches/count_chosen")
        ),
        Action::Cancel => {
            upkeep::extend_history(connection).await?;
            concat!(
                sql!("dispatches/choose_dispatches"),
                sql!("dispatches/cancel_dispatches"),
                sql!("dispatches/count_chosen")
            )
        }
    };
    let mut transaction = connection.begin().await?;
    let (after, limit) = filter.stretch.unwrap_or((0, i64::MAX));
    let query = filtered(sql, filter)
        .bind(&filter.replayed_to)
        .bind(matches!(action, Action::Retry))
        .bind(after)
        .bind(limit)
        .bind(filter.is_to_own_endpoints);
    let (count, last_id, missed): (i64, Option<Id>, Vec<i64>) =
        query.fetch_one(&mut *transaction).await?;
    if !missed.is_empty() {
        transaction.rollback().await?;
        return Ok(Acted::Refused(missed));
    }
    transaction.commit().await?;
    Ok(Acted::On(count, last_id))
}
