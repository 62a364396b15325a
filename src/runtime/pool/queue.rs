//! One destination's state in a pool, and the limits that are the destination's own: its
//! concurrency, its share of the fleet's concurrency, its rate and its health.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::Verdict;

use super::job::{Job, LeasedRow};
use super::lanes::Lanes;
use crate::policy::health::{Health, break_length};
use crate::policy::pool::prefetch::Pace;
use crate::policy::pool::slots::ASK_AGAIN;
use crate::runtime::routes::Route;
use crate::store::limits::UsageReport;

/// A share of `fleet_concurrency` is kept for this long after its last use, so that a trickle of
/// work does not have to ask for a new share each time.
const SHARE_LINGERS: Duration = Duration::from_secs(1);
/// A pool keeps a break that a destination asked for only this long. By then the database has the
/// break, and there `outboxd resume` can end it.
const LOCAL_BREAK: Duration = Duration::from_secs(1);

/// A queue can claim nothing, or start nothing, for now.
pub(super) enum Blocked {
    Until(Instant),
    /// No timer helps. Something else must change, such as an attempt ending.
    UntilChange,
}

/// A pool's slots of a destination's `fleet_concurrency`.
#[derive(Clone, Copy)]
pub(in crate::runtime) struct FleetShare {
    pub(super) slots: usize,
    pub(super) until: Instant,
}

/// The health that the database shows for a destination.
struct ReportedHealth {
    label: &'static str,
    /// The database is sure to show it until this time.
    until: Instant,
}

/// What to do with a destination's waiting jobs after one of its attempts has ended.
#[derive(PartialEq, Eq)]
pub(super) enum WaitingJobs {
    Keep,
    /// They cannot start for now, so they go back to the database.
    Withdraw,
}

