//! Makes the transitions that `flow_run` dispatches call for, many in one transaction.
//!
//! Such a dispatch either starts a run, or brings a signal to one of a run's steps.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use outboxd_contract::Dispatch;
use outboxd_cpu::TooHeavy;
use outboxd_flow::Signal;
use outboxd_flow::definition::Flow;

use super::transition::{Inputs, StepSignal, unreadable};
use crate::policy::failover::Generation;
use crate::store::claims::Lease;
use crate::store::transitions::{self, AwaitedEvents, Opened, Start, Writes};
use crate::store::{Connection, Error, Result, flows};

/// Short, because every other run of the pool waits while this batch waits for a lock.
const LOCK_TIMEOUT: &str = "200ms";
/// When the cache holds this many definitions, it is emptied.
const MAX_CACHED_FLOWS: usize = 256;
/// After working out this many transitions, a batch lets other tasks have the thread.
const TRANSITIONS_PER_YIELD: usize = 8;
/// A timer's signal has no data, so a longer signal need not be parsed to know that it is none.
const LONGEST_TIMER_SIGNAL: usize = 256;

/// Which transitions a batch makes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    /// Only those that are quick to work out, so that no run waits for another's computation.
    Light,
    /// Any, also those that must wait for a thread.
    Heavy,
}

/// What became of a batch.
pub(crate) enum Outcome {
    /// What became of each dispatch, in the batch's order.
    Made(Vec<Transition>),
    /// A light batch was rolled back, because the runs with these ids are heavy.
    TooHeavy(Vec<i64>),
}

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
pub(crate) async fn make_transitions(
    connection: &mut Connection,
    dispatches: &[Arc<Dispatch>],
    flows: &mut FlowCache,
    weight: Weight,
) -> Result<Outcome> {
    let (mut db, now) = transitions::begin(connection, LOCK_TIMEOUT).await?;
    let rows = transitions::open(&mut db, dispatches).await?;
    let opened: HashMap<i64, Opened> = rows.into_iter().map(|row| (row.dispatch_id, row)).collect();
    let batch = Batch::group(dispatches, &opened);
    let mut histories = transitions::histories(&mut db, &batch.existing_runs()).await?;
    let awaited = transitions::awaited(&mut db, &batch.due_timers()).await?;

    let mut writes = Writes::default();
    let mut heavy_runs = Vec::new();
    for (index, (run_id, woken)) in batch.runs.into_iter().enumerate() {
        let version = woken.row.version.unwrap_or_default();
        let inputs = Inputs {
            run_id,
            flow: flows.get(&mut db, woken.dispatch, version).await?,
            version,
            dispatch: Arc::clone(woken.dispatch),
            traceparent: woken.row.traceparent.clone(),
            history: histories.remove(&run_id),
            signals: woken.signals(&awaited),
            now,
        };
        if inputs.history.is_none() && !woken.row.is_new {
            return Err(unreadable(run_id, "its history"));
        }
        match work_out(inputs, weight).await {
            Ok(outcome) => writes.extend(outcome?),
            Err(TooHeavy) => heavy_runs.push(run_id),
        }
        if (index + 1).is_multiple_of(TRANSITIONS_PER_YIELD) {
            tokio::task::yield_now().await;
        }
    }
    // Leaving the heavy runs out would not do, because opening a start has already made its run.
    if !heavy_runs.is_empty() {
        db.rollback().await?;
        return Ok(Outcome::TooHeavy(heavy_runs));
    }
    transitions::close(&mut db, &batch.starts, &batch.signal_ids).await?;
    writes.write(&mut db).await?;
    db.commit().await?;

    let outcome = |dispatch: &Arc<Dispatch>| match opened.get(&dispatch.id) {
        None => Transition::LeaseLost,
        Some(row) if row.is_busy => Transition::Busy,
        Some(_) => Transition::Committed,
    };
    Ok(Outcome::Made(dispatches.iter().map(outcome).collect()))
}

