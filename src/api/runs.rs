//! Runs and approvals.

use std::time::Duration;

use axum::Json;
use outboxd_flow::Signature;
use outboxd_flow::definition::Step;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::auth::{FleetAdmin, Reader};
use super::input::{self, Params, Segment, page};
use super::write::{Call, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::config::values;
use crate::ledger::runs::orders::{self, Order};
use crate::store::runs::{self, Filter, Record, Row};
use crate::store::{Id, flows};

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
    Params(listing): Params<Listing>,
) -> Answer<Runs> {
    let Listing {
        before_id,
        limit,
        status,
        flow,
        tenant_id,
        event_id,
        approvals,
    } = listing;
    let (limit, statuses) = (
        input::limit(limit)?,
        input::statuses(status.as_deref(), &runs::STATUSES)?,
    );
    let filter = Filter {
        run_id: None,
        event_id,
        statuses,
        flow,
        tenant: token.tenant_for(tenant_id)?,
        needs_approval: approvals == Some(true),
    };
    let mut runs = api
        .readers
        .run(async |db| runs::list(db, &filter, before_id, limit + 1).await)
        .await?;
    Ok(Json(Runs {
        more: input::cut(&mut runs, limit),
        runs,
    }))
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
#[utoipa::path(get, path = "/v1/runs/{id}", params(("id" = i64, Path)), responses((status = 200, body = RunInFull)))]
pub(super) async fn get_run(
    token: Reader,
    api: Shared,
    Segment(id): Segment<i64>,
) -> Answer<RunInFull> {
    let filter = Filter {
        run_id: Some(id),
        tenant: token.tenant.clone(),
        ..Filter::default()
    };
    let read = api.readers.run(async |db| {
        let Some(run) = runs::list(db, &filter, None, 1).await?.pop() else {
            return Ok(None);
        };
        let flow = flows::version(db, &run.flow, Some(run.version)).await?;
        let (steps, on_failure) = flow
            .map(|flow| (outline(&flow.steps), outline(&flow.on_failure)))
            .unwrap_or_default();
        Ok(Some(RunInFull {
            run,
            steps,
            on_failure,
            history: runs::history(db, id).await?,
        }))
    });
    read.await?
        .map(Json)
        .ok_or_else(|| Problem::not_found("such run"))
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRun {
    flow: String,
    #[schema(value_type = Option<Object>)]
    payload: Option<Box<RawValue>>,
    tenant_id: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Requested {
    /// The run exists once a worker has taken it.
    run_id: Id,
    event_id: Id,
}

/// Start a flow by hand
#[utoipa::path(post, path = "/v1/runs", request_body = NewRun, responses((status = 201, body = Requested)))]
pub(super) async fn start_run(
    token: FleetAdmin,
    Write(new, call): Write<NewRun>,
) -> Result<Reply, Problem> {
    let payload = new.payload.as_deref().map_or("{}", RawValue::get);
    call.commit(async |db| {
        let started = orders::start(
            db,
            &new.flow,
            payload,
            new.tenant_id.as_deref(),
            &token.name,
        )
        .await?;
        let (event_id, run_id) =
            started.ok_or_else(|| Problem::invalid("flow: no such flow is applied"))?;
        Ok(Reply::created(Requested { run_id, event_id })
            .audit("run_started", json!({"run_id": run_id, "flow": new.flow})))
    })
    .await
}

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

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct RunStatus {
    status: &'static str,
}

macro_rules! orders {
    ($($(#[$doc:meta])* $name:ident $path:literal $audit:literal $order:expr;)*) => {$(
        $(#[$doc])*
        #[utoipa::path(post, path = $path, params(("id" = i64, Path)), request_body = RunOrder, responses((status = 200, body = RunStatus)))]
        pub(super) async fn $name(token: FleetAdmin, Segment(id): Segment<i64>, Write(asked, call): Write<RunOrder>) -> Result<Reply, Problem> {
            give(&token, id, asked, call, ($audit, $order)).await
        }
    )*};
}

orders! {
    /// Grant the approval that a run waits for
    approve_run "/v1/runs/{id}/approve" "run_approved" |step, _| Order::Decide { step, is_granted: true };
    /// Refuse it
    reject_run "/v1/runs/{id}/reject" "run_rejected" |step, _| Order::Decide { step, is_granted: false };
    /// Put its deadline off
    defer_run "/v1/runs/{id}/defer" "run_deferred" |step, span| Order::Defer { step, span };
    /// End a run where it stands
    cancel_run "/v1/runs/{id}/cancel" "run_cancelled" |_, _| Order::Cancel;
    /// Go on with a failed run, from the step that failed
    retry_run "/v1/runs/{id}/retry" "run_retried" |_, _| Order::Retry;
}

type Maker = fn(Option<String>, Option<Duration>) -> Order;

async fn give(
    token: &FleetAdmin,
    id: i64,
    asked: RunOrder,
    call: Call,
    (audit, order): (&'static str, Maker),
) -> Result<Reply, Problem> {
    let span = asked
        .r#for
        .as_deref()
        .map(orders::span)
        .transpose()
        .map_err(Problem::of("for"))?;
    let by = values::label(asked.by.as_ref().unwrap_or(&token.name)).map_err(Problem::of("by"))?;
    let reason = asked
        .reason
        .as_deref()
        .map(orders::reason)
        .transpose()
        .map_err(Problem::of("reason"))?;
    let (details, signature) = (
        json!({"run_id": Id(id), "by": by, "reason": reason}),
        Signature { by, reason },
    );
    call.commit(
        async |db| match orders::give(db, id, order(asked.step, span), signature).await? {
            orders::Answer::Done(state) => Ok(Reply::ok(RunStatus {
                status: state.status(),
            })
            .audit(audit, details)),
            orders::Answer::NoSuchRun => Err(Problem::not_found("such run")),
            orders::Answer::Refused(cause) => Err(Problem::conflict("wrong_run_state", cause)),
        },
    )
    .await
}

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rebuild {
    /// In an answer, what to send next; null once all is done.
    after_id: Option<Id>,
}

/// Write a stretch of run_summary anew from the runs' histories
#[utoipa::path(post, path = "/v1/runs/rebuild", request_body = Rebuild, responses((status = 200, body = Rebuild)))]
pub(super) async fn rebuild_runs(
    _: FleetAdmin,
    Write(from, call): Write<Rebuild>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        let last = orders::rebuild_some(db, from.after_id.map_or(0, |id| id.0)).await?;
        let reply = Reply::ok(Rebuild {
            after_id: last.map(|(id, _)| Id(id)),
        });
        Ok(if from.after_id.is_none() {
            reply.audit("runs_rebuilt", json!({}))
        } else {
            reply
        })
    })
    .await
}
