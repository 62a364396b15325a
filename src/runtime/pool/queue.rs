//! One destination's state in a pool, and the limits that are its own: its concurrency, its share of the fleet's,
//! its rate and its health.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::Verdict;

use super::job::{Job, LeasedRow};
use super::lanes::Lanes;
use crate::policy::health::{Health, break_length};
use crate::policy::prefetch::Pace;
use crate::runtime::routes::Route;
use crate::runtime::slots::ASK_AGAIN;
use crate::store::limits::UsageReport;

/// A share of `fleet_concurrency` is kept this long after its last use, so that a trickle needs no new one.
const SHARE_LINGERS: Duration = Duration::from_secs(1);
/// A break that a destination asked for is kept here only until the database has it, where `resume` can end it.
const LOCAL_BREAK: Duration = Duration::from_secs(1);

/// It can do nothing until this time, or if there is none, until something else changes.
pub(super) struct Blocked(pub(super) Option<Instant>);

pub(super) struct Queue {
    pub(super) route: Arc<Route>,
    pub(super) lanes: Lanes,
    /// Claimed, and not yet started.
    pub(super) waiting: VecDeque<Job>,
    pub(super) running: usize,
    pub(super) bytes: usize,
    pub(super) health: Health,
    pub(super) pace: Pace,
    /// `Gone` verdicts that are not yet written.
    pub(super) closures: usize,
    /// Its rate is used up until then.
    pub(super) postponed_until: Option<Instant>,
    /// Its slots of `fleet_concurrency`, and until when.
    share: Option<(usize, Instant)>,
    /// The health that the database shows, and until when it is sure to.
    reported: Option<(&'static str, Instant)>,
    /// If its last attempt was a success: the time by which it must finish another, or be taken to hang.
    answer_by: Option<Instant>,
    last_started: Option<Instant>,
}

impl Queue {
    pub(super) fn new(route: &Arc<Route>) -> Self {
        Self {
            route: Arc::clone(route),
            lanes: Lanes::default(),
            waiting: VecDeque::new(),
            running: 0,
            bytes: 0,
            health: Health::default(),
            pace: Pace::default(),
            closures: 0,
            postponed_until: None,
            share: None,
            reported: None,
            answer_by: None,
            last_started: None,
        }
    }

    pub(super) fn is_answering(&self, now: Instant) -> bool {
        self.answer_by
            .is_some_and(|deadline| self.running == 0 || now < deadline)
    }

    /// The most that may be in flight now.
    fn limit(&self, now: Instant) -> Result<usize, Blocked> {
        let window = self
            .health
            .window(now)
            .map_err(|until| Blocked(Some(until)))?;
        let share = match self.route.limits.fleet_concurrency {
            Some(_) => self
                .share
                .filter(|(_, until)| now < *until)
                .map_or(0, |(slots, _)| slots),
            None => usize::MAX,
        };
        Some(self.route.limits.concurrency.min(window).min(share))
            .filter(|limit| *limit > 0 && self.closures == 0)
            .ok_or(Blocked(None))
    }

    /// How many rows to claim, if the pool offers it `offered` more slots. 0 means that only the pool holds it back.
    pub(super) fn wanted(
        &self,
        now: Instant,
        pool_concurrency: usize,
        offered: usize,
    ) -> Result<usize, Blocked> {
        let limit = self.limit(now)?;
        if let Some(until) = self.postponed_until.filter(|until| now < *until) {
            return Err(Blocked(Some(until)));
        }
        let batch = self
            .route
            .limits
            .rate
            .map_or(usize::MAX, |rate| rate.batch());
        let is_steady = self.is_answering(now) && !self.health.is_open();
        let prefetch = if is_steady {
            self.pace.prefetch(limit.min(pool_concurrency)).min(batch)
        } else {
            0
        };
        let free = limit.saturating_sub(self.running);
        // Waiting until half of what is in hand has started keeps the claims large.
        let low_water = if batch < usize::MAX {
            batch.min(free + prefetch) / 2
        } else {
            prefetch / 2
        };
        if self.waiting.len() > low_water || free + prefetch == 0 {
            return Err(Blocked(None));
        }
        // Where another pool has all the slots, one row in hand stakes this pool's claim to the next.
        let slots = free.min(offered).min(self.route.slots.free().max(1));
        Ok((slots + prefetch)
            .saturating_sub(self.waiting.len())
            .min(batch))
    }

