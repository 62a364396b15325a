//! Deciding which destinations the next report to the database is about.
//!
//! A report costs the database a few statements for each destination in it. So the *troubled*
//! ones, which are failing or hanging and may be thousands, take turns in a small part of each report.

use std::time::{Duration, Instant};

use super::fleet::{Grant, UsageReport};
use super::{QueueId, Route, Schedule, Timetable};

/// A destination that is due this soon goes with a report that is sent anyway.
const EARLY: Duration = Duration::from_millis(50);
const USUAL: Terms = Terms {
    interval: Duration::from_millis(200),
    rest: Duration::from_millis(10),
    most: 256,
};
const FOR_TROUBLED: Terms = Terms {
    interval: Duration::from_millis(500),
    rest: Duration::from_millis(50),
    most: 32,
};

struct Terms {
    /// How often a destination's share of `fleet_concurrency` is renewed and rebalanced.
    interval: Duration,
    /// The least time between two reports.
    rest: Duration,
    /// The most destinations in one report.
    most: usize,
}

/// The destinations that are to be reported on.
pub(super) struct Agenda {
    usual: Part,
    troubled: Part,
    /// The queues in the report that is under way.
    pending: Vec<QueueId>,
}

struct Part {
    terms: Terms,
    due: Timetable,
    rest_ends: Instant,
}

impl Part {
    fn new(terms: Terms, now: Instant) -> Self {
        Self {
            terms,
            due: Timetable::new(),
            rest_ends: now,
        }
    }

    fn next(&self) -> Option<Instant> {
        let (due, _) = self.due.first()?;
        Some(self.rest_ends.max(*due))
    }

    /// The queues that go with a report that is sent now.
    fn choose(&mut self, now: Instant) -> Vec<QueueId> {
        if now < self.rest_ends {
            return Vec::new();
        }
        let due = self.due.iter().take_while(|(at, _)| *at <= now + EARLY);
        let chosen: Vec<QueueId> = due.take(self.terms.most).map(|(_, id)| *id).collect();
        if !chosen.is_empty() {
            self.rest_ends = now + self.terms.rest;
        }
        chosen
    }
}

impl Agenda {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            usual: Part::new(USUAL, now),
            troubled: Part::new(FOR_TROUBLED, now),
            pending: Vec::new(),
        }
    }

    pub(super) fn is_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// When the next report is due. While one is under way, its answer comes first.
    pub(super) fn next(&self) -> Option<Instant> {
        if self.is_pending() {
            return None;
        }
        [self.usual.next(), self.troubled.next()]
            .into_iter()
            .flatten()
            .min()
    }

    fn part(&mut self, is_troubled: bool) -> &mut Part {
        if is_troubled {
            &mut self.troubled
        } else {
            &mut self.usual
        }
    }
}

impl<R: Route, W> Schedule<R, W> {
    /// What to tell the database now, if anything. No other report is made until this one is
    /// answered.
    pub(crate) fn report(&mut self, now: Instant) -> Option<Vec<UsageReport>> {
        if now < self.reports.next()? {
            return None;
        }
        let mut ids = self.reports.usual.choose(now);
        ids.extend(self.reports.troubled.choose(now));
        let most_wanted = if self.is_draining {
            0
        } else {
            self.capacity.concurrency
        };
        let mut reports = Vec::with_capacity(ids.len());
        for &id in &ids {
            reports.push(self.queue(id).report(most_wanted, now));
            self.refile(id, now);
        }
        self.reports.pending = ids;
        Some(reports)
    }

    /// Takes in a grant for each destination of the last report, or none if the report failed.
    pub(crate) fn granted(&mut self, grants: &[Grant], now: Instant) {
        let ids = std::mem::take(&mut self.reports.pending);
        for (index, id) in ids.into_iter().enumerate() {
            let grant = grants.get(index).copied();
            self.queue(id).account.receive(grant, now);
            self.refile(id, now);
        }
    }

    pub(super) fn file_report(&mut self, id: QueueId, now: Instant) {
        let Some(queue) = self.queues.get_mut(&id) else {
            return;
        };
        let is_troubled = queue.standing().is_troubled();
        let interval = self.reports.part(is_troubled).terms.interval;
        let needs_share = queue.needs_share() && !self.is_draining;
        let condition = queue.health.condition(now);
        let mut due = queue
            .account
            .next_report(needs_share, condition, interval, now);

        if let Some((filed_at, was_troubled)) = queue.filed.report {
            // A report that is overdue keeps its turn.
            due = due.map(|at| if at <= now { at.min(filed_at) } else { at });
            if (due, is_troubled) == (Some(filed_at), was_troubled) {
                return;
            }
            self.reports.part(was_troubled).due.remove(&(filed_at, id));
        }
        queue.filed.report = due.map(|at| (at, is_troubled));
        if let Some(at) = due {
            self.reports.part(is_troubled).due.insert((at, id));
        }
    }
}
