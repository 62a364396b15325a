//! A run's state: a fold over its history, which needs no definition. A checkpoint stores it as JSON.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{Decision, Entry, Failure, Json, ON_FAILURE, Record, Start};

/// All that is known of a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// What started it.
    pub start: Start,
    /// Of its first record.
    pub started_at: DateTime<Utc>,
    /// Of its last.
    pub updated_at: DateTime<Utc>,
    /// Of its last.
    pub seq: i32,
    pub(crate) checkpoint_seq: i32,
    pub(crate) ending: Option<Ending>,
    /// By key: a step's id after those of the steps around it, as in `ship[3].label`.
    pub(crate) steps: BTreeMap<String, Phase>,
    pub(crate) steps_begun: u32,
    /// Events that have ended one of its waits, and end no other.
    pub(crate) taken_events: Vec<i64>,
    /// The steps under `on_failure` that were skipped, and get another look should a retried run fail again.
    pub(crate) skipped_on_failure: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    Completed,
    Failed(Failure),
    Cancelled,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    Open(Box<Open>),
    /// Between two attempts.
    Resting {
        attempt: u32,
        until: DateTime<Utc>,
    },
    /// A step that was skipped has the output `null`.
    Done(Json),
    Failed(Failure),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Open {
    pub(crate) kind: String,
    pub(crate) attempt: u32,
    pub(crate) since: DateTime<Utc>,
    pub(crate) until: Option<DateTime<Utc>>,
    pub(crate) items: Option<Json>,
    pub(crate) message: Option<String>,
    /// Whether it was granted, and by whom.
    pub(crate) decision: Option<(bool, Decision)>,
}

impl Open {
    pub(crate) fn is_call(&self) -> bool {
        matches!(
            self.kind.as_str(),
            "webhook" | "connector" | "email" | "task" | "publish"
        )
    }

    fn holds_steps(&self) -> bool {
        matches!(self.kind.as_str(), "steps" | "parallel" | "for_each")
    }
}

/// An approval that waits for a decision.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each is as in the record APPROVAL_REQUESTED")]
pub struct Approval {
    pub step: String,
    pub message: Option<String>,
    pub requested_at: DateTime<Utc>,
    pub until: Option<DateTime<Utc>>,
}

impl State {
    /// Folds a history from its start, or from any checkpoint. Later checkpoints add nothing to it.
    pub fn fold(entries: impl IntoIterator<Item = Entry>) -> Result<Self, String> {
        let mut entries = entries.into_iter();
        let mut state = match entries.next() {
            Some(Entry {
                seq: 1,
                at,
                record: Record::RunStarted(start),
            }) => Self::new(start, at),
            Some(Entry {
                seq,
                at,
                record: Record::CheckpointWritten(state),
            }) => Self {
                seq,
                updated_at: at,
                checkpoint_seq: seq,
                ..*state
            },
            _ => return Err("its history has no start".to_owned()),
        };
        for entry in entries {
            if entry.seq != state.seq + 1 {
                return Err(format!("its history has a gap after record {}", state.seq));
            }
            state.apply(&entry);
        }
        Ok(state)
    }

    pub(crate) fn new(start: Start, at: DateTime<Utc>) -> Self {
        let (steps, taken_events, skipped_on_failure) = Default::default();
        Self {
            start,
            started_at: at,
            updated_at: at,
            seq: 1,
            checkpoint_seq: 0,
            ending: None,
            steps,
            steps_begun: 0,
            taken_events,
            skipped_on_failure,
        }
    }

