//! One destination's state in a pool, and the limits that are the destination's own: its
//! concurrency, its share of the fleet's concurrency, its rate and its health.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Route;
use super::filing::Filed;
use super::fleet::{Account, UsageReport};
use super::lanes::Lanes;
use super::memory;
use super::passed_over::PassedOver;
use super::prefetch::Pace;
use super::slots::{ASK_AGAIN, Slot};
use super::standing::{Standing, TrackRecord};
use super::totals::Usage;
use crate::policy::health::{Health, break_length};

/// A share of `fleet_concurrency` is kept for this long after its last use, so that a trickle of
/// work does not have to ask for a new share each time.
const SHARE_LINGERS: Duration = Duration::from_secs(1);
/// A pool keeps a break that a destination asked for only this long. By then the database has the
/// break, and there `outboxd resume` can end it.
const LOCAL_BREAK: Duration = Duration::from_secs(1);

/// A row that is claimed and has not yet started.
pub(crate) struct Job<W> {
    pub(crate) work: W,
    pub(crate) bytes: usize,
    /// A job that has not started by this time is withdrawn.
    pub(crate) start_by: Instant,
    /// If the destination has a rate, the job may not start before this time.
    pub(crate) permit: Option<Instant>,
}

pub(super) struct WaitingJob<W> {
    pub(super) job: Job<W>,
    /// The destination's standing at the claim, which says which allowance paid for the job.
    pub(super) claimed_as: Standing,
}

/// How an attempt has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Delivered,
    Failed {
        is_first_attempt: bool,
    },
    /// It failed, and the destination asked for a break, perhaps of a certain length.
    Throttled {
        is_first_attempt: bool,
        length: Option<Duration>,
    },
    /// The destination is gone for good.
    Gone,
    /// The message is at fault, and often it was not even sent.
    Rejected,
    /// It was given up before its end, and so says nothing of the destination.
    CutShort,
}

/// A queue can claim nothing, or start nothing, for now.
#[derive(Clone, Copy)]
pub(super) enum Blocked {
    Until(Instant),
    /// No timer helps. Something else must change, such as an attempt ending.
    UntilChange,
}

/// What a destination's own limits let it claim.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// How many more attempts it may start.
    pub(super) slots: usize,
    /// How many rows it should hold beyond those.
    pub(super) prefetch: usize,
    /// The most rows that its rate lets one claim take.
    pub(super) most: usize,
}

/// Whether a destination's next attempt goes ahead of others. It is usual again once that attempt has
/// started, or once there is no row left for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precedence {
    Usual,
    /// It has just got work, and is not one of a crowd.
    Newcomer,
    /// It has waited in line, and its job has gone back. That job's row will be found again as if it
    /// were new, which must not make the destination a newcomer.
    HasWaited,
}

pub(super) struct Queue<R, W> {
    pub(super) route: Arc<R>,
    pub(super) lanes: Lanes,
    pub(super) passed_over: PassedOver,
    pub(super) waiting: VecDeque<WaitingJob<W>>,
    pub(super) running: usize,
    /// The size of the waiting and running jobs together.
    pub(super) bytes: usize,
    pub(super) health: Health,
    pub(super) record: TrackRecord,
    pub(super) pace: Pace,
    pub(super) account: Account,
    pub(super) precedence: Precedence,
    /// The schedule's counter at its last start, or when it was made. So a job that goes back does
    /// not cost the destination its place.
    pub(super) turn: u64,
    /// Some of its lanes are in the claim that is under way.
    pub(super) is_claiming: bool,
    /// Lanes were found, or a resume came, after that claim was planned.
    pub(super) has_news: bool,
    /// `Gone` verdicts that are not yet written. While there are any, nothing is claimed or
    /// started.
    pub(super) unrecorded_gone: usize,
    /// The destination's rate has no permits until this time.
    pub(super) postponed_until: Option<Instant>,
    /// How many claims in a row its rate has refused.
    pub(super) refusals: u32,
    /// The database has a break for the destination until this time.
    pub(super) break_until: Option<Instant>,
    /// The worker's other pools have the destination's slots, so it does not ask again before this.
    refused_until: Option<Instant>,
    pub(super) last_started: Option<Instant>,
    pub(super) filed: Filed,
}

