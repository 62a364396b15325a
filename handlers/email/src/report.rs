//! What an attempt stores beside its verdict: its progress, and `email.sent` or `email.failed`.

use outboxd_contract::{Dispatch, Event, Report, Verdict, one_line};
use serde_json::{Value, json};

use crate::progress::Progress;

/// The `aggregate_type` of the events about a mail.
const AGGREGATE: &str = "email";
/// The `source` of those events.
const SOURCE: &str = "outboxd";
const MAX_ERROR_CHARS: usize = 1000;

/// How one attempt has ended.
pub(crate) struct Outcome<'a> {
    pub(crate) dispatch: &'a Dispatch,
    pub(crate) verdict: &'a Verdict,
    pub(crate) progress: &'a Progress,
    /// The recipients whom the relay accepted in this attempt.
    pub(crate) newly_accepted: &'a [String],
}

impl Outcome<'_> {
    /// The report to store, or `None` if the verdict says all. `has_events` is the setting of that
    /// name.
    pub(crate) fn report(&self, has_events: bool) -> Option<Report> {
        // A mail that an event about a mail has caused publishes no events. Otherwise a
        // subscription that sends mail for `*` would never stop.
        let publishes = has_events && !is_about_a_mail(&self.dispatch.event);

        let mut report = Report::default();
        if publishes && !self.newly_accepted.is_empty() {
            report.events.push(self.sent_event());
        }
        match self.verdict {
            Verdict::Retry { reason, .. } | Verdict::Rejected { reason } => {
                report.progress = serde_json::to_string(self.progress).ok();
                if publishes {
                    report.event_if_dead = Some(self.failed_event(reason));
                }
                Some(report)
            }
            _ if report.events.is_empty() => None,
            _ => Some(report),
        }
    }

    fn sent_event(&self) -> Value {
        let payload = json!({
            "dispatch_id": self.dispatch.id.to_string(),
            "message_id": self.progress.message_id,
            "recipients": self.newly_accepted,
        });
        self.event("email.sent", &payload)
    }

    fn failed_event(&self, reason: &str) -> Value {
        let refused: Vec<&String> = self.progress.refused.keys().collect();
        let payload = json!({
            "dispatch_id": self.dispatch.id.to_string(),
            "message_id": self.progress.message_id,
            "accepted": self.progress.accepted,
            "refused": refused,
            "error": one_line(reason, MAX_ERROR_CHARS),
        });
        self.event("email.failed", &payload)
    }

    /// The arguments of `publish`. Each mail is an aggregate of its own, so publishing never waits
    /// for a lock that an application holds.
    fn event(&self, event_type: &str, payload: &Value) -> Value {
        let cause = &self.dispatch.event;
        json!({
            "event_type": event_type,
            "aggregate_type": AGGREGATE,
            "aggregate_id": self.dispatch.message_id(),
            "payload": payload,
            "source": SOURCE,
            "tenant_id": cause.tenant_id,
            "causation_id": cause.event_id,
            "correlation_id": cause.correlation_id,
            "traceparent": self.dispatch.traceparent,
        })
    }
}

fn is_about_a_mail(event: &Event) -> bool {
    event.aggregate_type == AGGREGATE && event.source.as_deref() == Some(SOURCE)
}
