//! Listing and starting the runs of flows, deciding their approvals, cancelling and retrying them.

use std::time::Duration;

use outboxd_flow::definition::Flow;
use outboxd_flow::{Attribution, State};
use serde::Serialize;
use serde_json::value::RawValue;
use sqlx::Connection as _;
use uuid::Uuid;

use super::{Error, Page, Paging, Result, Scope};
use crate::config::{nearest, values};
use crate::ledger::runs::AGGREGATE;
use crate::ledger::runs::actions::{self, Outcome};
pub(crate) use crate::ledger::runs::actions::{Action, Rebuilt};
use crate::store::runs::{self, Record, Row};
pub(crate) use crate::store::runs::{Filter, Status};
use crate::store::{Connection, Id, dispatches, flows, publish};

const MAX_REASON_BYTES: usize = 2000;

pub(crate) async fn list(
    db: &mut Connection,
    scope: Scope<'_>,
    mut filter: Filter,
    paging: Paging,
) -> Result<Page<Row>> {
    filter.tenant = scope.tenant_filter(filter.tenant)?;
    let rows = runs::list(db, &filter, paging.before, paging.limit + 1).await?;
    Ok(Page::first(rows, paging.limit))
}

#[derive(Serialize)]
pub(crate) struct Run {
    #[serde(flatten)]
    pub(crate) summary: Row,
    pub(crate) history: Vec<Record>,
}

pub(crate) async fn get(db: &mut Connection, scope: Scope<'_>, run_id: i64) -> Result<Run> {
    if let Some(summary) = runs::get(db, run_id, scope.tenant()).await? {
        let history = runs::history(db, run_id).await?;
        return Ok(Run { summary, history });
    }
    // For a tenant, the missing summary may be another tenant's, which must stay hidden.
    if scope.tenant().is_none() {
        let history = runs::history(db, run_id).await?;
        if !history.is_empty() {
            // A worker may have made the run since the summary was looked for, so look again.
            return match runs::get(db, run_id, None).await? {
                Some(summary) => Ok(Run { summary, history }),
                None => Err(Error::RunWithoutSummary { run_id }),
            };
        }
    }
    Err(why_missing(db, scope, run_id).await?)
}

/// The version of its flow that a run keeps to.
pub(crate) async fn flow_of(db: &mut Connection, run: &Row) -> Result<Option<Flow>> {
    Ok(flows::version(db, &run.flow, Some(run.version)).await?)
}

/// A run has the id of the dispatch that starts it, and exists only once a worker has taken that
/// dispatch. So an id that `start` gave may be of no run yet.
async fn why_missing(db: &mut Connection, scope: Scope<'_>, run_id: i64) -> Result<Error> {
    match dispatches::get(db, run_id, scope.tenant()).await? {
        Some(row) if row.is_start_of_run() && row.finished_at.is_none() => {
            let status = row.status;
            Ok(Error::RunNotStarted { run_id, status })
        }
        _ => Ok(Error::not_found("run", run_id)),
    }
}

/// A request to start a flow by hand.
pub(crate) struct NewRun<'a> {
    pub(crate) flow: &'a str,
    pub(crate) payload: &'a RawValue,
    pub(crate) tenant: Option<&'a str>,
    pub(crate) by: &'a str,
}

/// Reads the payload of a new run, which is an empty object if none is given.
pub(crate) fn parse_payload(json: Option<&str>) -> Result<&RawValue> {
    serde_json::from_str(json.unwrap_or("{}"))
        .map_err(|error| Error::invalid(format!("payload is not valid JSON: {error}")))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Requested {
    /// The run exists once a worker has taken it.
    pub(crate) run_id: Id,
    pub(crate) event_id: Id,
}

/// The event that starts a run by hand. It is a struct, and not a `json!`, so that the payload goes
/// in as the text that was given and its numbers keep all their digits.
#[derive(Serialize)]
struct RunRequestedEvent<'a> {
    event_type: &'a str,
    aggregate_type: String,
    aggregate_id: Uuid,
    payload: &'a RawValue,
    source: &'a str,
    tenant_id: Option<&'a str>,
    actor_type: &'a str,
    actor_id: &'a str,
    start_flow: &'a str,
}