impl<R: Route, W> Queue<R, W> {
    pub(super) fn new(route: Arc<R>, turn: u64) -> Self {
        Self {
            route,
            lanes: Lanes::default(),
            passed_over: PassedOver::default(),
            waiting: VecDeque::new(),
            running: 0,
            bytes: 0,
            health: Health::default(),
            record: TrackRecord::default(),
            pace: Pace::default(),
            account: Account::default(),
            precedence: Precedence::Usual,
            turn,
            is_claiming: false,
            has_news: false,
            unrecorded_gone: 0,
            postponed_until: None,
            refusals: 0,
            break_until: None,
            refused_until: None,
            last_started: None,
            filed: Filed::default(),
        }
    }

    pub(super) fn standing(&self) -> Standing {
        self.record.standing(self.health.is_open())
    }

    pub(super) fn usage(&self) -> Usage {
        let is_hanging = self.record.is_hanging();
        Usage {
            running: self.running,
            waiting: self.waiting.len(),
            bytes: self.bytes,
            busy: usize::from(self.running > 0),
            hanging: if is_hanging { self.running } else { 0 },
        }
    }

    /// How many jobs it has, running or waiting.
    pub(super) fn held(&self) -> usize {
        self.running + self.waiting.len()
    }

    /// Whether it has rows that have yet to start, here or in the database.
    pub(super) fn has_backlog(&self) -> bool {
        let has_lanes = !self.lanes.is_empty() || self.passed_over.retry_at().is_some();
        has_lanes || self.is_claiming || !self.waiting.is_empty()
    }

    pub(super) fn let_time_pass(&mut self, now: Instant) {
        self.record.let_time_pass(now);
        self.passed_over.return_to(&mut self.lanes, now);
        if self.break_until.is_some_and(|until| until <= now) {
            self.end_break(now);
        }
    }

    /// After a break, traffic builds up again from one attempt.
    pub(super) fn end_break(&mut self, now: Instant) {
        if self.break_until.take().is_some() {
            self.health.throttled(now);
        }
    }

    /// The most attempts that may be in flight now. It is never zero.
    pub(super) fn limit(&self, now: Instant) -> Result<usize, Blocked> {
        let limits = self.route.limits();
        let window = self.health.window(now).map_err(Blocked::Until)?;
        let mut limit = limits.concurrency.min(window);
        if limits.fleet_concurrency.is_some() {
            limit = limit.min(self.account.slots(now));
        }
        if limit == 0 || self.unrecorded_gone > 0 {
            return Err(Blocked::UntilChange);
        }
        Ok(limit)
    }

    /// Whether its own limits let it have only few attempts.
    pub(super) fn is_held_back(&self, now: Instant) -> bool {
        self.route.limits().rate.is_some() || self.health.condition(now).is_some()
    }

    pub(super) fn demand(&self, pool_concurrency: usize, now: Instant) -> Result<Demand, Blocked> {
        if self.lanes.is_empty() || self.is_claiming || self.bytes >= memory::PER_DESTINATION {
            return Err(Blocked::UntilChange);
        }
        let limit = self.limit(now)?;
        not_before(self.postponed_until.max(self.break_until), now)?;
        let rate = self.route.limits().rate;
        let most = rate.map_or(usize::MAX, |rate| rate.batch());
        let prefetch = if self.standing() == Standing::Answering {
            self.pace.prefetch(limit.min(pool_concurrency)).min(most)
        } else {
            0
        };
        let free = limit.saturating_sub(self.running);

        // The next claim waits until half of the waiting jobs have started, which keeps claims
        // large. Under a rate, jobs wait for their permits even when slots are free.
        let usual_waiting = if rate.is_some() {
            most.min(free + prefetch)
        } else {
            prefetch
        };
        if self.waiting.len() > usual_waiting / 2 || free + prefetch == 0 {
            return Err(Blocked::UntilChange);
        }
        // Another pool may have all of the destination's slots. This pool still claims one row,
        // because only by trying to start a job does it get in line for the next free slot.
        let free_in_worker = self.route.slots().free().max(1);
        Ok(Demand {
            slots: free.min(free_in_worker),
            prefetch,
            most,
        })
    }

    /// Whether the destination's own limits let its next job start.
    pub(super) fn may_start(&self, now: Instant) -> Result<(), Blocked> {
        let next = self.waiting.front().ok_or(Blocked::UntilChange)?;
        if self.running >= self.limit(now)? {
            return Err(Blocked::UntilChange);
        }
        not_before(next.job.permit.max(self.refused_until), now)
    }

