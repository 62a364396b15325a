//! The records of a run's history: a closed set, each with the version of its payload's form.

#![expect(
    missing_docs,
    reason = "the manual describes each record and its payload"
)]

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Json, State};

/// Turns a payload into the next version of its form.
pub(crate) type Upcaster = fn(&str) -> serde_json::Result<String>;

/// A kind's upcasters, from version 1 on. To change a payload other than by a field with a default, add one here:
/// its kind is then written with the next version, and every older record is upcast as it is read.
const UPCASTERS: &[(&str, &[Upcaster])] = &[];

/// A row of `flow_run_events`.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// From 1, without gaps.
    pub seq: i32,
    pub at: DateTime<Utc>,
    pub record: Record,
}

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
    /// `cause` is the step inside it that failed, if it is not the one at fault itself.
    StepFailed {
        step: String,
        error: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cause: Option<String>,
    },
    /// It was waiting when a step beside it failed.
    StepCancelled {
        step: String,
    },
    /// `attempt` is the one that failed.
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
    RunCancelled(Signature),
    RunRetried(Signature),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Start {
    pub flow: String,
    /// Of the definition that it keeps to.
    pub version: i32,
    pub event_id: i64,
    pub tenant_id: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub step: String,
    pub by: String,
    pub reason: Option<String>,
}

/// Who did something to a run, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    pub by: String,
    pub reason: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub step: String,
    pub error: String,
}

/// An event for the ledger.
pub struct Announcement {
    pub event_type: &'static str,
    /// Beside the run and its flow.
    pub payload: Value,
    pub actor: Option<String>,
}

impl Record {
    /// Its kind, its version, and its payload as JSON text.
    pub fn encode(&self) -> (String, i32, Json) {
        let tagged: HashMap<String, Json> =
            serde_json::from_str(Json::of(self).get()).unwrap_or_default();
        let (kind, payload) = tagged.into_iter().next().unwrap_or_default();
        let version = upcasters(UPCASTERS, &kind).len() as i32 + 1;
        (kind, version, payload)
    }

    /// Fails for a record of a later release.
    pub fn decode(kind: &str, version: i32, payload: &str) -> Result<Self, String> {
        Self::decode_with(UPCASTERS, kind, version, payload)
    }

    pub(crate) fn decode_with(
        table: &[(&str, &[Upcaster])],
        kind: &str,
        version: i32,
        payload: &str,
    ) -> Result<Self, String> {
        let later = usize::try_from(version - 1)
            .ok()
            .and_then(|passed| upcasters(table, kind).get(passed..));
        let payload = later.map(|later| {
            later
                .iter()
                .try_fold(payload.to_owned(), |payload, upcast| upcast(&payload))
        });
        let record = payload.and_then(|payload| {
            serde_json::from_str(&format!(r#"{{"{kind}":{}}}"#, payload.ok()?)).ok()
        });
        record.ok_or_else(|| {
            format!("this release cannot read version {version} of the record {kind}")
        })
    }

    pub fn announcement(&self) -> Option<Announcement> {
        let (event_type, payload, actor) = match self {
            Self::RunStarted(start) => (
                "workflow.run_started",
                json!({"version": start.version}),
                None,
            ),
            Self::RunCompleted {} => ("workflow.run_completed", json!({}), None),
            Self::RunFailed(failure) => ("workflow.run_failed", json!(failure), None),
            Self::RunCancelled(signature) => (
                "workflow.run_cancelled",
                json!(signature),
                Some(&signature.by),
            ),
            Self::RunRetried(signature) => (
                "workflow.run_retried",
                json!(signature),
                Some(&signature.by),
            ),
            Self::ApprovalRequested {
                step,
                message,
                until,
            } => (
                "hitl.requested",
                json!({"step": step, "message": message, "until": until}),
                None,
            ),
            Self::ApprovalGranted(decision) => {
                ("hitl.approved", json!(decision), Some(&decision.by))
            }
            Self::ApprovalRejected(decision) => {
                ("hitl.rejected", json!(decision), Some(&decision.by))
            }
            Self::ApprovalDeferred {
                step,
                by,
                reason,
                until,
            } => (
                "hitl.deferred",
                json!({"step": step, "by": by, "reason": reason, "until": until}),
                Some(by),
            ),
            _ => return None,
        };
        Some(Announcement {
            event_type,
            payload,
            actor: actor.cloned(),
        })
    }
}

fn upcasters<'a>(table: &[(&str, &'a [Upcaster])], kind: &str) -> &'a [Upcaster] {
    table
        .iter()
        .find(|(name, _)| *name == kind)
        .map_or(&[], |(_, upcasters)| upcasters)
}
