//! A pool's decisions: what to claim, whose job starts next, and what to report.
//!
//! The [`Schedule`] is told what happens and when, and is asked what to do. It reads no clock and
//! does no I/O, so the tests in `simulation` can run it through hours of made-up traffic.
//! docs/architecture.md describes its states.
//!
//! Each destination that has work has a [`Queue`]. After every change to a queue,
//! [`Schedule::refile`] puts it in the lines and timers that its new state calls for. The decisions
//! then only look at the front of those, so a destination that waits costs them nothing.
//!
//! | File | What it decides |
//! | --- | --- |
//! | `finding` | What to make of lanes that have due rows |
//! | `planning`, `offers` | Which destinations the next claim is for, and how many rows each gets |
//! | `claims` | What to make of a claim's answer |
//! | `attempts` | Whose job starts next, and what its ending changes |
//! | `reports` | What to tell the database |
//! | `explaining` | What to say of a destination whose rows do not move |
//! | `filing` | Which lines and timers a queue is in, and when it is forgotten |

mod attempts;
mod claims;
mod explaining;
mod filing;
mod finding;
mod fleet;
mod lanes;
mod lines;
mod load;
mod memory;
mod offers;
mod pacing;
mod passed_over;
mod planning;
mod prefetch;
mod queue;
mod reports;
#[cfg(test)]
mod simulation;
mod slots;
mod standing;
mod totals;

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

pub(crate) use attempts::{Attempt, BreakerChange};
pub(crate) use claims::{LaneAnswer, Obstacle};
pub(crate) use explaining::Wait;
pub(crate) use finding::{DueLanes, Freshness};
pub(crate) use fleet::{Grant, UsageReport};
pub(crate) use lanes::Position;
use lines::Lines;
pub(crate) use load::Capacity;
use pacing::Pacing;
pub(crate) use planning::{LaneClaim, Plan};
use queue::Queue;
pub(crate) use queue::{Ending, Job};
pub(crate) use slots::Slots;
use totals::Totals;

use super::limits::Limits;
use super::names::Destination;

/// What the schedule needs to know of the way to a destination.
pub(crate) trait Route {
    fn destination(&self) -> &Destination;
    fn limits(&self) -> &Limits;
    /// The slots of the destination's `concurrency`, which the worker's pools share.
    fn slots(&self) -> &Slots;
}

/// Names a queue. An id is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct QueueId(u64);

/// Queues in the order of a time.
type Timetable = BTreeSet<(Instant, QueueId)>;

/// The state of one pool. `R` is a route, and `W` is the work that a job stands for, which the
/// schedule only passes on.
pub(crate) struct Schedule<R, W> {
    /// Tells this pool from the worker's others, where they share a destination's slots.
    pool_index: usize,
    capacity: Capacity,
    queues: HashMap<QueueId, Box<Queue<R, W>>>,
    ids: HashMap<Destination, QueueId>,
    totals: Totals,
    pacing: Pacing,
    /// Gives out the ids of queues, and their places in lines.
    counter: u64,
    is_draining: bool,

    /// The queues that have lanes, and whose own limits let them claim.
    to_claim: Lines,
    /// The next unproven destination to be served is the one whose work is newest.
    is_newest_next: bool,
    /// The queues that have a job, and whose own limits let it start.
    to_start: Lines,
    /// When time alone may next change each queue.
    timers: Timetable,
    /// The queues that have no work and nothing to remember, by the time since when.
    idle: Timetable,
    reports: reports::Agenda,
    /// The lanes of the claim that is under way.
    claim: Option<claims::PendingClaim>,
    /// The jobs that will not start here, until the pool takes them to give their rows back.
    withdrawn: Vec<W>,
}

impl<R: Route, W> Schedule<R, W> {
    pub(crate) fn new(pool_index: usize, capacity: Capacity, now: Instant) -> Self {
        Self {
            pool_index,
            capacity,
            queues: HashMap::new(),
            ids: HashMap::new(),
            totals: Totals::default(),
            pacing: Pacing::new(now),
            counter: 0,
            is_draining: false,
            to_claim: Lines::default(),
            is_newest_next: true,
            to_start: Lines::default(),
            timers: Timetable::new(),
            idle: Timetable::new(),
            reports: reports::Agenda::new(now),
            claim: None,
            withdrawn: Vec::new(),
        }
    }

    /// Lets time pass. Call it before asking what to start, claim or report.
    pub(crate) fn tick(&mut self, now: Instant) {
        self.pacing.let_time_pass(now);
        while let Some(&(at, id)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            let queue = self.queue(id);
            queue.filed.timer = None;
            queue.let_time_pass(now);
            self.withdraw(id, |job| job.start_by <= now);
            self.refile(id, now);
        }
        self.forget_idle(now);
    }

    /// When the schedule next has something to do, if nothing else happens before then.
    pub(crate) fn next_alarm(&self) -> Option<Instant> {
        let times = [
            self.timers.first().map(|(at, _)| *at),
            self.next_forgetting(),
            self.next_paced_claim(),
            self.reports.next(),
        ];
        times.into_iter().flatten().min()
    }

    /// From now on nothing is claimed or started, and every waiting job is withdrawn.
    pub(crate) fn drain(&mut self, now: Instant) {
        self.is_draining = true;
        let ids: BTreeSet<QueueId> = self.queues.keys().copied().collect();
        for id in ids {
            self.withdraw(id, |_| true);
            self.refile(id, now);
        }
    }

    /// Whether a claim or a report is under way. Either may yet take rows or slots.
    pub(crate) fn is_awaiting_answer(&self) -> bool {
        self.claim.is_some() || self.reports.is_pending()
    }

    /// The jobs that will not start here. Their rows must go back to the database.
    pub(crate) fn take_withdrawn(&mut self) -> Vec<W> {
        std::mem::take(&mut self.withdrawn)
    }

    fn queue(&mut self, id: QueueId) -> &mut Queue<R, W> {
        let queue = self.queues.get_mut(&id);
        queue.expect("a queue is forgotten only when nothing refers to it")
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}