    pub(crate) fn apply(&mut self, Entry { seq, at, record }: &Entry) {
        (self.seq, self.updated_at) = (*seq, *at);
        match record {
            Record::RunStarted(_) => {}
            Record::StepStarted {
                step,
                kind,
                attempt,
                until,
                items,
            } => {
                let (kind, items) = (kind.clone(), items.clone());
                let open = Open {
                    kind,
                    attempt: *attempt,
                    since: *at,
                    until: *until,
                    items,
                    message: None,
                    decision: None,
                };
                self.steps.insert(step.clone(), Phase::Open(Box::new(open)));
                self.steps_begun += 1;
            }
            Record::StepCompleted {
                step,
                output,
                event_id,
            } => {
                // What the items of a for_each gave is in its output.
                if self.open(step).is_some_and(|open| open.items.is_some()) {
                    self.steps.retain(|key, _| !is_inside(key, step));
                }
                self.steps.insert(step.clone(), Phase::Done(output.clone()));
                self.taken_events.extend(event_id);
            }
            Record::StepSkipped { step } => {
                self.steps
                    .insert(step.clone(), Phase::Done(Json::default()));
                self.skipped_on_failure
                    .extend(step.starts_with(ON_FAILURE).then(|| step.clone()));
                self.steps_begun += 1;
            }
            Record::StepFailed { step, error, cause } => {
                let failure = Failure {
                    step: cause.as_ref().unwrap_or(step).clone(),
                    error: error.clone(),
                };
                self.steps.insert(step.clone(), Phase::Failed(failure));
            }
            Record::StepCancelled { step } => _ = self.steps.remove(step),
            Record::RetryScheduled {
                step,
                attempt,
                at: until,
                ..
            } => match self.open_mut(step) {
                Some(call) if call.is_call() => call.attempt = attempt + 1,
                _ => {
                    self.steps.retain(|key, phase| {
                        !is_inside(key, step) || matches!(phase, Phase::Done(_))
                    });
                    self.steps.insert(
                        step.clone(),
                        Phase::Resting {
                            attempt: *attempt,
                            until: *until,
                        },
                    );
                }
            },
            Record::ApprovalRequested {
                step,
                message,
                until,
            } => {
                self.open_mut(step)
                    .into_iter()
                    .for_each(|open| (open.message, open.until) = (message.clone(), *until));
            }
            Record::ApprovalGranted(decision) | Record::ApprovalRejected(decision) => {
                let is_granted = matches!(record, Record::ApprovalGranted(_));
                self.open_mut(&decision.step)
                    .into_iter()
                    .for_each(|open| open.decision = Some((is_granted, decision.clone())));
            }
            Record::ApprovalDeferred { step, until, .. } => self
                .open_mut(step)
                .into_iter()
                .for_each(|open| open.until = *until),
            Record::CheckpointWritten(_) => self.checkpoint_seq = *seq,
            Record::RunCompleted {} => self.ending = Some(Ending::Completed),
            Record::RunFailed(failure) => self.ending = Some(Ending::Failed(failure.clone())),
            Record::RunCancelled(_) => {
                self.steps
                    .retain(|_, phase| matches!(phase, Phase::Done(_) | Phase::Failed(_)));
                self.ending = Some(Ending::Cancelled);
            }
            Record::RunRetried(_) => {
                self.steps
                    .retain(|_, phase| matches!(phase, Phase::Done(_)));
                self.skipped_on_failure
                    .drain(..)
                    .for_each(|key| _ = self.steps.remove(&key));
                self.ending = None;
            }
        }
    }

    pub(crate) fn open(&self, key: &str) -> Option<&Open> {
        if let Phase::Open(open) = self.steps.get(key)? {
            Some(open)
        } else {
            None
        }
    }

    /// The steps inside a step, at any depth.
    pub(crate) fn inside<'a>(
        &'a self,
        outer: &'a str,
    ) -> impl Iterator<Item = (&'a String, &'a Phase)> {
        let alike = self
            .steps
            .range(outer.to_owned()..)
            .take_while(move |(key, _)| key.starts_with(outer));
        alike.filter(move |(key, _)| is_inside(key, outer))
    }

    fn open_mut(&mut self, key: &str) -> Option<&mut Open> {
        if let Phase::Open(open) = self.steps.get_mut(key)? {
            Some(open)
        } else {
            None
        }
    }

    /// `running` while a call is under way, else `waiting`; or `completed`, `failed` or `cancelled`.
    pub fn status(&self) -> &'static str {
        match self.ending {
            Some(Ending::Completed) => "completed",
            Some(Ending::Failed(_)) => "failed",
            Some(Ending::Cancelled) => "cancelled",
            None if self
                .steps
                .values()
                .any(|phase| matches!(phase, Phase::Open(open) if open.is_call())) =>
            {
                "running"
            }
            None => "waiting",
        }
    }

    /// Why it has failed.
    pub fn failure(&self) -> Option<&Failure> {
        if let Ending::Failed(failure) = self.ending.as_ref()? {
            Some(failure)
        } else {
            None
        }
    }

    /// The keys of the steps that are under way, without those that only hold others.
    pub fn current_steps(&self) -> impl Iterator<Item = &str> {
        let is_current = |phase: &Phase| match phase {
            Phase::Open(open) => !open.holds_steps(),
            other => matches!(other, Phase::Resting { .. }),
        };
        self.steps
            .iter()
            .filter(move |(_, phase)| is_current(phase))
            .map(|(key, _)| key.as_str())
    }

    /// Those that wait for a decision.
    pub fn approvals(&self) -> Vec<Approval> {
        let approval = |key: &str| {
            let open = self
                .open(key)
                .filter(|open| open.kind == "approval" && open.decision.is_none())?;
            Some(Approval {
                step: key.to_owned(),
                message: open.message.clone(),
                requested_at: open.since,
                until: open.until,
            })
        };
        self.current_steps().filter_map(approval).collect()
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let bytes = |phase: &Phase| match phase {
            Phase::Done(output) => output.get().len(),
            Phase::Open(open) => open.items.as_ref().map_or(0, |items| items.get().len()),
            _ => 0,
        };
        self.steps
            .iter()
            .map(|(key, phase)| key.len() + bytes(phase))
            .sum()
    }
}

fn is_inside(key: &str, outer: &str) -> bool {
    key.strip_prefix(outer)
        .is_some_and(|rest| rest.starts_with(['.', '[']))
}
