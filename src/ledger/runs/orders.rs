//! What operators do with runs.

use std::time::Duration;

use chrono::TimeDelta;
use outboxd_flow::{Run, Signature, State};
use serde_json::json;
use sqlx::Connection as _;

use super::{AGGREGATE, Subject};
use crate::config::values;
use crate::store::transitions::{self, Identity, Writes};
use crate::store::{Connection, Error, Id, Result, dispatches, flows, publish, runs};

const REBUILD_BATCH: i64 = 200;
/// Longer than a busy worker's batch of turns, and within the timeout of a statement.
const PATIENCE: &str = "8s";

/// `step` may be left out if only one approval waits.
pub(crate) enum Order {
    Decide {
        step: Option<String>,
        is_granted: bool,
    },
    Defer {
        step: Option<String>,
        span: Option<Duration>,
    },
    Cancel,
    Retry,
}

/// How long an approval may be put off for.
pub(crate) fn span(text: &str) -> std::result::Result<Duration, String> {
    values::duration(text, Duration::from_secs(1)..=values::YEAR)
}

pub(crate) fn reason(text: &str) -> std::result::Result<String, &'static str> {
    (text.len() <= 2000)
        .then(|| text.to_owned())
        .ok_or("it is over 2,000 bytes")
}

pub(crate) enum Answer {
    Done(Box<State>),
    NoSuchRun,
    /// The run is in no state for it.
    Refused(String),
}

/// Orders for one run take turns by its lock, so of two decisions only the first finds the approval waiting.
pub(crate) async fn give(
    connection: &mut Connection,
    run_id: i64,
    order: Order,
    signature: Signature,
) -> Result<Answer> {
    let (mut db, now) = transitions::begin(connection, PATIENCE).await?;
    let Some(Identity {
        event_id,
        flow,
        version,
        traceparent,
        ..
    }) = transitions::lock(&mut db, run_id..=run_id, 1).await?.pop()
    else {
        return Ok(Answer::NoSuchRun);
    };
    let (flow, state) = (
        flows::version(&mut db, &flow, Some(version)).await?,
        transitions::states(&mut db, &[run_id])
            .await?
            .remove(&run_id),
    );
    let (flow, state) = flow
        .zip(state)
        .ok_or_else(|| Error::Schema(format!("run {run_id} has lost its flow or its history")))?;
    let event = transitions::event(&mut db, event_id).await?;
    let mut run = Run::resume(&flow, &event, run_id, state, now);
    let outcome = match order {
        Order::Decide { step, is_granted } => run.decide(step.as_deref(), is_granted, signature),
        Order::Defer { step, span } => run.defer(
            step.as_deref(),
            span.and_then(|span| TimeDelta::from_std(span).ok()),
            signature,
        ),
        Order::Cancel => run.cancel(signature),
        Order::Retry => run.retry(signature),
    };
    if let Err(cause) = outcome {
        db.rollback().await?;
        return Ok(Answer::Refused(cause));
    }
    let mut writes = Writes::default();
    let state = Subject {
        run_id,
        event: &event,
        traceparent: traceparent.as_deref(),
    }
    .finish(run, &mut writes);
    writes.write(&mut db).await?;
    db.commit().await?;
    Ok(Answer::Done(Box::new(state)))
}

/// Publishes `workflow.run_requested` with a dispatch that starts the flow. Gives the event's id and the run's, or
/// `None` if no such flow is applied. `payload` is JSON.
pub(crate) async fn start(
    connection: &mut Connection,
    flow: &str,
    payload: &str,
    tenant: Option<&str>,
    by: &str,
) -> Result<Option<(Id, Id)>> {
    let mut db = connection.begin().await?;
    if flows::version(&mut db, flow, None).await?.is_none() {
        return Ok(None);
    }
    let fields = json!({
        "event_type": "workflow.run_requested", "aggregate_type": format!("{AGGREGATE}_request"), "aggregate_id": uuid::Uuid::new_v4(),
        "source": "outboxd", "tenant_id": tenant, "actor_type": "user", "actor_id": by, "start_flow": flow,
    });
    let events = format!(r#"[{{"payload": {payload}, {}]"#, &fields.to_string()[1..]);
    let event_ids = publish::publish_own(&mut db, &events)
        .await?
        .iter()
        .map(|id| id.0)
        .collect();
    let filter = dispatches::Filter {
        event_ids: Some(event_ids),
        destination: Some(format!("flow:{flow}")),
        ..Default::default()
    };
    // Should a subscription start the flow on this event too, its dispatch is the first, and there is one run.
    let first = dispatches::list(&mut db, &filter, None, i64::MAX)
        .await?
        .pop();
    db.commit().await?;
    Ok(first.map(|row| (row.event_id, row.id)))
}

/// Writes the summaries of the runs after an id anew, and gives the last of them and their count. With none left, it
/// removes the summaries of no run.
pub(crate) async fn rebuild_some(
    connection: &mut Connection,
    after: i64,
) -> Result<Option<(i64, usize)>> {
    let (mut db, _) = transitions::begin(connection, PATIENCE).await?;
    let ids: Vec<i64> =
        transitions::lock(&mut db, after.saturating_add(1)..=i64::MAX, REBUILD_BATCH)
            .await?
            .iter()
            .map(|run| run.run_id)
            .collect();
    let mut writes = Writes::default();
    transitions::states(&mut db, &ids)
        .await?
        .iter()
        .for_each(|(run_id, state)| writes.summarize(*run_id, state));
    writes.write(&mut db).await?;
    if ids.is_empty() {
        runs::remove_strays(&mut db).await?;
    }
    db.commit().await?;
    Ok(ids.last().map(|last| (*last, ids.len())))
}
