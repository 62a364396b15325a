//! Runs and approvals.

use std::time::Duration;

use axum::Json;
use outboxd_flow::definition::Step;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::auth::{FleetAdmin, Reader};
use super::input::{self, Params, Segment, page};
use super::write::{Call, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::operations::Paging;
use crate::operations::runs::{self, Action, Filter, Requested, Status};
use crate::store::Id;
use crate::store::runs::{Record, Row};

page!(Runs { runs: Row });

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Listing {
    before_id: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// One, or several with commas.
    status: Option<String>,
    flow: Option<String>,
    tenant_id: Option<String>,
    event_id: Option<i64>,
    /// Only those that wait for an approval.
    approvals: Option<bool>,
}

/// List runs, newest first
#[utoipa::path(get, path = "/v1/runs", params(Listing), responses((status = 200, body = Runs)))]
pub(super) async fn list_runs(
    token: Reader,
    api: Shared,
    Params(query): Params<Listing>,
) -> Answer<Runs> {
    let paging = Paging {
        before: query.before_id,
        limit: input::limit(query.limit)?,
    };
    let filter = Filter {
        run_id: None,
        event_id: query.event_id,
        statuses: input::status_list(query.status.as_deref(), &Status::choices())?,
        flow: query.flow,
        tenant: query.tenant_id,
        needs_approval: query.approvals.unwrap_or(false),
    };
    let page = api
        .read(async |db| runs::list(db, token.scope(), filter, paging).await)
        .await?;
    Ok(Json(page.into()))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct RunInFull {
    #[serde(flatten)]
    run: Row,
    /// These two are of the version that it runs on.
    steps: Vec<Outline>,
    on_failure: Vec<Outline>,
    history: Vec<Record>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Outline {
    id: String,
    kind: String,
    #[schema(no_recursion)]
    steps: Vec<Outline>,
}

fn outline(steps: &[Step]) -> Vec<Outline> {
    steps
        .iter()
        .map(|step| Outline {
            id: step.id.clone(),
            kind: step.action.kind().to_owned(),
            steps: outline(step.action.inner()),
        })
        .collect()
}

/// Get a run, with its flow's steps and its history
#[utoipa::path(
    get,
    path = "/v1/runs/{id}",
    params(("id" = i64, Path)),
    responses((status = 200, body = RunInFull))
)]
pub(super) async fn get_run(
    token: Reader,
    api: Shared,
    Segment(id): Segment<i64>,
) -> Answer<RunInFull> {
    let read = api.read(async |db| {
        let run = runs::get(db, token.scope(), id).await?;
        let flow = runs::flow_of(db, &run.summary).await?;
        Ok((run, flow))
    });
    let (run, flow) = read.await?;

    let mut answer = RunInFull {
        run: run.summary,
        steps: Vec::new(),
        on_failure: Vec::new(),
        history: run.history,
    };
    if let Some(flow) = flow {
        answer.steps = outline(&flow.steps);
        answer.on_failure = outline(&flow.on_failure);
    }
    Ok(Json(answer))
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRun {
    flow: String,
    #[schema(value_type = Option<Object>)]
    payload: Option<Box<RawValue>>,
    tenant_id: Option<String>,
}

/// Start a flow by hand
#[utoipa::path(
    post,
    path = "/v1/runs",
    request_body = NewRun,
    responses((status = 201, body = Requested))
)]
pub(super) async fn start_run(
    token: FleetAdmin,
    Write(body, call): Write<NewRun>,
) -> Result<Reply, Problem> {
    let new = runs::NewRun {
        flow: &body.flow,
        payload: runs::parse_payload(body.payload.as_deref().map(RawValue::get))?,
        tenant: body.tenant_id.as_deref(),
        by: &token.name,
    };
    call.commit(async |db| {
        let requested = runs::start(db, &new).await?;
        let details = json!({"run_id": requested.run_id, "flow": new.flow});
        Ok(Reply::created(requested).audit("run_started", details))
    })
    .await
}

// The body of all five actions on a run. An action ignores the fields that it has no use for.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RunOrder {
    /// Who does it; by default, the token's name.
    by: Option<String>,
    #[schema(max_length = 2000)]
    reason: Option<String>,
    /// Which approval, if several wait.
    step: Option<String>,
    /// Of a deferral: until how long from now; by default, the whole timeout.
    r#for: Option<String>,
}

