//! Runs, as an operator sees them.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Id, Json, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub(crate) enum Status {
    Running,
    Waiting,
    Completed,
    Failed,
    Cancelled,
}

impl Status {
    /// Every status, with its name.
    pub(crate) fn choices() -> [(&'static str, Self); 5] {
        let all = [
            Self::Running,
            Self::Waiting,
            Self::Completed,
            Self::Failed,
            Self::Cancelled,
        ];
        all.map(|status| (status.name(), status))
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Waiting => "waiting",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

/// Every field that is set must match.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) run_id: Option<i64>,
    pub(crate) event_id: Option<i64>,
    pub(crate) statuses: Option<Vec<Status>>,
    pub(crate) flow: Option<String>,
    pub(crate) tenant: Option<String>,
    /// Only runs that wait for an approval.
    pub(crate) needs_approval: bool,
}

/// A row of `run_summary`.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Run)]
pub(crate) struct Row {
    pub(crate) run_id: Id,
    pub(crate) flow: String,
    #[schema(value_type = String)]
    pub(crate) status: Status,
    pub(crate) version: i32,
    pub(crate) event_id: Id,
    pub(crate) tenant_id: Option<String>,
    pub(crate) started_at: DateTime<Utc>,
    pub(crate) updated_at: DateTime<Utc>,
    pub(crate) last_seq: i32,
    pub(crate) current_steps: Vec<String>,
    pub(crate) approvals: Option<Json>,
    pub(crate) failed_step: Option<String>,
    pub(crate) error: Option<String>,
    pub(crate) trace_id: Option<String>,
}

/// Newest first, starting below `before`.
pub(crate) async fn list(
    connection: &mut Connection,
    filter: &Filter,
    before: Option<i64>,
    limit: i64,
) -> Result<Vec<Row>> {
    let statuses: Option<Vec<&str>> = filter
        .statuses
        .as_ref()
        .map(|statuses| statuses.iter().copied().map(Status::name).collect());
    Ok(sqlx::query_as(sql!("runs/list_runs"))
        .persistent(false)
        .bind(filter.run_id)
        .bind(filter.event_id)
        .bind(statuses)
        .bind(&filter.flow)
        .bind(&filter.tenant)
        .bind(filter.needs_approval)
        .bind(before)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// With a `tenant`, finds the run only if it is that tenant's.
pub(crate) async fn get(
    connection: &mut Connection,
    run_id: i64,
    tenant: Option<&str>,
) -> Result<Option<Row>> {
    let filter = Filter {
        run_id: Some(run_id),
        tenant: tenant.map(str::to_owned),
        ..Filter::default()
    };
    Ok(list(connection, &filter, None, 1).await?.pop())
}

/// A row of `flow_run_events`.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = RunRecord)]
pub(crate) struct Record {
    pub(crate) seq: i32,
    pub(crate) kind: String,
    pub(crate) schema_version: i32,
    /// A checkpoint's is left out.
    pub(crate) payload: Json,
    pub(crate) recorded_at: DateTime<Utc>,
}

/// Oldest first.
pub(crate) async fn history(connection: &mut Connection, run_id: i64) -> Result<Vec<Record>> {
    Ok(sqlx::query_as(sql!("runs/list_run_records"))
        .bind(run_id)
        .fetch_all(connection)
        .await?)
}

/// Deletes the summaries of runs that do not exist.
pub(crate) async fn delete_orphaned_summaries(connection: &mut Connection) -> Result<()> {
    let sql = "DELETE FROM outboxd.run_summary s
               WHERE NOT EXISTS (SELECT FROM outboxd.flow_runs r WHERE r.run_id = s.run_id)";
    sqlx::query(sql).execute(connection).await?;
    Ok(())
}