async fn work_out(inputs: Inputs, weight: Weight) -> std::result::Result<Result<Writes>, TooHeavy> {
    let cost = inputs.cost();
    match weight {
        Weight::Light => outboxd_cpu::trial(cost, || inputs.work_out()),
        Weight::Heavy => {
            let owner = inputs.dispatch.owner;
            Ok(outboxd_cpu::run(owner, cost, move || inputs.work_out()).await)
        }
    }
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
    dispatch: &'a Arc<Dispatch>,
    row: &'a Opened,
    /// The key of each signal's step, with its dispatch.
    signals: Vec<(&'a str, &'a Arc<Dispatch>)>,
}

impl<'a> Batch<'a> {
    /// Leaves out each dispatch whose lease is lost or whose run is busy.
    fn group(dispatches: &'a [Arc<Dispatch>], opened: &'a HashMap<i64, Opened>) -> Self {
        let mut batch = Self::default();
        for dispatch in dispatches {
            let Some(row) = opened.get(&dispatch.id).filter(|row| !row.is_busy) else {
                continue;
            };
            let woken = WokenRun {
                dispatch,
                row,
                signals: Vec::new(),
            };
            match &dispatch.step {
                Some(step) => batch.add_signal(woken, &step.key),
                None => batch.add_start(woken),
            }
        }
        batch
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

    fn add_signal(&mut self, woken: WokenRun<'a>, step: &'a str) {
        let dispatch = woken.dispatch;
        let woken = self.runs.entry(woken.row.run_id).or_insert(woken);
        woken.signals.push((step, dispatch));
        self.signal_ids.push(dispatch.id);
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
            for (step, dispatch) in &woken.signals {
                if is_timer(dispatch.data()) {
                    timers.push((*run_id, *step));
                }
            }
        }
        timers
    }
}

impl WokenRun<'_> {
    /// The run's signals in the order in which they were queued.
    fn signals(&self, awaited: &AwaitedEvents) -> Vec<StepSignal> {
        let mut signals = Vec::with_capacity(self.signals.len());
        for &(step, dispatch) in &self.signals {
            let key = (self.row.run_id, step.to_owned());
            signals.push(StepSignal {
                awaited: awaited.get(&key).cloned(),
                step: key.1,
                dispatch: Arc::clone(dispatch),
            });
        }
        signals.sort_by_key(|signal| signal.dispatch.id);
        signals
    }
}

fn is_timer(signal: &str) -> bool {
    signal.len() <= LONGEST_TIMER_SIGNAL
        && matches!(serde_json::from_str(signal), Ok(Signal::Due(_)))
}

/// Definitions of flows, by name and version. On one server, a version never changes.
#[derive(Default)]
pub(crate) struct FlowCache {
    flows: HashMap<(String, i32), Arc<Flow>>,
    generation: Generation,
}

impl FlowCache {
    /// A failover can lose the latest version of a flow, whose number is then given to another.
    pub(crate) fn forget_unless_of(&mut self, generation: Generation) {
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.flows.clear();
        }
    }

    /// This version of the flow that `dispatch` names.
    async fn get(
        &mut self,
        db: &mut Connection,
        dispatch: &Dispatch,
        version: i32,
    ) -> Result<Arc<Flow>> {
        let target: serde_json::Value = serde_json::from_str(&dispatch.target).unwrap_or_default();
        let name = target["flow"].as_str().unwrap_or_default();
        let key = (name.to_owned(), version);
        if !self.flows.contains_key(&key) {
            let stored = flows::version(db, name, Some(version)).await?;
            if self.flows.len() >= MAX_CACHED_FLOWS {
                self.flows.clear();
            }
            if let Some(flow) = stored {
                self.flows.insert(key.clone(), Arc::new(flow));
            }
        }
        let missing = || Error::Schema(format!("version {version} of the flow {name} is missing"));
        self.flows.get(&key).cloned().ok_or_else(missing)
    }
}
