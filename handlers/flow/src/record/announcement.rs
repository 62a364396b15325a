//! The events that a run publishes about itself.

use serde_json::{Value, json};

use super::Record;

/// An event to publish in the ledger, because a record was appended.
pub struct Announcement {
    /// Such as `workflow.run_started`.
    pub event_type: &'static str,
    /// The caller adds `run_id` and `flow` to this.
    pub payload: Value,
    /// The person who caused the record, if a person did.
    pub actor: Option<String>,
}

impl Announcement {
    fn new(event_type: &'static str, payload: Value) -> Self {
        Self {
            event_type,
            payload,
            actor: None,
        }
    }

    fn by(mut self, actor: &str) -> Self {
        self.actor = Some(actor.to_owned());
        self
    }
}

impl Record {
    /// The event to publish for this record. Records of steps and checkpoints have none.
    pub fn announcement(&self) -> Option<Announcement> {
        let announcement = match self {
            Self::RunStarted(start) => {
                Announcement::new("workflow.run_started", json!({"version": start.version}))
            }
            Self::RunCompleted {} => Announcement::new("workflow.run_completed", json!({})),
            Self::RunFailed(failure) => Announcement::new("workflow.run_failed", json!(failure)),
            Self::RunCancelled(attribution) => {
                Announcement::new("workflow.run_cancelled", json!(attribution)).by(&attribution.by)
            }
            Self::RunRetried(attribution) => {
                Announcement::new("workflow.run_retried", json!(attribution)).by(&attribution.by)
            }
            Self::ApprovalRequested {
                step,
                message,
                until,
            } => {
                let payload = json!({"step": step, "message": message, "until": until});
                Announcement::new("hitl.requested", payload)
            }
            Self::ApprovalGranted(decision) => {
                Announcement::new("hitl.approved", json!(decision)).by(&decision.by)
            }
            Self::ApprovalRejected(decision) => {
                Announcement::new("hitl.rejected", json!(decision)).by(&decision.by)
            }
            Self::ApprovalDeferred {
                step,
                by,
                reason,
                until,
            } => {
                let payload = json!({"step": step, "by": by, "reason": reason, "until": until});
                Announcement::new("hitl.deferred", payload).by(by)
            }
            _ => return None,
        };
        Some(announcement)
    }
}
