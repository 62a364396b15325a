//! One turn of a run: what has happened, and what an operator asks, become records and effects.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};
use outboxd_contract::{Event, one_line};
use serde::{Deserialize, Serialize};

use crate::definition::{Action, Flow};
use crate::state::Ending;
use crate::{
    Approval, Decision, Entry, Json, MAX_OUTPUT_BYTES, MAX_STATE_BYTES, NEXT_TURN, Record,
    Signature, Start, State,
};

/// A checkpoint follows this many records, or as many as the state has steps, so that checkpoints take no more
/// room than the records do.
const CHECKPOINT_INTERVAL: usize = 16;
/// Later attempts of one call are only in `dispatch_attempts`.
const MAX_RECORDED_RETRIES: u32 = 100;

/// Why a run is woken for one of its steps.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// Its call was delivered, with this result.
    Sent(Json),
    /// Its call is dead or cancelled.
    Failed(String),
    /// An attempt of its call has failed, and there will be another.
    #[expect(missing_docs, reason = "each is as in the record RETRY_SCHEDULED")]
    Retrying {
        attempt: u32,
        error: String,
        at: DateTime<Utc>,
    },
    /// Its call is back in the queue.
    Requeued,
    /// Its timer has come, or was cut short by an event; with that event and its id.
    Due(Option<(i64, Json)>),
}

/// What must happen in the transaction that appends a turn's records. Withdrawals go first.
#[derive(Debug, PartialEq)]
pub enum Effect<'a> {
    /// Queue the step's dispatch. If a dead one is left of it, queue that again.
    Call(Call<'a>),
    /// Send [`Signal::Due`] at that time; with none, only for an event.
    Timer(Option<DateTime<Utc>>),
    /// Cut the timer short for an event.
    Wait(Wait<'a>),
    /// Take back the step's timer, wait or dispatch, as far as it has not begun.
    Withdraw,
}

/// A child dispatch.
#[derive(Debug, PartialEq)]
#[expect(missing_docs, reason = "each is as in the definition")]
pub struct Call<'a> {
    pub dispatch_type: &'a str,
    pub target: &'a serde_json::Value,
    pub retry: Option<&'a serde_json::Value>,
    pub body: Option<Json>,
    /// For a mail, whose templates are filled in as it is sent.
    pub variables: Option<String>,
}

/// The event that a step waits for.
#[derive(Debug, PartialEq)]
#[expect(missing_docs, reason = "each is as in the definition")]
pub struct Wait<'a> {
    pub event_types: &'a [String],
    pub paths: &'a [Vec<String>],
    pub values: Json,
    /// Later events do not count.
    pub until: Option<DateTime<Utc>>,
    /// Nor do these.
    pub taken: Vec<i64>,
}

/// The outcome of a turn.
pub struct Changes<'a> {
    /// With the new records folded in.
    pub state: State,
    /// To append.
    pub entries: Vec<Entry>,
    /// Each with the key of its step.
    pub effects: Vec<(String, Effect<'a>)>,
}

/// A run in the middle of a turn.
pub struct Run<'a> {
    pub(crate) flow: &'a Flow,
    pub(crate) event: &'a Event,
    pub(crate) id: i64,
    pub(crate) now: DateTime<Utc>,
    pub(crate) state: State,
    /// The timers that have come, until the walk reaches their steps.
    pub(crate) due: HashMap<String, Option<(i64, Json)>>,
    /// Of `TURN_BUDGET`.
    pub(crate) spent: usize,
    /// A step has not begun for want of it.
    pub(crate) is_cut_short: bool,
    entries: Vec<Entry>,
    effects: Vec<(String, Effect<'a>)>,
}