pub(super) struct Queue {
    pub(super) route: Arc<Route>,
    pub(super) lanes: Lanes,
    /// The jobs that are claimed and have not yet started.
    pub(super) waiting: VecDeque<Job>,
    pub(super) running: usize,
    /// The size of the waiting and running jobs together.
    pub(super) bytes: usize,
    pub(super) health: Health,
    pub(super) pace: Pace,
    /// `Gone` verdicts that are not yet written. While there are any, nothing is claimed or
    /// started.
    pub(super) unrecorded_gone: usize,
    /// The destination's rate has no permits until this time.
    pub(super) postponed_until: Option<Instant>,
    share: Option<FleetShare>,
    reported: Option<ReportedHealth>,
    /// It is set if the last attempt was a success. The destination must finish another attempt by
    /// this time, or it is taken to hang.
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
            unrecorded_gone: 0,
            postponed_until: None,
            share: None,
            reported: None,
            answer_by: None,
            last_started: None,
        }
    }

    /// Whether the destination's last attempt succeeded, and it does not seem to hang.
    pub(super) fn is_answering(&self, now: Instant) -> bool {
        match self.answer_by {
            Some(deadline) => self.running == 0 || now < deadline,
            None => false,
        }
    }

    /// The most attempts that may be in flight now. It is never zero.
    fn limit(&self, now: Instant) -> Result<usize, Blocked> {
        let window = self.health.window(now).map_err(Blocked::Until)?;
        let mut limit = self.route.limits.concurrency.min(window);
        if self.route.limits.fleet_concurrency.is_some() {
            let share = self.share.filter(|share| now < share.until);
            limit = limit.min(share.map_or(0, |share| share.slots));
        }
        if limit == 0 || self.unrecorded_gone > 0 {
            return Err(Blocked::UntilChange);
        }
        Ok(limit)
    }

    /// How many rows to claim, if the pool offers `offered` more slots. Zero means that only the
    /// pool holds the destination back.
    pub(super) fn wanted(
        &self,
        now: Instant,
        pool_concurrency: usize,
        offered: usize,
    ) -> Result<usize, Blocked> {
        let limit = self.limit(now)?;
        if let Some(until) = self.postponed_until
            && now < until
        {
            return Err(Blocked::Until(until));
        }
        let rate = self.route.limits.rate;
        let most_permits = rate.map_or(usize::MAX, |rate| rate.batch());
        let is_steady = self.is_answering(now) && !self.health.is_open();
        let prefetch = if is_steady {
            let slots = limit.min(pool_concurrency);
            self.pace.prefetch(slots).min(most_permits)
        } else {
            0
        };
        let free = limit.saturating_sub(self.running);

        // The next claim waits until half of the waiting jobs have started, which keeps claims
        // large. Under a rate, jobs wait for their permits even when slots are free.
        let usual_waiting = if most_permits < usize::MAX {
            most_permits.min(free + prefetch)
        } else {
            prefetch
        };
        if self.waiting.len() > usual_waiting / 2 || free + prefetch == 0 {
            return Err(Blocked::UntilChange);
        }

        // Another pool may have all of the destination's slots. This pool still claims one row,
        // because only by trying to start a job does it get in line for the next free slot.
        let free_in_worker = self.route.slots.free().max(1);
        let slots = free.min(offered).min(free_in_worker);
        let missing = (slots + prefetch).saturating_sub(self.waiting.len());
        Ok(missing.min(most_permits))
    }

    /// Takes the next job and a slot for it, unless one of the destination's own limits forbids it.
    pub(super) fn start(&mut self, now: Instant, pool_index: usize) -> Result<Job, Blocked> {
        let next = self.waiting.front().ok_or(Blocked::UntilChange)?;
        if self.running >= self.limit(now)? {
            return Err(Blocked::UntilChange);
        }
        if let Some(permit) = next.permit
            && now < permit
        {
            return Err(Blocked::Until(permit));
        }
        let Some(slot) = self.route.slots.take(pool_index, self.running, now) else {
            return Err(Blocked::Until(now + ASK_AGAIN));
        };

        let mut job = self.waiting.pop_front().ok_or(Blocked::UntilChange)?;
        if self.waiting.is_empty() && self.lanes.is_empty() {
            // This frees memory. Otherwise each of thousands of idle destinations would keep a
            // buffer the size of its largest claim.
            self.waiting = VecDeque::new();
            self.lanes = Lanes::default();
        }
        job.row.slot = Some(slot);
        job.row.is_probe = self.health.is_open();
        // The time in which the destination had nothing to answer does not count against it.
        if self.running == 0 && self.answer_by.is_some() {
            self.answer_by = Some(now + self.pace.hang_timeout());
        }
        self.running += 1;
        self.last_started = Some(now);
        Ok(job)
    }

    /// Updates the destination's health and pace by the verdict of one attempt.
    pub(super) fn observe(
        &mut self,
        row: &LeasedRow,
        verdict: &Verdict,
        took: Duration,
        now: Instant,
    ) -> WaitingJobs {
        // A rejection says nothing of the destination. The message is at fault, and often it was
        // not even sent.
        if matches!(verdict, Verdict::Rejected { .. }) {
            return WaitingJobs::Keep;
        }
        let was_open = self.health.is_open();
        self.update_health(row, verdict, now);
        self.pace.observe(took);
        self.answer_by = match verdict {
            Verdict::Delivered { .. } => Some(now + self.pace.hang_timeout()),
            _ => None,
        };

        let destination = &self.route.destination;
        let is_open = self.health.is_open();
        if is_open && !was_open {
            tracing::warn!(
                "{destination} keeps failing, so its breaker is open; \
                 its backlog waits while it is probed"
            );
        } else if was_open && !is_open {
            tracing::info!("{destination} answers again; its backlog resumes gradually");
        }
        match self.limit(now) {
            Ok(_) => WaitingJobs::Keep,
            Err(_) => WaitingJobs::Withdraw,
        }
    }

    fn update_health(&mut self, row: &LeasedRow, verdict: &Verdict, now: Instant) {
        let limits = &self.route.limits;
        match verdict {
            Verdict::Delivered { .. } => self.health.succeeded(now, limits.concurrency),
            Verdict::Gone { .. } => self.unrecorded_gone += 1,
            _ => match &limits.breaker {
                Some(breaker) if row.is_probe => self.health.probe_failed(breaker, now),
                Some(breaker) => {
                    let is_first_attempt = row.attempt == 1;
                    self.health.failed(breaker, now, is_first_attempt);
                }
                None => {}
            },
        }
        if let Verdict::Throttled { after, .. } = verdict {
            let length = break_length(*after).min(LOCAL_BREAK);
            self.health.throttled(now + length);
        }
    }

    /// Whether the database should get reports on this destination: the pool needs or holds a share
    /// of its `fleet_concurrency`, or it is not healthy.
    pub(super) fn needs_reports(&self, now: Instant) -> bool {
        let has_fleet_limit = self.route.limits.fleet_concurrency.is_some();
        let is_busy = !self.lanes.is_empty() || self.running > 0 || self.share.is_some();
        (has_fleet_limit && is_busy) || self.health.label(now).is_some()
    }

    /// What to tell the database, if anything. The report asks for at most `most_wanted` slots.
    pub(super) fn report(&mut self, now: Instant, most_wanted: usize) -> Option<UsageReport> {
        let limit = self.route.limits.fleet_concurrency.unwrap_or(0);
        let health = self.health.label(now);
        let is_health_shown = match &self.reported {
            Some(reported) => Some(reported.label) == health && now < reported.until,
            None => false,
        };
        if limit == 0 && is_health_shown {
            return None;
        }

        let wanted = self.wanted_slots(now).min(most_wanted).min(limit);
        // The share is given up before the report is sent. Otherwise a job could start on it after
        // the database had granted the same slots to another worker.
        if wanted == 0 {
            self.share = None;
        }
        let granted = self.share.map_or(0, |share| share.slots);
        Some(UsageReport {
            destination: self.route.destination.clone(),
            limit,
            wanted,
            holding: granted.max(self.running.min(limit)),
            health,
        })
    }

    /// How many slots the destination could use in this pool.
    fn wanted_slots(&self, now: Instant) -> usize {
        let was_used_lately = self.last_started.is_some_and(|at| now < at + SHARE_LINGERS);
        let has_work = !self.lanes.is_empty() || !self.waiting.is_empty();
        if !has_work && !was_used_lately {
            return 0;
        }
        // A destination that must wait keeps one slot, for its first attempt after the wait.
        let window = self.health.window(now).unwrap_or(1);
        self.route.limits.concurrency.min(window)
    }

    /// Takes in the database's answer to `report`.
    pub(super) fn granted(&mut self, report: &UsageReport, share: FleetShare) {
        self.share = if report.wanted > 0 { Some(share) } else { None };
        self.reported = report.health.map(|label| ReportedHealth {
            label,
            until: share.until,
        });
    }
}
