//! A run's state, and the questions that it answers. `fold.rs` computes it from the history.
//!
//! A checkpoint stores the state as JSON, so the serde names and shapes here must not change.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::json::Json;
use crate::key::is_inside;

/// All that is known of a run. It can be read without the flow's definition.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// What started the run.
    pub start: Start,
    /// The time of the first record.
    pub started_at: DateTime<Utc>,
    /// The time of the last record.
    pub updated_at: DateTime<Utc>,
    /// The `seq` of the last record.
    pub seq: i32,
    /// The `seq` of the last checkpoint, or 0.
    pub(crate) checkpoint_seq: i32,
    /// `None` while the run goes on.
    pub(crate) ending: Option<Ending>,
    /// The phase of each step, by key. A step that is absent is yet to begin.
    pub(crate) steps: BTreeMap<String, Phase>,
    /// How many times a step has been started or skipped.
    pub(crate) steps_begun: u32,
    /// The ids of the events that have ended a wait of this run. They end no later wait.
    pub(crate) taken_events: Vec<i64>,
    /// The keys of the steps under `on_failure` that were skipped. If the run is retried and fails
    /// again, their conditions are evaluated again.
    pub(crate) skipped_on_failure: Vec<String>,
}

/// What started a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Start {
    /// The flow's name.
    pub flow: String,
    /// The version of the definition. The run keeps to this version to its end.
    pub version: i32,
    /// The event that started the run.
    pub event_id: i64,
    /// That event's tenant.
    pub tenant_id: Option<String>,
}

/// Why a step or a run has failed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// The key of the step at fault.
    pub step: String,
    /// What went wrong.
    pub error: String,
}

/// Who granted or rejected an approval, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each is as in the record APPROVAL_GRANTED")]
pub struct Decision {
    pub step: String,
    pub by: String,
    pub reason: Option<String>,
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

/// How a run has ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    Completed,
    Failed(Failure),
    Cancelled,
}

/// Where a step stands, once it has begun.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    Open(Box<OpenStep>),
    /// Attempt number `attempt` has failed, and the next is due at `until`. A call is never in this
    /// phase after it was queued: it stays open while its dispatch retries.
    #[serde(rename = "resting")]
    AwaitingRetry {
        attempt: u32,
        until: DateTime<Utc>,
    },
    /// With the step's output. A step that was skipped has the output `null`.
    Done(Json),
    Failed(Failure),
}

/// A step that has started and not ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct OpenStep {
    /// See [`crate::definition::Action::kind`].
    pub(crate) kind: String,
    /// Counts from 1.
    pub(crate) attempt: u32,
    /// When the step started.
    pub(crate) since: DateTime<Utc>,
    /// When a sleep ends, or when a wait or an approval times out.
    pub(crate) until: Option<DateTime<Utc>>,
    /// The list of a `for_each`.
    pub(crate) items: Option<Json>,
    /// The message of an approval.
    pub(crate) message: Option<String>,
    /// The answer to an approval.
    #[serde(rename = "decision")]
    pub(crate) answer: Option<Answer>,
}

/// A person's answer to an approval. It is stored as the pair `[is_granted, decision]`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(bool, Decision)", into = "(bool, Decision)")]
pub(crate) enum Answer {
    Granted(Decision),
    Rejected(Decision),
}

impl From<(bool, Decision)> for Answer {
    fn from((is_granted, decision): (bool, Decision)) -> Self {
        if is_granted {
            Self::Granted(decision)
        } else {
            Self::Rejected(decision)
        }
    }
}

impl From<Answer> for (bool, Decision) {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Granted(decision) => (true, decision),
            Answer::Rejected(decision) => (false, decision),
        }
    }
}

impl OpenStep {
    pub(crate) fn is_call(&self) -> bool {
        matches!(
            self.kind.as_str(),
            "webhook" | "connector" | "email" | "task" | "publish"
        )
    }

    fn is_group(&self) -> bool {
        matches!(self.kind.as_str(), "steps" | "parallel" | "for_each")
    }

    fn awaits_decision(&self) -> bool {
        self.kind == "approval" && self.answer.is_none()
    }
}

impl Phase {
    pub(crate) fn is_done(&self) -> bool {
        matches!(self, Self::Done(_))
    }

    fn is_open_call(&self) -> bool {
        matches!(self, Self::Open(open) if open.is_call())
    }

    /// Whether the step itself waits for something: a dispatch, a timer, an event or a person.
    fn is_current(&self) -> bool {
        match self {
            Self::Open(open) => !open.is_group(),
            Self::AwaitingRetry { .. } => true,
            Self::Done(_) | Self::Failed(_) => false,
        }
    }