impl<'a> Run<'a> {
    /// The first turn of a run.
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
        let entries = vec![Entry {
            seq: 1,
            at: now,
            record: Record::RunStarted(start.clone()),
        }];
        Self {
            entries,
            ..Self::resume(flow, event, id, State::new(start, now), now)
        }
    }

    /// Any later one. `flow` and `event` must be those that it started with.
    pub fn resume(
        flow: &'a Flow,
        event: &'a Event,
        id: i64,
        state: State,
        now: DateTime<Utc>,
    ) -> Self {
        let (due, entries, effects) = Default::default();
        Self {
            flow,
            event,
            id,
            now,
            state,
            due,
            spent: 0,
            is_cut_short: false,
            entries,
            effects,
        }
    }

    /// A signal that is out of date changes nothing.
    pub fn signal(&mut self, key: &str, signal: Signal) {
        let (step, call) = (
            key.to_owned(),
            self.state
                .open(key)
                .filter(|open| open.is_call())
                .map(|open| open.attempt),
        );
        match (signal, call) {
            (Signal::Due(event), _) => _ = self.due.insert(step, event),
            (Signal::Sent(output), Some(_)) => self.complete(key, output, None),
            (Signal::Failed(error), Some(_)) => self.record(Record::StepFailed {
                step,
                error: clean(&error),
                cause: None,
            }),
            (Signal::Retrying { attempt, error, at }, Some(current))
                if (current..=MAX_RECORDED_RETRIES).contains(&attempt) =>
            {
                self.record(Record::RetryScheduled {
                    step,
                    attempt,
                    error: clean(&error),
                    at,
                });
            }
            // It was in flight when the run was cancelled.
            (Signal::Retrying { .. } | Signal::Requeued, None) => {
                self.effect(key, Effect::Withdraw)
            }
            _ => {}
        }
    }

    /// Grants or rejects an approval. `step` may be left out if only one waits.
    pub fn decide(
        &mut self,
        step: Option<&str>,
        is_granted: bool,
        Signature { by, reason }: Signature,
    ) -> Result<(), String> {
        let decision = Decision {
            step: self.approval(step)?.step,
            by,
            reason,
        };
        self.record(if is_granted {
            Record::ApprovalGranted(decision)
        } else {
            Record::ApprovalRejected(decision)
        });
        Ok(())
    }

    /// Puts an approval's deadline `span` from now, or by default its whole timeout. It never comes sooner.
    pub fn defer(
        &mut self,
        step: Option<&str>,
        span: Option<TimeDelta>,
        Signature { by, reason }: Signature,
    ) -> Result<(), String> {
        let Approval { step, until, .. } = self.approval(step)?;
        let timeout = match self.flow.step(&step).map(|defined| &defined.action) {
            Some(Action::Approval { timeout, .. }) => timeout.millis,
            _ => None,
        };
        let until = until.map(|until| {
            until.max(
                self.now
                    + span
                        .or(timeout.map(TimeDelta::milliseconds))
                        .unwrap_or_default(),
            )
        });
        self.record(Record::ApprovalDeferred {
            step: step.clone(),
            by,
            reason,
            until,
        });
        self.arm(&step, until);
        Ok(())
    }

    fn approval(&self, step: Option<&str>) -> Result<Approval, String> {
        let mut waiting = self.state.approvals();
        let keys = waiting
            .iter()
            .take(10)
            .map(|approval| approval.step.as_str())
            .collect::<Vec<_>>()
            .join(", ");
        waiting.retain(|approval| {
            step.is_none_or(|step| {
                approval.step == step || approval.step.rsplit('.').next() == Some(step)
            })
        });
        match (waiting.pop(), waiting.is_empty()) {
            (None, _) if keys.is_empty() => Err(match self.state.current_steps().next() {
                Some(step) => format!("no approval waits; the run is at the step {step}"),
                None => format!("no approval waits; the run is {}", self.state.status()),
            }),
            (Some(only), true) if only.until.is_some_and(|until| until <= self.now) => {
                Err("the approval has timed out".to_owned())
            }
            (Some(only), true) => Ok(only),
            _ => Err(format!(
                "name one `step` of those that wait for approval: {keys}"
            )),
        }
    }

    /// Ends it where it stands. `on_failure` does not run.
    pub fn cancel(&mut self, signature: Signature) -> Result<(), String> {
        if self.state.ending.is_some() {
            return Err(format!("the run is already {}", self.state.status()));
        }
        let current: Vec<String> = self.state.current_steps().map(str::to_owned).collect();
        current
            .iter()
            .for_each(|key| self.effect(key, Effect::Withdraw));
        self.record(Record::RunCancelled(signature));
        Ok(())
    }

    /// Goes on from the steps that failed.
    pub fn retry(&mut self, signature: Signature) -> Result<(), String> {
        if !matches!(self.state.ending, Some(Ending::Failed(_))) {
            return Err(format!(
                "only a failed run can be retried, and this one is {}",
                self.state.status()
            ));
        }
        self.record(Record::RunRetried(signature));
        Ok(())
    }

    /// Takes every step that can be taken now.
    pub fn finish(mut self) -> Changes<'a> {
        if self.state.ending.is_none() {
            self.walk();
        }
        if self.is_cut_short && self.state.ending.is_none() {
            self.arm(NEXT_TURN, Some(self.now));
        }
        let unchecked = (self.state.seq - self.state.checkpoint_seq) as usize;
        if self.state.ending.is_none()
            && unchecked >= CHECKPOINT_INTERVAL.max(self.state.steps.len())
        {
            self.record(Record::CheckpointWritten(Box::new(self.state.clone())));
        }
        Changes {
            state: self.state,
            entries: self.entries,
            effects: self.effects,
        }
    }

    pub(crate) fn record(&mut self, record: Record) {
        let entry = Entry {
            seq: self.state.seq + 1,
            at: self.now,
            record,
        };
        self.state.apply(&entry);
        self.entries.push(entry);
    }

    pub(crate) fn effect(&mut self, key: &str, effect: Effect<'a>) {
        if effect == Effect::Withdraw {
            self.effects.retain(|(step, _)| step != key);
        }
        self.effects.push((key.to_owned(), effect));
    }

    /// Replaces a step's timer. It is not for one that waits for an event, which would be withdrawn with it.
    pub(crate) fn arm(&mut self, key: &str, until: Option<DateTime<Utc>>) {
        self.effect(key, Effect::Withdraw);
        if until.is_some() {
            self.effect(key, Effect::Timer(until));
        }
    }

    /// An output that is over a limit fails its step.
    pub(crate) fn complete(&mut self, key: &str, output: Json, event_id: Option<i64>) {
        let (step, bytes) = (key.to_owned(), output.get().len());
        let error = match bytes {
            _ if bytes > MAX_OUTPUT_BYTES => {
                format!("its output is {bytes} bytes; the limit is 1 MiB")
            }
            // A small one always fits, so that `on_failure` can run.
            1024.. if bytes + self.state.bytes() > MAX_STATE_BYTES => {
                "with its output, the run's outputs are over 8 MiB".to_owned()
            }
            _ => {
                return self.record(Record::StepCompleted {
                    step,
                    output,
                    event_id,
                });
            }
        };
        self.record(Record::StepFailed {
            step,
            error,
            cause: None,
        });
    }
}

pub(crate) fn clean(error: &str) -> String {
    one_line(error, 1000)
}