    /// Takes the next job, if nothing of this destination's own holds it back. `pool` is the pool's number.
    pub(super) fn start(&mut self, now: Instant, pool: usize) -> Result<Job, Blocked> {
        let turn = self.waiting.front().ok_or(Blocked(None))?.not_before;
        if self.running >= self.limit(now)? {
            return Err(Blocked(None));
        } else if turn.is_some_and(|turn| now < turn) {
            return Err(Blocked(turn));
        }
        let slot = self
            .route
            .slots
            .take(pool, self.running, now)
            .ok_or(Blocked(Some(now + ASK_AGAIN)))?;
        let mut job = self.waiting.pop_front().ok_or(Blocked(None))?;
        if self.waiting.is_empty() && self.lanes.is_empty() {
            // Or each of thousands of idle destinations would keep the room of its largest claim.
            (self.waiting, self.lanes) = Default::default();
        }
        (job.row.slot, job.row.is_probe) = (Some(slot), self.health.is_open());
        if self.running == 0 {
            self.answer_by = self.answer_by.map(|_| now + self.pace.patience());
        }
        self.running += 1;
        self.last_started = Some(now);
        Ok(job)
    }

    /// Learns from an attempt. Says whether the jobs that wait should go back to the database.
    pub(super) fn observe(
        &mut self,
        row: &LeasedRow,
        verdict: &Verdict,
        now: Instant,
        took: Duration,
    ) -> bool {
        let (limits, was_open) = (&self.route.limits, self.health.is_open());
        match (verdict, &limits.breaker) {
            // The message is at fault, and often was not even sent.
            (Verdict::Rejected { .. }, _) => return false,
            (Verdict::Delivered { .. }, _) => self.health.succeeded(now, limits.concurrency),
            (Verdict::Gone { .. }, _) => self.closures += 1,
            (_, Some(breaker)) if row.is_probe => self.health.probe_failed(breaker, now),
            (_, Some(breaker)) => self.health.failed(breaker, now, row.attempt == 1),
            (_, None) => {}
        }
        if let Verdict::Throttled { after, .. } = verdict {
            self.health
                .throttled(now + break_length(*after).min(LOCAL_BREAK));
        }
        self.pace.observe(took);
        self.answer_by =
            matches!(verdict, Verdict::Delivered { .. }).then(|| now + self.pace.patience());
        let destination = &self.route.destination;
        match (was_open, self.health.is_open()) {
            (false, true) => tracing::warn!(
                "{destination} keeps failing, so its breaker is open; its backlog waits while it is probed"
            ),
            (true, false) => {
                tracing::info!("{destination} answers again; its backlog resumes gradually")
            }
            _ => {}
        }
        self.limit(now).is_err()
    }

    /// Whether the database should hear from it: it needs or holds a share, or is not healthy.
    pub(super) fn has_news(&self, now: Instant) -> bool {
        let is_busy = || !self.lanes.is_empty() || self.running > 0 || self.share.is_some();
        self.route.limits.fleet_concurrency.is_some() && is_busy()
            || self.health.label(now).is_some()
    }

    /// What to tell the database, if anything. A share that is no longer needed is given up before it is reported so.
    pub(super) fn report(&mut self, now: Instant, most_wanted: usize) -> Option<UsageReport> {
        let (limit, health) = (
            self.route.limits.fleet_concurrency.unwrap_or(0),
            self.health.label(now),
        );
        if limit == 0
            && self
                .reported
                .is_some_and(|(shown, until)| Some(shown) == health && now < until)
        {
            return None;
        }

        let is_in_use = self
            .last_started
            .is_some_and(|started| now < started + SHARE_LINGERS);
        let has_work = !self.lanes.is_empty() || !self.waiting.is_empty() || is_in_use;
        let wanted = if has_work {
            most_wanted.min(limit).min(self.route.limits.concurrency)
        } else {
            0
        };
        let wanted = wanted.min(self.health.window(now).unwrap_or(1));
        self.share.take_if(|_| wanted == 0);
        let holding = self
            .share
            .map_or(0, |(slots, _)| slots)
            .max(self.running.min(limit));
        Some(UsageReport {
            destination: self.route.destination.clone(),
            limit,
            wanted,
            holding,
            health,
        })
    }

    pub(super) fn granted(&mut self, report: &UsageReport, (slots, until): (usize, Instant)) {
        self.share = (report.wanted > 0).then_some((slots, until));
        self.reported = report.health.map(|health| (health, until));
    }
}
