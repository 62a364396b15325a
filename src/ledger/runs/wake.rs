//! Makes the transitions that `flow_run` dispatches call for, many in one transaction.
//!
//! Such a dispatch either starts a run, or brings a signal to one of a run's steps.

use std::collections::{BTreeMap, HashMap};

use outboxd_contract::Dispatch;
use outboxd_flow::definition::Flow;
use outboxd_flow::{Run, Signal};

use super::Subject;
use crate::store::claims::Lease;
use crate::store::transitions::{self, AwaitedEvents, Opened, Start, Writes};
use crate::store::{Connection, Error, Result, flows};

/// Short, because every other run of the pool waits while this batch waits for a lock.
const LOCK_TIMEOUT: &str = "200ms";
/// When the cache holds this many definitions, it is emptied.
const MAX_CACHED_FLOWS: usize = 256;

/// What became of one dispatch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transition {
    /// The transition has committed, and the dispatch is settled with it.
    Committed,
    /// The run is in another transition, so nothing was done.
    Busy,
    LeaseLost,
}

/// Makes one transition for each run that `dispatches` start or signal, and commits them together.
/// Returns what became of each dispatch, in the same order.
pub(crate) async fn make_transitions(
    connection: &mut Connection,
    dispatches: &[&Dispatch],
    flows: &mut FlowCache,
) -> Result<Vec<Transition>> {
    let (mut db, now) = transitions::begin(connection, LOCK_TIMEOUT).await?;
    let rows = transitions::open(&mut db, dispatches).await?;
    let opened: HashMap<i64, Opened> = rows.into_iter().map(|row| (row.dispatch_id, row)).collect();
    let batch = Batch::group(dispatches, &opened)?;
    let mut states = transitions::states(&mut db, &batch.existing_runs()).await?;
    let awaited = transitions::awaited(&mut db, &batch.due_timers()).await?;

    let mut writes = Writes::default();
    for (run_id, woken) in batch.runs {
        let event = &woken.dispatch.event;
        let version = woken.row.version.unwrap_or_default();
        let flow = flows.get(&mut db, woken.dispatch, version).await?;
        let mut run = match states.remove(&run_id) {
            Some(state) => Run::resume(flow, event, run_id, state, now),
            None if woken.row.is_new => Run::start(flow, version, event, run_id, now),
            None => return Err(unreadable(run_id, "its history")),
        };
        deliver_signals(&mut run, run_id, woken.signals, &awaited);
        let subject = Subject {
            run_id,
            event,
            traceparent: woken.row.traceparent.as_deref(),
        };
        subject.finish(run, &mut writes);
    }
    transitions::close(&mut db, &batch.starts, &batch.signal_ids).await?;
    writes.write(&mut db).await?;
    db.commit().await?;

    let outcome = |dispatch: &&Dispatch| match opened.get(&dispatch.id) {
        None => Transition::LeaseLost,
        Some(row) if row.is_busy => Transition::Busy,
        Some(_) => Transition::Committed,
    };
    Ok(dispatches.iter().map(outcome).collect())
}

/// The dispatches that can be dealt with now, grouped by run.
#[derive(Default)]
struct Batch<'a> {
    /// The runs that make a transition, by id.
    runs: BTreeMap<i64, WokenRun<'a>>,
    starts: Vec<Start>,
    /// The ids of the dispatches that bring a signal.
    signal_ids: Vec<i64>,
}

struct WokenRun<'a> {
    /// Any one of the run's dispatches. Each has the run's event and the name of its flow.
    dispatch: &'a Dispatch,
    row: &'a Opened,
    signals: Vec<StepSignal<'a>>,
}

struct StepSignal<'a> {
    dispatch_id: i64,
    step: &'a str,
    signal: Signal,
}

