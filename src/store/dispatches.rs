//! Dispatches, as an operator sees and changes them.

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
}

#[derive(Serialize, sqlx::FromRow)]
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

#[derive(Serialize, sqlx::FromRow)]
pub(crate) struct FailedAttempt {
    pub(crate) attempt: i32,
    pub(crate) worker: String,
    pub(crate) failed_at: DateTime<Utc>,
    pub(crate) error: String,
}

/// A statement whose `$1` to `$6` are the filter. It is planned for each call's values, as a plan for
/// any filter would serve none.
fn filtered<'q, T>(sql: &'static str, filter: &'q Filter) -> QueryAs<'q, Postgres, T, PgArguments>
where
    T: for<'r> sqlx::FromRow<'r, sqlx::postgres::PgRow>,
{
    let query = sqlx::query_as(sql).persistent(false).bind(&filter.ids).bind(&filter.event_ids).bind(&filter.statuses);
    query.bind(&filter.pool).bind(&filter.destination).bind(&filter.tenant)
}

/// Newest first, starting below `before`.
pub(crate) async fn list(
    connection: &mut Connection,
    filter: &Filter,
    before: Option<i64>,
    limit: i64,
) -> Result<Vec<Row>> {
    Ok(filtered(sql!("list_dispatches"), filter).bind(before).bind(limit).fetch_all(connection).await?)
}

/// The subscription, destination, pool, status and ordering key of a dispatch.
type Route = (Option<String>, String, String, String, Option<String>);

/// The connection is an application's, and so is the error.
pub(crate) async fn routes(connection: &mut Connection, event_id: i64) -> sqlx::Result<Vec<Route>> {
    sqlx::query_as(sql!("list_routes")).bind(event_id).fetch_all(connection).await
}

pub(crate) async fn failed_attempts(connection: &mut Connection, id: Id) -> Result<Vec<FailedAttempt>> {
    Ok(sqlx::query_as(sql!("list_attempts")).bind(id).fetch_all(connection).await?)
}

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Retry,
    Cancel,
}

pub(crate) enum Acted {
    On(i64),
    /// These of the filter's ids are not `queued`, `dead` or `held`, so nothing was changed.
    Refused(Vec<i64>),
}

/// Retries or cancels the matching rows that no worker holds. Named ids are changed all or none.
pub(crate) async fn act(connection: &mut Connection, action: Action, filter: &Filter) -> Result<Acted> {
    act_on(connection, action, filter, None).await
}

/// Cancels what replays have queued for a subscription, unless a worker holds it.
pub(crate) async fn cancel_replayed(connection: &mut Connection, subscription: &str) -> Result<Acted> {
    act_on(connection, Action::Cancel, &Filter::default(), Some(subscription)).await
}

async fn act_on(
    connection: &mut Connection,
    action: Action,
    filter: &Filter,
    replayed_to: Option<&str>,
) -> Result<Acted> {
    let sql = match action {
        Action::Retry => concat!(sql!("choose_dispatches"), sql!("retry_dispatches"), sql!("count_chosen")),
        Action::Cancel => {
            upkeep::extend_history(connection).await?;
            concat!(sql!("choose_dispatches"), sql!("cancel_dispatches"), sql!("count_chosen"))
        }
    };
    let mut transaction = connection.begin().await?;
    let (count, missed): (i64, Vec<i64>) = filtered(sql, filter)
        .bind(replayed_to)
        .bind(matches!(action, Action::Retry))
        .fetch_one(&mut *transaction)
        .await?;
    if !missed.is_empty() {
        transaction.rollback().await?;
        return Ok(Acted::Refused(missed));
    }
    transaction.commit().await?;
    Ok(Acted::On(count))
}
