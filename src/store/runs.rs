//! Runs, as an operator sees them.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Id, Json, Result};

pub(crate) const STATUSES: [&str; 5] = ["running", "waiting", "completed", "failed", "cancelled"];

/// Every field that is set must match.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) run_id: Option<i64>,
    pub(crate) event_id: Option<i64>,
    pub(crate) statuses: Option<Vec<String>>,
    pub(crate) flow: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) needs_approval: bool,
}

/// A row of `run_summary`.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Run)]
pub(crate) struct Row {
    pub(crate) run_id: Id,
    pub(crate) flow: String,
    pub(crate) status: String,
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
    let query = sqlx::query_as(sql!("runs/list_runs"))
        .persistent(false)
        .bind(filter.run_id)
        .bind(filter.event_id)
        .bind(&filter.statuses);
    let query = query
        .bind(&filter.flow)
        .bind(&filter.tenant)
        .bind(filter.needs_approval);
    Ok(query.bind(before).bind(limit).fetch_all(connection).await?)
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

pub(crate) async fn history(connection: &mut Connection, run_id: i64) -> Result<Vec<Record>> {
    Ok(sqlx::query_as(sql!("runs/list_run_records"))
        .bind(run_id)
        .fetch_all(connection)
        .await?)
}

/// Removes the summaries of runs that do not exist.
pub(crate) async fn remove_strays(connection: &mut Connection) -> Result<()> {
    sqlx::query(
        "DELETE
         FROM outboxd.run_summary s
         WHERE NOT EXISTS (SELECT
         FROM outboxd.flow_runs r
         WHERE r.run_id = s.run_id)",
    )
    .execute(connection)
    .await?;
    Ok(())
}