impl RunOrder {
    fn deferral(&self) -> Result<Option<Duration>, Problem> {
        let Some(text) = &self.r#for else {
            return Ok(None);
        };
        let duration = runs::parse_deferral(text).map_err(Problem::of("for"))?;
        Ok(Some(duration))
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct RunStatus {
    status: &'static str,
}

/// Grant the approval that a run waits for
#[utoipa::path(
    post,
    path = "/v1/runs/{id}/approve",
    params(("id" = i64, Path)),
    request_body = RunOrder,
    responses((status = 200, body = RunStatus))
)]
pub(super) async fn approve_run(
    token: FleetAdmin,
    Segment(id): Segment<i64>,
    Write(body, call): Write<RunOrder>,
) -> Result<Reply, Problem> {
    let step = body.step.clone();
    act(&token, id, Action::Approve { step }, body, call).await
}

/// Refuse it
#[utoipa::path(
    post,
    path = "/v1/runs/{id}/reject",
    params(("id" = i64, Path)),
    request_body = RunOrder,
    responses((status = 200, body = RunStatus))
)]
pub(super) async fn reject_run(
    token: FleetAdmin,
    Segment(id): Segment<i64>,
    Write(body, call): Write<RunOrder>,
) -> Result<Reply, Problem> {
    let step = body.step.clone();
    act(&token, id, Action::Reject { step }, body, call).await
}

/// Put its deadline off
#[utoipa::path(
    post,
    path = "/v1/runs/{id}/defer",
    params(("id" = i64, Path)),
    request_body = RunOrder,
    responses((status = 200, body = RunStatus))
)]
pub(super) async fn defer_run(
    token: FleetAdmin,
    Segment(id): Segment<i64>,
    Write(body, call): Write<RunOrder>,
) -> Result<Reply, Problem> {
    let step = body.step.clone();
    let duration = body.deferral()?;
    act(&token, id, Action::Defer { step, duration }, body, call).await
}

/// End a run where it stands
#[utoipa::path(
    post,
    path = "/v1/runs/{id}/cancel",
    params(("id" = i64, Path)),
    request_body = RunOrder,
    responses((status = 200, body = RunStatus))
)]
pub(super) async fn cancel_run(
    token: FleetAdmin,
    Segment(id): Segment<i64>,
    Write(body, call): Write<RunOrder>,
) -> Result<Reply, Problem> {
    act(&token, id, Action::Cancel, body, call).await
}

/// Go on with a failed run, from the step that failed
#[utoipa::path(
    post,
    path = "/v1/runs/{id}/retry",
    params(("id" = i64, Path)),
    request_body = RunOrder,
    responses((status = 200, body = RunStatus))
)]
pub(super) async fn retry_run(
    token: FleetAdmin,
    Segment(id): Segment<i64>,
    Write(body, call): Write<RunOrder>,
) -> Result<Reply, Problem> {
    act(&token, id, Action::Retry, body, call).await
}

async fn act(
    token: &FleetAdmin,
    run_id: i64,
    action: Action,
    body: RunOrder,
    call: Call,
) -> Result<Reply, Problem> {
    // A `for` that cannot be read is refused even by the actions that ignore it.
    body.deferral()?;
    let by = body.by.as_ref().unwrap_or(&token.name);
    let attribution = runs::attribution(by, body.reason.as_deref())?;

    let audit_action = match action {
        Action::Approve { .. } => "run_approved",
        Action::Reject { .. } => "run_rejected",
        Action::Defer { .. } => "run_deferred",
        Action::Cancel => "run_cancelled",
        Action::Retry => "run_retried",
    };
    let details = json!({"run_id": Id(run_id), "by": attribution.by, "reason": attribution.reason});
    call.commit(async |db| {
        let state = runs::act(db, run_id, action, attribution).await?;
        let status = state.status();
        Ok(Reply::ok(RunStatus { status }).audit(audit_action, details))
    })
    .await
}

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rebuild {
    /// In an answer, what to send next; null once all is done.
    after_id: Option<Id>,
}

/// Write a stretch of run_summary anew from the runs' histories
#[utoipa::path(
    post,
    path = "/v1/runs/rebuild",
    request_body = Rebuild,
    responses((status = 200, body = Rebuild))
)]
pub(super) async fn rebuild_runs(
    _: FleetAdmin,
    Write(body, call): Write<Rebuild>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        let batch = runs::rebuild(db, body.after_id.map_or(0, |id| id.0)).await?;
        let after_id = batch.map(|batch| Id(batch.last_id));
        let reply = Reply::ok(Rebuild { after_id });
        // A rebuild takes many requests, and only the first leaves an audit event.
        if body.after_id.is_some() {
            return Ok(reply);
        }
        Ok(reply.audit("runs_rebuilt", json!({})))
    })
    .await
}
