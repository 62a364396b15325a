//! A claimed dispatch on its way to a handler, and what its verdict means for its row.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::trace::TraceId;
use outboxd_contract::{Dispatch, Ending, Handler, Report, Verdict, one_line};

use super::rules::{Map, Rule};
use crate::policy::pool;
use crate::policy::retry::RetryPolicy;
use crate::runtime::routes::Route;
use crate::runtime::seconds;
use crate::store::claims::{Claimed, Lease};
use crate::store::outcomes::{Extras, Outcome};

const MAX_ERROR_CHARS: usize = 1000;
/// The longest wait of a dispatch whose destination is unavailable. If there are many such
/// dispatches, the breaker holds them back.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);

/// A dispatch that is claimed and has not yet started.
pub(in crate::runtime) struct Delivery {
    pub(super) claimed_at: Instant,
    /// How long it had been due when it was claimed.
    pub(super) due_before_claim: Duration,
    pub(super) row: LeasedRow,
    /// The dispatch, or why its row cannot be understood.
    pub(super) dispatch: Result<Box<Dispatch>, String>,
    pub(super) map: Option<Arc<Map>>,
    /// A flow has no handler. The pool's stepper makes its transitions.
    pub(super) handler: Option<Arc<dyn Handler>>,
}

/// The part of a delivery that the pool keeps while a handler has the dispatch. It is enough to settle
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
    /// One more expired lease would make it dead, so the worker holds no other row like it.
    pub(super) is_suspect: bool,

    /// The attempt is a probe of an open breaker, so a failure is not counted against the row. This
    /// is set when the attempt starts.
    pub(super) is_probe: bool,

    // These are set when the attempt ends.
    pub(super) trace_id: Option<TraceId>,
    pub(super) report: Option<Box<Report>>,
}

impl Delivery {
    /// Makes a delivery of a claimed row, by the rule of its subscription.
    pub(super) fn new(
        mut claimed: Claimed,
        rule: Rule,
        route: Arc<Route>,
        handler: Option<Arc<dyn Handler>>,
        claimed_at: Instant,
    ) -> Self {
        let mut attempt = 1;
        let mut is_of_a_step = false;
        if let Ok(dispatch) = &mut claimed.dispatch {
            attempt = dispatch.attempt;
            is_of_a_step = dispatch.step.is_some();
            // The targets of subscriptions and of steps were checked when they were applied.
            if let Some(mail) = &rule.mail
                && route.destination.is_email()
            {
                dispatch.target = mail.to_string();
                dispatch.is_checked = true;
            }
            if is_of_a_step {
                dispatch.is_checked = true;
            }
        }
        let retry_override = claimed.retry.as_deref().unwrap_or(&rule.retry);
        let row = LeasedRow {
            lease: claimed.lease,
            retry: route.retry.with(retry_override),
            route,
            attempt,
            is_last_attempt: claimed.is_last_attempt,
            is_ordered: claimed.is_ordered,
            // A signal also names a step, but it goes to the flow itself, which has no handler.
            is_step: is_of_a_step && handler.is_some(),
            is_suspect: claimed.is_suspect,
            is_probe: false,
            trace_id: None,
            report: None,
        };
        Self {
            claimed_at,
            due_before_claim: seconds(claimed.due_seconds),
            row,
            dispatch: claimed.dispatch,
            map: rule.map,
            handler,
        }
    }
}

impl LeasedRow {
    /// What a verdict on this row means to the pool's schedule.
    pub(super) fn ending_for_schedule(&self, verdict: &Verdict) -> pool::Ending {
        let is_first_attempt = self.attempt == 1;
        match verdict {
            Verdict::Delivered { .. } => pool::Ending::Delivered,
            Verdict::Rejected { .. } => pool::Ending::Rejected,
            Verdict::Gone { .. } => pool::Ending::Gone,
            Verdict::Throttled { after, .. } => pool::Ending::Throttled {
                is_first_attempt,
                length: *after,
            },
            _ => pool::Ending::Failed { is_first_attempt },
        }
    }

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
