//! One transition of a run.
//!
//! [`Run`] collects the transition's records and effects. `signal.rs` and `operator.rs` tell it
//! what has happened since the last transition, and `walk/` works out what follows from that.

mod operator;
mod signal;
mod walk;

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use outboxd_contract::{Event, one_line};
pub use signal::Signal;

use crate::definition::Flow;
use crate::effect::Effect;
use crate::json::Json;
use crate::key::NEXT_TRANSITION;
use crate::limits::{MAX_OUTPUT_BYTES, MAX_STATE_BYTES};
use crate::record::{Entry, Record};
use crate::state::{Start, State};

/// The fewest records between two checkpoints.
const CHECKPOINT_INTERVAL: usize = 16;
/// An output under this size is accepted even when the run is full, so that `on_failure` can run.
const SMALL_OUTPUT_BYTES: usize = 1024;
const MAX_ERROR_CHARS: usize = 1000;

/// The outcome of a transition. The caller commits all of it in one transaction.
pub struct Changes<'a> {
    /// The state, with the new records folded in.
    pub state: State,
    /// The records to append to the history.
    pub entries: Vec<Entry>,
    /// The effects to carry out, each with the key of its step.
    pub effects: Vec<(String, Effect<'a>)>,
}

/// A run in the middle of a transition.
pub struct Run<'a> {
    flow: &'a Flow,
    /// The event that started the run.
    event: &'a Event,
    id: i64,
    now: DateTime<Utc>,
    /// Each new record is folded into this at once.
    state: State,
    /// The timers that have fired, by the key of their step, until the walk reaches that step. A
    /// timer that an event fired early has the event's id and JSON.
    fired_timers: HashMap<String, Option<(i64, Json)>>,
    /// How much of `TRANSITION_BUDGET` is spent.
    bytes_read: usize,
    /// Whether a step could not begin because the budget was spent.
    is_cut_short: bool,
    entries: Vec<Entry>,
    effects: Vec<(String, Effect<'a>)>,
}

impl<'a> Run<'a> {
    /// Begins the first transition of a run.
    pub fn start(
        flow: &'a Flow,
        version: i32,
        event: &'a Event,
        id: i64,
        now: DateTime<Utc>,
    ) -> Self {
        let start = Start {
            flow: flow.name.clone(),
            version,
            event_id: event.event_id,
            tenant_id: event.tenant_id.clone(),
        };
        let state = State::new(start.clone(), now);
        let mut run = Self::resume(flow, event, id, state, now);
        run.entries.push(Entry {
            seq: 1,
            at: now,
            record: Record::RunStarted(start),
        });
        run
    }

    /// Begins any later transition. `flow` and `event` must be those that the run started with.
    pub fn resume(
        flow: &'a Flow,
        event: &'a Event,
        id: i64,
        state: State,
        now: DateTime<Utc>,
    ) -> Self {
        Self {
            flow,
            event,
            id,
            now,
            state,
            fired_timers: HashMap::new(),
            bytes_read: 0,
            is_cut_short: false,
            entries: Vec::new(),
            effects: Vec::new(),
        }
    }

    /// Takes every step as far as it can go now, and ends the transition.
    pub fn finish(mut self) -> Changes<'a> {
        if !self.state.has_ended() {
            self.walk();
        }
        // The walk may have ended the run.
        if !self.state.has_ended() {
            if self.is_cut_short {
                self.replace_timer(NEXT_TRANSITION, Some(self.now));
            }
            if self.is_checkpoint_due() {
                let state = Box::new(self.state.clone());
                self.record(Record::CheckpointWritten(state));
            }
        }
        Changes {
            state: self.state,
            entries: self.entries,
            effects: self.effects,
        }
    }

    /// A checkpoint grows with the number of steps in the state. So the interval grows with that
    /// number too, and checkpoints take no more room than the other records do.
    fn is_checkpoint_due(&self) -> bool {
        let records_since = (self.state.seq - self.state.checkpoint_seq) as usize;
        records_since >= CHECKPOINT_INTERVAL.max(self.state.steps.len())
    }

    /// Appends a record, and folds it into the state.
    fn record(&mut self, record: Record) {
        let entry = Entry {
            seq: self.state.seq + 1,
            at: self.now,
            record,
        };
        self.state.apply(&entry);
        self.entries.push(entry);
    }

    fn add_effect(&mut self, key: &str, effect: Effect<'a>) {
        self.effects.push((key.to_owned(), effect));
    }

    /// Takes back a step's timer, wait or dispatch. The caller carries out withdrawals first, so
    /// any effect that this transition has already added for the step must be dropped here.
    fn withdraw(&mut self, key: &str) {
        self.effects.retain(|(step, _)| step != key);
        self.add_effect(key, Effect::Withdraw);
    }

    /// Replaces a step's timer. Do not use this for a step that waits for an event: its wait would
    /// be withdrawn with the old timer.
    fn replace_timer(&mut self, key: &str, until: Option<DateTime<Utc>>) {
        self.withdraw(key);
        if until.is_some() {
            self.add_effect(key, Effect::Timer(until));
        }
    }

    /// Completes a step that is not a group, or fails it if its output is over a limit. `event_id`
    /// is the event that ended the step's wait.
    fn complete(&mut self, key: &str, output: Json, event_id: Option<i64>) {
        let bytes = output.get().len();
        if bytes > MAX_OUTPUT_BYTES {
            let error = format!("its output is {bytes} bytes; the limit is 1 MiB");
            self.fail(key, &error, None);
        } else if bytes >= SMALL_OUTPUT_BYTES && bytes + self.state.bytes() > MAX_STATE_BYTES {
            let error = "with its output, the run's outputs are over 8 MiB";
            self.fail(key, error, None);
        } else {
            self.record(Record::StepCompleted {
                step: key.to_owned(),
                output,
                event_id,
            });
        }
    }

    /// Fails a step, with no further attempt. For a group, `cause` is the key of the step at fault.
    fn fail(&mut self, key: &str, error: &str, cause: Option<String>) {
        self.record(Record::StepFailed {
            step: key.to_owned(),
            error: one_line(error, MAX_ERROR_CHARS),
            cause,
        });
    }

    /// Records that attempt number `attempt` has failed, and that the next is due `at`.
    fn record_retry(&mut self, key: &str, attempt: u32, error: &str, at: DateTime<Utc>) {
        self.record(Record::RetryScheduled {
            step: key.to_owned(),
            attempt,
            error: one_line(error, MAX_ERROR_CHARS),
            at,
        });
    }
}
