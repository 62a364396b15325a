//! Folding a history into a state: what each record changes.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};

use crate::json::Json;
use crate::key::{ON_FAILURE, is_inside};
use crate::record::{Entry, Record};
use crate::state::{Answer, Ending, Failure, OpenStep, Phase, Start, State};

impl State {
    /// Folds a history, which may begin at the run's first record or at any checkpoint. The state
    /// in a later checkpoint is not read, as the records before it add up to the same.
    pub fn fold(entries: impl IntoIterator<Item = Entry>) -> Result<Self, String> {
        let mut entries = entries.into_iter();
        let Some(mut state) = entries.next().and_then(Self::from_first_entry) else {
            return Err("its history has no start".to_owned());
        };
        for entry in entries {
            if entry.seq != state.seq + 1 {
                return Err(format!("its history has a gap after record {}", state.seq));
            }
            state.apply(&entry);
        }
        Ok(state)
    }

    fn from_first_entry(entry: Entry) -> Option<Self> {
        match entry.record {
            Record::RunStarted(start) if entry.seq == 1 => Some(Self::new(start, entry.at)),
            // A checkpoint holds the state from just before the checkpoint's own record.
            Record::CheckpointWritten(state) => Some(Self {
                seq: entry.seq,
                updated_at: entry.at,
                checkpoint_seq: entry.seq,
                ..*state
            }),
            _ => None,
        }
    }

    /// The state after a run's first record.
    pub(crate) fn new(start: Start, at: DateTime<Utc>) -> Self {
        Self {
            start,
            started_at: at,
            updated_at: at,
            seq: 1,
            checkpoint_seq: 0,
            ending: None,
            steps: BTreeMap::new(),
            steps_begun: 0,
            taken_events: Vec::new(),
            skipped_on_failure: Vec::new(),
        }
    }

    /// Folds in one more record.
    pub(crate) fn apply(&mut self, entry: &Entry) {
        self.seq = entry.seq;
        self.updated_at = entry.at;
        match &entry.record {
            Record::RunStarted(_) => {}
            Record::StepStarted {
                step,
                kind,
                attempt,
                until,
                items,
            } => {
                let open = OpenStep {
                    kind: kind.clone(),
                    attempt: *attempt,
                    since: entry.at,
                    until: *until,
                    items: items.clone(),
                    message: None,
                    answer: None,
                };
                self.step_started(step, open);
            }
            Record::StepCompleted {
                step,
                output,
                event_id,
            } => self.step_completed(step, output, *event_id),
            Record::StepSkipped { step } => self.step_skipped(step),
            Record::StepFailed { step, error, cause } => {
                self.step_failed(step, error, cause.as_deref());
            }
            Record::StepCancelled { step } => {
                self.steps.remove(step);
            }
            Record::RetryScheduled {
                step, attempt, at, ..
            } => self.retry_scheduled(step, *attempt, *at),
            Record::ApprovalRequested {
                step,
                message,
                until,
            } => {
                if let Some(open) = self.open_mut(step) {
                    open.message = message.clone();
                    open.until = *until;
                }
            }
            Record::ApprovalGranted(decision) => {
                self.approval_answered(&decision.step, Answer::Granted(decision.clone()));
            }
            Record::ApprovalRejected(decision) => {
                self.approval_answered(&decision.step, Answer::Rejected(decision.clone()));
            }
            Record::ApprovalDeferred { step, until, .. } => {
                if let Some(open) = self.open_mut(step) {
                    open.until = *until;
                }
            }
            Record::CheckpointWritten(_) => self.checkpoint_seq = entry.seq,
            Record::RunCompleted {} => self.ending = Some(Ending::Completed),
            Record::RunFailed(failure) => self.ending = Some(Ending::Failed(failure.clone())),
            Record::RunCancelled(_) => self.run_cancelled(),
            Record::RunRetried(_) => self.run_retried(),
        }
    }

    fn set_phase(&mut self, key: &str, phase: Phase) {
        self.steps.insert(key.to_owned(), phase);
    }

    fn step_started(&mut self, key: &str, open: OpenStep) {
        self.set_phase(key, Phase::Open(Box::new(open)));
        self.steps_begun += 1;
    }

    fn step_completed(&mut self, key: &str, output: &Json, event_id: Option<i64>) {
        // The output of a `for_each` holds the outputs of all its items, so their steps can go.
        let is_for_each = self.open(key).is_some_and(|open| open.items.is_some());
        if is_for_each {
            self.steps.retain(|other, _| !is_inside(other, key));
        }
        self.set_phase(key, Phase::Done(output.clone()));
        if let Some(event_id) = event_id {
            self.taken_events.push(event_id);
        }
    }

    fn step_skipped(&mut self, key: &str) {
        self.set_phase(key, Phase::Done(Json::default()));
        if key.starts_with(ON_FAILURE) {
            self.skipped_on_failure.push(key.to_owned());
        }
        self.steps_begun += 1;
    }

    fn step_failed(&mut self, key: &str, error: &str, cause: Option<&str>) {
        let failure = Failure {
            step: cause.unwrap_or(key).to_owned(),
            error: error.to_owned(),
        };
        self.set_phase(key, Phase::Failed(failure));
    }

    fn retry_scheduled(&mut self, key: &str, attempt: u32, until: DateTime<Utc>) {
        // A call's dispatch retries by itself, so the step stays open.
        if let Some(open) = self.open_mut(key)
            && open.is_call()
        {
            open.attempt = attempt + 1;
            return;
        }
        // A group's next attempt repeats only the steps in it that are not done.
        self.steps
            .retain(|other, phase| !is_inside(other, key) || phase.is_done());
        self.set_phase(key, Phase::AwaitingRetry { attempt, until });
    }

    fn approval_answered(&mut self, key: &str, answer: Answer) {
        if let Some(open) = self.open_mut(key) {
            open.answer = Some(answer);
        }
    }

    fn run_cancelled(&mut self) {
        self.steps
            .retain(|_, phase| matches!(phase, Phase::Done(_) | Phase::Failed(_)));
        self.ending = Some(Ending::Cancelled);
    }

    /// Forgets every step that is not done, so that the next walk begins those steps again.
    fn run_retried(&mut self) {
        self.steps.retain(|_, phase| phase.is_done());
        for key in self.skipped_on_failure.drain(..) {
            self.steps.remove(&key);
        }
        self.ending = None;
    }
}
