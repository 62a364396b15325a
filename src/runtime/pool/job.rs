//! A claimed dispatch on its way to a handler, and what its verdict means for its row.

use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::{Dispatch, Ending, Report, Verdict, one_line};

use super::rules::Map;
use crate::policy::retry::RetryPolicy;
use crate::runtime::routes::Route;
use crate::runtime::slots::Slot;
use crate::store::claims::{Lease, Position};
use crate::store::outcomes::{Extras, Outcome};

/// In characters.
const MAX_ERROR: usize = 1000;
/// Of a dispatch whose destination is unavailable. If there are many, the breaker holds them back.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);

pub(in crate::runtime) struct Job {
    /// Which ask of its claim it answers, and where in that lane it stood.
    pub(super) ask: usize,
    pub(super) position: Position,
    /// When it was claimed, and how long it had been due by then.
    pub(super) due: (Instant, Duration),
    /// Its turn under the destination's rate.
    pub(super) not_before: Option<Instant>,
    pub(super) row: LeasedRow,
    /// Or why it cannot be understood.
    pub(super) dispatch: Result<Box<Dispatch>, String>,
    pub(super) map: Option<Arc<Map>>,
}

/// What the pool keeps while a handler has the dispatch: enough to settle it if the handler dies.
pub(super) struct LeasedRow {
    pub(super) lease: Lease,
    pub(super) route: Arc<Route>,
    pub(super) retry: RetryPolicy,
    pub(super) attempt: u32,
    pub(super) is_last_attempt: bool,
    pub(super) is_ordered: bool,
    /// It is a flow's step, so its outcome wakes a run.
    pub(super) is_call: bool,
    /// Set when it starts. A probe of an open breaker spends no attempt.
    pub(super) is_probe: bool,
    pub(super) slot: Option<Slot>,
    /// Set when it ends, for the log.
    pub(super) trace_id: Option<opentelemetry::trace::TraceId>,
    pub(super) report: Option<Box<Report>>,
    pub(super) bytes: usize,
    /// A job that is still waiting then goes back, for another worker to take. This is well inside its first
    /// lease, so a process that was frozen starts nothing that it may have lost meanwhile.
    pub(super) start_by: Instant,
}

impl LeasedRow {
    pub(super) fn ending(&self) -> Ending {
        self.report
            .as_ref()
            .map_or(Ending::ByVerdict, |report| report.ending)
    }

    pub(super) fn take_extras(&mut self, outcome: &Outcome) -> Option<Extras> {
        let Report {
            progress,
            mut events,
            event_if_dead,
            ..
        } = *self.report.take()?;
        events.extend(event_if_dead.filter(|_| matches!(outcome, Outcome::Dead { .. })));
        let events = (!events.is_empty()).then(|| serde_json::Value::from(events).to_string());
        (progress.is_some() || events.is_some()).then_some(Extras { progress, events })
    }

    pub(super) fn outcome(&self, verdict: Verdict, random: f64) -> Outcome {
        let clean = |reason: String| one_line(&reason, MAX_ERROR);
        match verdict {
            _ if self.ending() == Ending::Recorded => Outcome::Recorded,
            Verdict::Delivered { result } => Outcome::Sent { result },
            Verdict::Gone { reason } => Outcome::Gone {
                error: clean(reason),
            },
            Verdict::Retry { reason, .. }
            | Verdict::Throttled { reason, .. }
            | Verdict::Unavailable { reason }
                if self.is_probe =>
            {
                Outcome::Probed {
                    error: clean(reason),
                }
            }
            Verdict::Unavailable { reason } => Outcome::Postponed {
                error: clean(reason),
                delay: self.retry.delay(1, None, random).min(LONGEST_POSTPONEMENT),
            },
            Verdict::Retry { reason, after } | Verdict::Throttled { reason, after }
                if !self.is_last_attempt =>
            {
                Outcome::Retry {
                    error: clean(reason),
                    delay: self.retry.delay(self.attempt, after, random),
                }
            }
            Verdict::Retry { reason, .. }
            | Verdict::Throttled { reason, .. }
            | Verdict::Rejected { reason } => Outcome::Dead {
                error: clean(reason),
            },
            _ => Outcome::Dead {
                error: "the handler gave a verdict that this worker does not know".to_owned(),
            },
        }
    }
}
