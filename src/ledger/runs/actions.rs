//! The transitions that an operator asks for, and the rebuilding of runs' summaries.

use std::time::Duration;

use chrono::TimeDelta;
use outboxd_cpu::Owner;
use outboxd_flow::{Attribution, Run, State};

use super::Subject;
use crate::store::transitions::{self, Writes};
use crate::store::{Connection, Error, Result, flows, runs};

const REBUILD_BATCH_SIZE: i64 = 200;
/// The longest wait for a run's lock. It is longer than a busy worker holds one for a batch of
/// transitions, and shorter than the timeout of a statement.
const LOCK_TIMEOUT: &str = "8s";

/// What an operator can do to a run. `step` may be left out if only one approval waits.
#[derive(Clone)]
pub(crate) enum Action {
    Approve {
        step: Option<String>,
    },
    Reject {
        step: Option<String>,
    },
    /// Moves an approval's deadline to `duration` from now, or to its whole timeout from now.
    Defer {
        step: Option<String>,
        duration: Option<Duration>,
    },
    Cancel,
    Retry,
}

impl Action {
    fn apply_to(
        self,
        run: &mut Run<'_>,
        attribution: Attribution,
    ) -> std::result::Result<(), String> {
        match self {
            Self::Approve { step } => run.approve(step.as_deref(), attribution),
            Self::Reject { step } => run.reject(step.as_deref(), attribution),
            Self::Defer { step, duration } => {
                let duration = duration.and_then(|duration| TimeDelta::from_std(duration).ok());
                run.defer(step.as_deref(), duration, attribution)
            }
            Self::Cancel => run.cancel(attribution),
            Self::Retry => run.retry(attribution),
        }
    }
}

pub(crate) enum Outcome {
    /// The run's state after the action.
    Done(Box<State>),
    NoSuchRun,
    /// The run is in no state for the action, for this reason.
    Refused(String),
}

/// Makes one transition of a run. It holds the run's lock, so if two operators decide the same
/// approval at once, the second waits for the first and then finds no approval waiting.
pub(crate) async fn perform(
    connection: &mut Connection,
    run_id: i64,
    action: Action,
    attribution: Attribution,
) -> Result<Outcome> {
    let (mut db, now) = transitions::begin(connection, LOCK_TIMEOUT).await?;
    let Some(identity) = transitions::lock(&mut db, run_id..=run_id, 1).await?.pop() else {
        db.rollback().await?;
        return Ok(Outcome::NoSuchRun);
    };
    let flow = flows::version(&mut db, &identity.flow, Some(identity.version)).await?;
    let mut histories = transitions::histories(&mut db, &[run_id]).await?;
    let (Some(flow), Some(history)) = (flow, histories.remove(&run_id)) else {
        let message = format!("run {run_id} has lost its flow or its history");
        return Err(Error::Schema(message));
    };
    let event = transitions::event(&mut db, identity.event_id).await?;

    let owner = Owner::new("operator", event.tenant_id.as_deref());
    let cost = history.cost();
    let work_out = move || -> Result<(Outcome, Writes)> {
        let mut writes = Writes::default();
        let mut run = Run::resume(&flow, &event, run_id, history.fold()?, now);
        if let Err(cause) = action.clone().apply_to(&mut run, attribution.clone()) {
            return Ok((Outcome::Refused(cause), writes));
        }
        let subject = Subject {
            run_id,
            event: &event,
            traceparent: identity.traceparent.as_deref(),
        };
        let state = subject.finish(run, &mut writes);
        Ok((Outcome::Done(Box::new(state)), writes))
    };
    let (outcome, writes) = outboxd_cpu::run(owner, cost, work_out).await?;
    if matches!(outcome, Outcome::Refused(_)) {
        db.rollback().await?;
        return Ok(outcome);
    }
    writes.write(&mut db).await?;
    db.commit().await?;
    Ok(outcome)
}

/// A batch of runs whose summaries were written anew.
pub(crate) struct Rebuilt {
    pub(crate) count: usize,
    pub(crate) last_id: i64,
}

/// Writes the summaries of the next runs after `after_id` anew, from their histories. Once no run
/// is left, it deletes the summaries that belong to no run, and returns `None`.
pub(crate) async fn rebuild_summaries(
    connection: &mut Connection,
    after_id: i64,
) -> Result<Option<Rebuilt>> {
    let (mut db, _now) = transitions::begin(connection, LOCK_TIMEOUT).await?;
    let later_ids = after_id.saturating_add(1)..=i64::MAX;
    let locked = transitions::lock(&mut db, later_ids, REBUILD_BATCH_SIZE).await?;
    let run_ids: Vec<i64> = locked.iter().map(|run| run.run_id).collect();
    let Some(&last_id) = run_ids.last() else {
        runs::delete_orphaned_summaries(&mut db).await?;
        db.commit().await?;
        return Ok(None);
    };

    let mut writes = Writes::default();
    for (run_id, history) in transitions::histories(&mut db, &run_ids).await? {
        writes.summarize(run_id, &history.fold()?);
    }
    writes.write(&mut db).await?;
    db.commit().await?;
    let count = run_ids.len();
    Ok(Some(Rebuilt { count, last_id }))
}