/// Publishes `workflow.run_requested`, with a dispatch that starts the flow.
pub(crate) async fn start(connection: &mut Connection, new: &NewRun<'_>) -> Result<Requested> {
    if flows::version(connection, new.flow, None).await?.is_none() {
        return Err(unknown_flow(connection, new.flow).await?);
    }
    let event = RunRequestedEvent {
        event_type: "workflow.run_requested",
        aggregate_type: format!("{AGGREGATE}_request"),
        aggregate_id: Uuid::new_v4(),
        payload: new.payload,
        source: "outboxd",
        tenant_id: new.tenant,
        actor_type: "user",
        actor_id: new.by,
        start_flow: new.flow,
    };
    let events = serde_json::to_string(&[event]).map_err(Error::in_field("payload"))?;

    let mut db = connection.begin().await?;
    let event_ids = publish::publish_own(&mut db, &events).await?;
    let filter = dispatches::Filter {
        event_ids: Some(event_ids.iter().map(|id| id.0).collect()),
        destination: Some(format!("flow:{}", new.flow)),
        ..Default::default()
    };
    let mut newest_first = dispatches::list(&mut db, &filter, None, i64::MAX).await?;
    db.commit().await?;

    // A subscription may start the same flow on this event. There are then two dispatches but only
    // one run, which has the id of the older dispatch.
    match newest_first.pop() {
        Some(oldest) => Ok(Requested {
            run_id: oldest.id,
            event_id: oldest.event_id,
        }),
        None => Err(unknown_flow(connection, new.flow).await?),
    }
}

async fn unknown_flow(db: &mut Connection, flow: &str) -> Result<Error> {
    let applied = flows::names(db).await?;
    Ok(Error::UnknownFlow {
        flow: flow.to_owned(),
        suggestion: nearest(flow, applied),
    })
}

/// Reads how long an approval is to be deferred for.
pub(crate) fn parse_deferral(text: &str) -> std::result::Result<Duration, String> {
    values::duration(text, Duration::from_secs(1)..=values::YEAR)
}

/// Reads the reason that an operator gives for an action.
pub(crate) fn parse_reason(text: &str) -> std::result::Result<String, &'static str> {
    if text.len() > MAX_REASON_BYTES {
        return Err("it is over 2,000 bytes");
    }
    Ok(text.to_owned())
}

/// Checks who acts on a run and why. Both are kept in the run's history.
pub(crate) fn attribution(by: &str, reason: Option<&str>) -> Result<Attribution> {
    let by = values::label(by).map_err(Error::in_field("by"))?;
    let reason = match reason {
        Some(text) => Some(parse_reason(text).map_err(Error::in_field("reason"))?),
        None => None,
    };
    Ok(Attribution { by, reason })
}

/// Approves, rejects, defers, cancels or retries, and gives the run's state after that. This takes
/// no scope, because no tenant may act on a run.
pub(crate) async fn act(
    db: &mut Connection,
    run_id: i64,
    action: Action,
    attribution: Attribution,
) -> Result<Box<State>> {
    match actions::perform(db, run_id, action, attribution).await? {
        Outcome::Done(state) => Ok(state),
        Outcome::Refused(cause) => Err(Error::WrongRunState(cause)),
        Outcome::NoSuchRun => Err(why_missing(db, Scope::Fleet, run_id).await?),
    }
}

/// Rebuilds the summaries of the next batch of runs after `after_id`. Call it again with the
/// batch's last id, until it returns `None`.
pub(crate) async fn rebuild(db: &mut Connection, after_id: i64) -> Result<Option<Rebuilt>> {
    Ok(actions::rebuild_summaries(db, after_id).await?)
}
