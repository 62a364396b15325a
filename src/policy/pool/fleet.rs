//! What a pool and the database tell each other of one destination: the pool's share of its
//! `fleet_concurrency`, and its health.

use std::time::{Duration, Instant};

use crate::policy::health::Condition;
use crate::policy::names::Destination;

/// What one pool tells the database about its use of one destination.
pub(crate) struct UsageReport {
    pub(crate) destination: Destination,
    /// The destination's `fleet_concurrency`, or 0 if it has none.
    pub(crate) limit: usize,
    /// How many slots the pool wants.
    pub(crate) wanted: usize,
    /// The most attempts that the pool may have in flight until it has read the answer.
    pub(crate) holding: usize,
    /// What `status` shows, or `None` if the destination is healthy.
    pub(crate) condition: Option<Condition>,
}

/// The database's answer to a report.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    /// The pool's slots of the destination's `fleet_concurrency`.
    pub(crate) slots: usize,
    /// The database is sure to keep the slots and the condition until this time.
    pub(crate) until: Instant,
}

/// What the database has of a pool's use of a destination.
#[derive(Default)]
pub(super) struct Account {
    /// The slots that the pool may use.
    share: Option<Grant>,
    /// The last report that the database took, unless that one closed the account.
    accepted: Option<Accepted>,
    /// The report that is under way.
    sent: Option<Sent>,
}

struct Sent {
    wants_slots: bool,
    holds_slots: bool,
    condition: Option<Condition>,
}

struct Accepted {
    report: Sent,
    at: Instant,
    until: Instant,
}

impl Account {
    pub(super) fn slots(&self, now: Instant) -> usize {
        let share = self.share.filter(|share| now < share.until);
        share.map_or(0, |share| share.slots)
    }

    /// Whether the database has nothing on the destination from this pool, and is not about to.
    pub(super) fn is_closed(&self) -> bool {
        self.accepted.is_none() && self.sent.is_none()
    }

    /// When a report is next due, if any is. A share is renewed at every `interval`, so that it is
    /// rebalanced too. A condition is reported when it has changed, or is about to lapse.
    pub(super) fn next_report(
        &self,
        needs_share: bool,
        condition: Option<Condition>,
        interval: Duration,
        now: Instant,
    ) -> Option<Instant> {
        if self.sent.is_some() {
            return None;
        }
        let Some(last) = &self.accepted else {
            return (needs_share || condition.is_some()).then_some(now);
        };
        let has_share = last.report.wants_slots || last.report.holds_slots;
        if needs_share || has_share || condition != last.report.condition {
            let half_of_its_time = last.until.saturating_duration_since(last.at) / 2;
            Some(last.at + interval.min(half_of_its_time))
        } else {
            Some(last.until)
        }
    }

    /// Completes a report whose `holding` is the attempts in flight, and notes that it is sent.
    pub(super) fn send(&mut self, mut report: UsageReport) -> UsageReport {
        // The share is given up before the report is sent. Otherwise a job could start on it after
        // the database had granted the same slots to another worker.
        if report.wanted == 0 {
            self.share = None;
        }
        let granted = self.share.map_or(0, |share| share.slots);
        report.holding = report.holding.max(granted);
        self.sent = Some(Sent {
            wants_slots: report.wanted > 0,
            holds_slots: report.holding > 0,
            condition: report.condition,
        });
        report
    }

    /// Takes in the answer to the report that is under way, or `None` if that report failed.
    pub(super) fn receive(&mut self, grant: Option<Grant>, now: Instant) {
        let (Some(report), Some(grant)) = (self.sent.take(), grant) else {
            return;
        };
        self.share = report.wants_slots.then_some(grant);
        let is_open = report.wants_slots || report.holds_slots || report.condition.is_some();
        self.accepted = is_open.then_some(Accepted {
            report,
            at: now,
            until: grant.until,
        });
    }
}
