//! Working out one run's transition. It does no I/O, so it can be done on any thread.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use outboxd_contract::Dispatch;
use outboxd_cpu::SKIM_BYTE;
use outboxd_flow::definition::Flow;
use outboxd_flow::{Json, Run, Signal};

use super::Subject;
use crate::store::transitions::{AwaitedEvent, History, Writes};
use crate::store::{Error, Result};

/// All that a transition is worked out from.
pub(super) struct Inputs {
    pub(super) run_id: i64,
    pub(super) flow: Arc<Flow>,
    pub(super) version: i32,
    /// Any one of the run's dispatches. Each has the run's event.
    pub(super) dispatch: Arc<Dispatch>,
    pub(super) traceparent: Option<String>,
    /// `None` if this transition starts the run.
    pub(super) history: Option<History>,
    /// In the order in which they were queued.
    pub(super) signals: Vec<StepSignal>,
    pub(super) now: DateTime<Utc>,
}

/// A signal that is still JSON text.
pub(super) struct StepSignal {
    pub(super) step: String,
    /// Its data is the signal.
    pub(super) dispatch: Arc<Dispatch>,
    /// The event that the step waits for, if it has come.
    pub(super) awaited: Option<AwaitedEvent>,
}

impl Inputs {
    /// The cost of reading the history and the signals. The steps report their own.
    pub(super) fn cost(&self) -> usize {
        let history = self.history.as_ref().map_or(0, History::cost);
        let signal_bytes: usize = self.signals.iter().map(StepSignal::bytes).sum();
        // A signal's output is read, put into a record, and written out again.
        history + 4 * signal_bytes * SKIM_BYTE
    }

    /// What the transition has to write.
    pub(super) fn work_out(&self) -> Result<Writes> {
        let run_id = self.run_id;
        let event = &self.dispatch.event;
        let mut run = match &self.history {
            Some(history) => Run::resume(&self.flow, event, run_id, history.fold()?, self.now),
            None => Run::start(&self.flow, self.version, event, run_id, self.now),
        };
        for pending in &self.signals {
            let signal = pending.parse();
            let signal = signal.map_err(|_| unreadable(run_id, "its signal"))?;
            run.signal(&pending.step, signal);
        }
        let subject = Subject {
            run_id,
            event,
            traceparent: self.traceparent.as_deref(),
        };
        let mut writes = Writes::default();
        subject.finish(run, &mut writes);
        Ok(writes)
    }
}

impl StepSignal {
    fn bytes(&self) -> usize {
        let awaited = self.awaited.as_ref().map_or(0, |event| event.output.len());
        self.dispatch.data().len() + awaited
    }

    fn parse(&self) -> serde_json::Result<Signal> {
        let mut signal: Signal = serde_json::from_str(self.dispatch.data())?;
        if let Signal::Due(event) = &mut signal {
            let awaited = self.awaited.as_ref();
            *event = awaited.map(|event| (event.event_id, Json::parse(event.output.clone())));
        }
        Ok(signal)
    }
}

pub(super) fn unreadable(run_id: i64, what: &str) -> Error {
    Error::Schema(format!("run {run_id}: {what} cannot be read"))
}
