//! A claimed dispatch on its way to a handler, and what its verdict means for its row.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::trace::TraceId;
use outboxd_contract::{Dispatch, Ending, Report, Verdict, one_line};

use super::rules::Map;
use crate::policy::pool::slots::Slot;
use crate::policy::retry::RetryPolicy;
use crate::runtime::routes::Route;
use crate::store::claims::{Lease, Position};
use crate::store::outcomes::{Extras, Outcome};

const MAX_ERROR_CHARS: usize = 1000;
/// The longest wait of a dispatch whose destination is unavailable. If there are many such
/// dispatches, the breaker holds them back.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);

/// A dispatch that is claimed and has not yet started.
pub(in crate::runtime) struct Job {
    /// The index of its lane in the claim's plan.
    pub(super) lane_index: usize,
    /// Where it stood in that lane.
    pub(super) position: Position,
    pub(super) claimed_at: Instant,
    /// How long it had been due when it was claimed.
    pub(super) due_before_claim: Duration,
    /// If the destination has a rate, the job may not start before this time.
    pub(super) permit: Option<Instant>,
    pub(super) row: LeasedRow,
    /// The dispatch, or why its row cannot be understood.
    pub(super) dispatch: Result<Box<Dispatch>, String>,
    pub(super) map: Option<Arc<Map>>,
}

/// The part of a job that the pool keeps while a handler has the dispatch. It is enough to settle
/// the row if the handler dies.
pub(super) struct LeasedRow {
    pub(super) lease: Lease,
    pub(super) route: Arc<Route>,
    pub(super) retry: RetryPolicy,
    pub(super) attempt: u32,
    pub(super) is_last_attempt: bool,
    pub(super) is_ordered: bool,
    /// The row is the call of a flow's step, so its outcome wakes a run.
    pub(super) is_step: bool,
    pub(super) bytes: usize,
    /// A job that has not started by this time goes back, for any worker to take. The time is well
    /// inside the first lease. So a process that was frozen, and may have lost the lease meanwhile,
    /// does not start the job when it wakes.
    pub(super) start_by: Instant,

    // These are set when the attempt starts.
    /// The attempt is a probe of an open breaker, so a failure is not counted against the row.
    pub(super) is_probe: bool,
    /// One slot of the destination's `concurrency`, which is freed when this row is dropped.
    pub(super) slot: Option<Slot>,

    // These are set when the attempt ends.
    pub(super) trace_id: Option<TraceId>,
    pub(super) report: Option<Box<Report>>,
}

impl LeasedRow {
    /// How the handler asked for its attempt to end.
    pub(super) fn ending(&self) -> Ending {
        match &self.report {
            Some(report) => report.ending,
            None => Ending::ByVerdict,
        }
    }

    /// Takes from the handler's report whatever must be written together with `outcome`.
    pub(super) fn take_extras(&mut self, outcome: &Outcome) -> Option<Extras> {
        let report = *self.report.take()?;
        let mut events = report.events;
        if matches!(outcome, Outcome::Dead { .. }) {
            events.extend(report.event_if_dead);
        }
        let events = if events.is_empty() {
            None
        } else {
            Some(serde_json::Value::from(events).to_string())
        };
        let progress = report.progress;
        if progress.is_none() && events.is_none() {
            return None;
        }
        Some(Extras { progress, events })
    }

    /// Decides what to write for a verdict. `random`, from 0 to 1, is for the jitter of a delay.
    pub(super) fn outcome(&self, verdict: Verdict, random: f64) -> Outcome {
        if self.ending() == Ending::Recorded {
            return Outcome::Recorded;
        }
        let clean = |reason: String| one_line(&reason, MAX_ERROR_CHARS);
        match verdict {
            Verdict::Delivered { result } => Outcome::Sent { result },
            Verdict::Retry { reason, after } | Verdict::Throttled { reason, after } => {
                self.after_failure(clean(reason), after, random)
            }
            Verdict::Unavailable { reason } => self.after_unavailable(clean(reason), random),
            Verdict::Rejected { reason } => Outcome::Dead {
                error: clean(reason),
            },
            Verdict::Gone { reason } => Outcome::Gone {
                error: clean(reason),
            },
            _ => Outcome::Dead {
                error: "the handler gave a verdict that this worker does not know".to_owned(),
            },
        }
    }

    fn after_failure(&self, error: String, least_delay: Option<Duration>, random: f64) -> Outcome {
        if self.is_probe {
            Outcome::Probed { error }
        } else if self.is_last_attempt {
            Outcome::Dead { error }
        } else {
            let delay = self.retry.delay(self.attempt, least_delay, random);
            Outcome::Retry { error, delay }
        }
    }

    fn after_unavailable(&self, error: String, random: f64) -> Outcome {
        if self.is_probe {
            return Outcome::Probed { error };
        }
        let first_delay = self.retry.delay(1, None, random);
        let delay = first_delay.min(LONGEST_POSTPONEMENT);
        Outcome::Postponed { error, delay }
    }
}