    /// Takes the next job and a slot for it, unless one of the destination's own limits forbids it.
    pub(super) fn start(
        &mut self,
        pool_index: usize,
        now: Instant,
    ) -> Option<(WaitingJob<W>, Slot)> {
        self.may_start(now).ok()?;
        let Some(slot) = self.route.slots().take(pool_index, self.running, now) else {
            self.refused_until = Some(now + ASK_AGAIN);
            return None;
        };
        let next = self.waiting.pop_front()?;
        if self.waiting.is_empty() {
            // Otherwise each of thousands of destinations would keep a buffer the size of its
            // largest claim.
            self.waiting = VecDeque::new();
        }
        self.running += 1;
        self.precedence = Precedence::Usual;
        self.last_started = Some(now);
        self.record.expect_answer(now + self.pace.hang_timeout());
        Some((next, slot))
    }

    /// Notes how an attempt has ended. Returns whether the destination has answered it.
    pub(super) fn end(
        &mut self,
        ending: Ending,
        is_probe: bool,
        took: Duration,
        now: Instant,
    ) -> bool {
        self.running -= 1;
        let is_in_time = took < self.pace.hang_timeout() && ending != Ending::CutShort;
        let has_breaker = self.route.limits().breaker.is_some();
        let mut has_answered = false;
        match ending {
            Ending::Delivered => {
                self.pace.observe(took);
                self.health.succeeded(now, self.route.limits().concurrency);
                has_answered = true;
            }
            Ending::Failed { is_first_attempt }
            | Ending::Throttled {
                is_first_attempt, ..
            } => {
                self.count_for_breaker(is_probe, is_first_attempt, now);
                // Whoever turns the breaker off does not want failures to slow the destination. A
                // failure that came late has been counted already, as a hang.
                if is_in_time && has_breaker {
                    self.record.failed(is_first_attempt);
                }
                has_answered = is_in_time && !has_breaker;
            }
            Ending::Gone => self.unrecorded_gone += 1,
            Ending::Rejected | Ending::CutShort => {}
        }
        if let Ending::Throttled { length, .. } = ending {
            self.health
                .throttled(now + break_length(length).min(LOCAL_BREAK));
        }

        if has_answered {
            self.record.succeeded(now);
        }
        if self.running == 0 {
            self.record.stop_expecting();
        } else if has_answered || is_in_time {
            self.record.stop_expecting();
            self.record.expect_answer(now + self.pace.hang_timeout());
        }
        has_answered
    }

    fn count_for_breaker(&mut self, is_probe: bool, is_first_attempt: bool, now: Instant) {
        match &self.route.limits().breaker {
            Some(breaker) if is_probe => self.health.probe_failed(breaker, now),
            Some(breaker) => self.health.failed(breaker, now, is_first_attempt),
            None => {}
        }
    }

    /// Whether it needs a share of the destination's `fleet_concurrency`.
    pub(super) fn needs_share(&self) -> bool {
        let has_fleet_limit = self.route.limits().fleet_concurrency.is_some();
        has_fleet_limit && (self.has_backlog() || self.running > 0)
    }

    /// Makes the next report, which asks for at most `most_wanted` slots.
    pub(super) fn report(&mut self, most_wanted: usize, now: Instant) -> UsageReport {
        let limit = self.route.limits().fleet_concurrency.unwrap_or(0);
        self.account.send(UsageReport {
            destination: self.route.destination().clone(),
            limit,
            wanted: self.wanted_slots(now).min(most_wanted).min(limit),
            holding: self.running.min(limit),
            condition: self.health.condition(now),
        })
    }

    /// How many slots the destination could use in this pool.
    fn wanted_slots(&self, now: Instant) -> usize {
        let was_used_lately = self.last_started.is_some_and(|at| now < at + SHARE_LINGERS);
        if !self.has_backlog() && !was_used_lately {
            return 0;
        }
        // A destination that must wait keeps one slot, for its first attempt after the wait.
        let window = self.health.window(now).unwrap_or(1);
        self.route.limits().concurrency.min(window)
    }
}

fn not_before(time: Option<Instant>, now: Instant) -> Result<(), Blocked> {
    match time {
        Some(until) if now < until => Err(Blocked::Until(until)),
        _ => Ok(()),
    }
}