    /// The size of the JSON that the step holds: its output, or its list of items.
    fn bytes(&self) -> usize {
        match self {
            Self::Done(output) => output.get().len(),
            Self::Open(open) => open.items.as_ref().map_or(0, |items| items.get().len()),
            Self::AwaitingRetry { .. } | Self::Failed(_) => 0,
        }
    }
}

impl State {
    /// The run's status as users see it. A run is `running` while a call is under way and is
    /// otherwise `waiting`, until it is `completed`, `failed` or `cancelled`.
    pub fn status(&self) -> &'static str {
        match self.ending {
            Some(Ending::Completed) => "completed",
            Some(Ending::Failed(_)) => "failed",
            Some(Ending::Cancelled) => "cancelled",
            None if self.steps.values().any(Phase::is_open_call) => "running",
            None => "waiting",
        }
    }

    /// Why the run has failed, if it has.
    pub fn failure(&self) -> Option<&Failure> {
        match &self.ending {
            Some(Ending::Failed(failure)) => Some(failure),
            _ => None,
        }
    }

    /// The keys of the steps that are under way. A group is listed only while it awaits a retry.
    pub fn current_steps(&self) -> impl Iterator<Item = &str> {
        self.steps
            .iter()
            .filter(|(_, phase)| phase.is_current())
            .map(|(key, _)| key.as_str())
    }

    /// The approvals that wait for a decision.
    pub fn approvals(&self) -> Vec<Approval> {
        let mut approvals = Vec::new();
        for (key, phase) in &self.steps {
            if let Phase::Open(open) = phase
                && open.awaits_decision()
            {
                approvals.push(Approval {
                    step: key.clone(),
                    message: open.message.clone(),
                    requested_at: open.since,
                    until: open.until,
                });
            }
        }
        approvals
    }

    /// About how much memory the state takes.
    pub fn bytes(&self) -> usize {
        self.steps
            .iter()
            .map(|(key, phase)| key.len() + phase.bytes())
            .sum()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// The step with this key, if it is open.
    pub(crate) fn open(&self, key: &str) -> Option<&OpenStep> {
        match self.steps.get(key)? {
            Phase::Open(open) => Some(open),
            _ => None,
        }
    }

    pub(crate) fn open_mut(&mut self, key: &str) -> Option<&mut OpenStep> {
        match self.steps.get_mut(key)? {
            Phase::Open(open) => Some(open),
            _ => None,
        }
    }

    /// The output of the step with this key, if it is done.
    pub(crate) fn output(&self, key: &str) -> Option<&Json> {
        match self.steps.get(key)? {
            Phase::Done(output) => Some(output),
            _ => None,
        }
    }

    /// The steps that have begun inside the group `outer`, at any depth.
    pub(crate) fn inside<'a>(
        &'a self,
        outer: &'a str,
    ) -> impl Iterator<Item = (&'a String, &'a Phase)> {
        // Keys that start alike sort together. Among those, `shipment` is not inside `ship`.
        self.steps
            .range(outer.to_owned()..)
            .take_while(move |(key, _)| key.starts_with(outer))
            .filter(move |(key, _)| is_inside(key, outer))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_checkpoint_keeps_its_stored_form() {
        let at = "2026-01-01T00:00:00Z";
        let stored = json!({
            "start": {"flow": "f", "version": 1, "event_id": 7, "tenant_id": null},
            "started_at": at,
            "updated_at": at,
            "seq": 20,
            "checkpoint_seq": 0,
            "ending": null,
            "steps": {
                "a": {"done": {"status": 200}},
                "b": {"resting": {"attempt": 1, "until": at}},
                "c": {"failed": {"step": "c", "error": "no"}},
                "d": {"open": {
                    "kind": "approval",
                    "attempt": 1,
                    "since": at,
                    "until": null,
                    "items": null,
                    "message": null,
                    "decision": [false, {"step": "d", "by": "ann", "reason": null}],
                }},
            },
            "steps_begun": 4,
            "taken_events": [8],
            "skipped_on_failure": [],
        });
        let state: State = serde_json::from_str(&stored.to_string()).unwrap();
        let answer = &state.open("d").unwrap().answer;
        assert!(matches!(answer, Some(Answer::Rejected(_))), "{answer:?}");

        let written: Value = serde_json::from_str(Json::of(&state).get()).unwrap();
        assert_eq!(written, stored);
    }
}
