//! The records of a run's history.

#![expect(
    missing_docs,
    reason = "the manual describes each record and its payload"
)]

mod announcement;
mod stored;

pub use announcement::Announcement;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
pub use stored::StoredRecord;

use crate::json::Json;
use crate::state::{Decision, Failure, Start, State};

/// A row of `flow_run_events`.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// The record's place in the history. It counts from 1, without gaps.
    pub seq: i32,
    pub at: DateTime<Utc>,
    pub record: Record,
}

/// One fact about a run. A variant's name is the stored `kind`, and its fields are the stored
/// `payload`. Each field `step` holds a step's key, such as `ship[3].label`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Record {
    RunStarted(Start),
    StepStarted {
        step: String,
        kind: String,
        attempt: u32,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        until: Option<DateTime<Utc>>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        items: Option<Json>,
    },
    StepCompleted {
        step: String,
        output: Json,
        /// The event that ended a wait.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        event_id: Option<i64>,
    },
    StepSkipped {
        step: String,
    },
    /// If a group fails because of a step inside it, `cause` is the key of that step.
    StepFailed {
        step: String,
        error: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cause: Option<String>,
    },
    /// The step was waiting when a step beside it failed.
    StepCancelled {
        step: String,
    },
    /// `attempt` is the attempt that failed, and `at` is the time of the next.
    RetryScheduled {
        step: String,
        attempt: u32,
        error: String,
        at: DateTime<Utc>,
    },
    ApprovalRequested {
        step: String,
        message: Option<String>,
        until: Option<DateTime<Utc>>,
    },
    ApprovalGranted(Decision),
    ApprovalRejected(Decision),
    ApprovalDeferred {
        step: String,
        by: String,
        reason: Option<String>,
        until: Option<DateTime<Utc>>,
    },
    CheckpointWritten(Box<State>),
    RunCompleted {},
    RunFailed(Failure),
    RunCancelled(Attribution),
    RunRetried(Attribution),
}

/// Who did something to a run, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attribution {
    pub by: String,
    pub reason: Option<String>,
}