impl<'a> Batch<'a> {
    /// Leaves out each dispatch whose lease is lost or whose run is busy.
    fn group(dispatches: &[&'a Dispatch], opened: &'a HashMap<i64, Opened>) -> Result<Self> {
        let mut batch = Self::default();
        for &dispatch in dispatches {
            let Some(row) = opened.get(&dispatch.id).filter(|row| !row.is_busy) else {
                continue;
            };
            let woken = WokenRun {
                dispatch,
                row,
                signals: Vec::new(),
            };
            match &dispatch.step {
                Some(step) => batch.add_signal(woken, &step.key)?,
                None => batch.add_start(woken),
            }
        }
        Ok(batch)
    }

    fn add_start(&mut self, woken: WokenRun<'a>) {
        let run_id = woken.row.run_id;
        self.starts.push(Start {
            lease: Lease::of(woken.dispatch),
            run_id,
        });
        // A repeated start finds that its run exists. It is settled, and the run does not move.
        if woken.row.is_new {
            self.runs.insert(run_id, woken);
        }
    }

    fn add_signal(&mut self, woken: WokenRun<'a>, step: &'a str) -> Result<()> {
        let run_id = woken.row.run_id;
        let dispatch_id = woken.dispatch.id;
        let signal = serde_json::from_str(woken.dispatch.data())
            .map_err(|_| unreadable(run_id, "its signal"))?;
        let woken = self.runs.entry(run_id).or_insert(woken);
        woken.signals.push(StepSignal {
            dispatch_id,
            step,
            signal,
        });
        self.signal_ids.push(dispatch_id);
        Ok(())
    }

    /// The ids of the runs that have a history to load.
    fn existing_runs(&self) -> Vec<i64> {
        let existing = self.runs.iter().filter(|(_, woken)| !woken.row.is_new);
        existing.map(|(run_id, _)| *run_id).collect()
    }

    /// The run id and step of each timer that is due. A step that waits for an event is also woken
    /// by its timer when that event has come.
    fn due_timers(&self) -> Vec<(i64, &'a str)> {
        let mut timers = Vec::new();
        for (run_id, woken) in &self.runs {
            for pending in &woken.signals {
                if matches!(pending.signal, Signal::Due(_)) {
                    timers.push((*run_id, pending.step));
                }
            }
        }
        timers
    }
}

/// Gives the run its signals in the order in which they were queued.
fn deliver_signals(
    run: &mut Run<'_>,
    run_id: i64,
    mut signals: Vec<StepSignal<'_>>,
    awaited: &AwaitedEvents,
) {
    signals.sort_by_key(|pending| pending.dispatch_id);
    for mut pending in signals {
        if let Signal::Due(event) = &mut pending.signal {
            *event = awaited.get(&(run_id, pending.step.to_owned())).cloned();
        }
        run.signal(pending.step, pending.signal);
    }
}

/// Definitions of flows, by name and version. A version never changes, so none goes stale.
#[derive(Default)]
pub(crate) struct FlowCache(HashMap<(String, i32), Flow>);

impl FlowCache {
    /// This version of the flow that `dispatch` names.
    async fn get(
        &mut self,
        db: &mut Connection,
        dispatch: &Dispatch,
        version: i32,
    ) -> Result<&Flow> {
        let target: serde_json::Value = serde_json::from_str(&dispatch.target).unwrap_or_default();
        let name = target["flow"].as_str().unwrap_or_default();
        let key = (name.to_owned(), version);
        if !self.0.contains_key(&key) {
            let stored = flows::version(db, name, Some(version)).await?;
            if self.0.len() >= MAX_CACHED_FLOWS {
                self.0.clear();
            }
            if let Some(flow) = stored {
                self.0.insert(key.clone(), flow);
            }
        }
        let missing = || Error::Schema(format!("version {version} of the flow {name} is missing"));
        self.0.get(&key).ok_or_else(missing)
    }
}

fn unreadable(run_id: i64, what: &str) -> Error {
    Error::Schema(format!("run {run_id}: {what} cannot be read"))
}
