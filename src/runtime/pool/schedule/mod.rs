//! A pool's decisions: how much to claim for each destination, and whose job starts next.
//!
//! Each destination has a [`Queue`]. The schedule keeps lists of the queues that need something:
//! rows, a slot, a timer or a report. A destination without work is in no list, and costs nothing.
//!
//! Destinations claim round-robin, as `claims` describes. A free slot goes to the destination that
//! has the fewest, as `starts` describes.

mod claims;
mod starts;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::job::LeasedRow;
use super::queue::{Blocked, FleetShare, Queue};
use crate::policy::pool::load::Load;
use crate::runtime::capacity::PoolSettings;
use crate::runtime::routes::Route;
use crate::store::claims::Position;
use crate::store::limits::UsageReport;

/// Every list below names a queue by the number of its route.
#[derive(Default)]
pub(super) struct Schedule {
    /// An index into the worker's pools.
    pool_index: usize,
    concurrency: usize,
    /// By route number. An entry is made when a survey first finds its destination.
    entries: Vec<Option<Box<Entry>>>,
    /// How many destinations the configuration leads the pool to expect.
    expected_destinations: usize,
    /// How many destinations have an entry.
    found_destinations: usize,
    /// How many destinations have an attempt in flight.
    busy_destinations: usize,
    /// The totals over all queues.
    running: usize,
    waiting: usize,
    bytes: usize,

    /// The queues that have lanes to claim from, in round-robin order.
    to_claim: VecDeque<usize>,
    /// The lanes that last gave rows, the most recent first.
    recent_lanes: VecDeque<RecentLane>,
    /// The queues that have a job to start, in the order in which they get slots.
    to_start: BTreeSet<StartKey>,
    /// The `arrival` of the latest [`StartKey`].
    last_arrival: u64,
    /// The queues that are blocked until a time. At that time they join their lists again.
    sleeping: BTreeSet<(Instant, usize)>,
    /// The queues that may have waiting jobs.
    with_waiting: BTreeSet<usize>,
    /// No waiting job has a `start_by` earlier than this.
    next_stale: Option<Instant>,
    /// The queues that the database should get reports on.
    to_report: BTreeSet<usize>,
    /// A queue has joined `to_report` since the last report.
    has_unreported: bool,
}

/// A queue, and where it stands in the schedule's lists.
struct Entry {
    queue: Queue,
    /// The queue is in `to_claim`.
    is_to_claim: bool,
    /// The queue's key in `to_start`, if it is there.
    start_key: Option<StartKey>,
}

/// Orders the queues that wait for a slot: first the one with the fewest attempts in flight, and
/// among equals the one that has waited longest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct StartKey {
    running: usize,
    arrival: u64,
    number: usize,
}

/// A lane that gave rows lately, and where that claim ended.
struct RecentLane {
    number: usize,
    tenant: String,
    from: Position,
    claimed_at: Instant,
}

/// How soon the pool should report to the database.
pub(super) enum ReportNeed {
    None,
    /// Only shares and states that the database already has need renewing.
    Routine,
    /// Some destination has not been reported yet, and its work may be waiting for a share.
    Urgent,
}

/// How many slots of `fleet_concurrency` a report asks for.
pub(super) enum SlotDemand {
    AsNeeded,
    /// The pool is draining.
    Nothing,
}

impl Schedule {
    pub(super) fn new(pool_index: usize, settings: &PoolSettings) -> Self {
        Self {
            pool_index,
            concurrency: settings.concurrency,
            expected_destinations: settings.destinations,
            ..Self::default()
        }
    }

    /// Changes a destination's queue, and puts the queue in the lists that it then belongs in.
    pub(super) fn update(
        &mut self,
        route: &Arc<Route>,
        now: Instant,
        change: impl FnOnce(&mut Queue),
    ) {
        let number = route.number;
        if self.entries.len() <= number {
            self.entries.resize_with(number + 1, || None);
        }
        if self.entries[number].is_none() {
            self.found_destinations += 1;
            self.entries[number] = Some(Box::new(Entry {
                queue: Queue::new(route),
                is_to_claim: false,
                start_key: None,
            }));
        }
        change(self.queue(number));
        self.update_lists(number, now);
    }

    /// When [`Self::tick`] next has something to do.
    pub(super) fn next_alarm(&self) -> Option<Instant> {
        let next_wake = self.sleeping.first().map(|(until, _)| *until);
        [self.next_stale, next_wake].into_iter().flatten().min()
    }

    /// Wakes the queues whose time has come, and takes out the jobs that have waited too long.
    pub(super) fn tick(&mut self, now: Instant) -> Vec<LeasedRow> {
        while let Some(&(until, number)) = self.sleeping.first()
            && until <= now
        {
            self.sleeping.pop_first();
            self.update_lists(number, now);
        }
        if self.next_stale.is_some_and(|stale| stale <= now) {
            self.withdraw(now, |row| row.start_by <= now)
        } else {
            Vec::new()
        }
    }

    pub(super) fn report_need(&self) -> ReportNeed {
        if self.to_report.is_empty() {
            ReportNeed::None
        } else if self.has_unreported {
            ReportNeed::Urgent
        } else {
            ReportNeed::Routine
        }
    }

    /// What to tell the database now. It may be nothing, if the database already shows it all.
    pub(super) fn reports(&mut self, now: Instant, demand: SlotDemand) -> Vec<UsageReport> {
        self.has_unreported = false;
        let most_wanted = match demand {
            SlotDemand::AsNeeded => self.concurrency,
            SlotDemand::Nothing => 0,
        };
        let mut reports = Vec::new();
        for number in self.to_report.clone() {
            reports.extend(self.queue(number).report(now, most_wanted));
        }
        reports
    }

    /// Takes in the database's answer to one report.
    pub(super) fn granted(
        &mut self,
        route: &Arc<Route>,
        report: &UsageReport,
        share: FleetShare,
        now: Instant,
    ) {
        let was_last_report = report.wanted == 0 && report.holding == 0 && report.health.is_none();
        if was_last_report {
            self.to_report.remove(&route.number);
        }
        self.update(route, now, |queue| queue.granted(report, share));
    }

    /// Puts a queue at the back of each list that it belongs in and is not yet in. It must be
    /// called after every change to a queue.
    fn update_lists(&mut self, number: usize, now: Instant) {
        let Some(entry) = self.entries[number].as_mut() else {
            return;
        };
        let queue = &entry.queue;
        if !entry.is_to_claim && !queue.lanes.is_empty() {
            entry.is_to_claim = true;
            self.to_claim.push_back(number);
        }

        // A queue keeps its place in `to_start` only while its count of attempts stays the same.
        let has_job = !queue.waiting.is_empty();
        if let Some(key) = entry.start_key
            && (!has_job || key.running != queue.running)
        {
            self.to_start.remove(&key);
            entry.start_key = None;
        }
        if has_job && entry.start_key.is_none() {
            self.last_arrival += 1;
            let key = StartKey {
                running: queue.running,
                arrival: self.last_arrival,
                number,
            };
            self.to_start.insert(key);
            entry.start_key = Some(key);
        }

        if queue.needs_reports(now) {
            let is_new = self.to_report.insert(number);
            self.has_unreported |= is_new;
        }
    }

    /// Arranges for a queue that has left a list to join it again, if time alone will unblock it.
    /// Any other queue joins again with its next change.
    fn sleep(&mut self, number: usize, blocked: Blocked) {
        if let Blocked::Until(until) = blocked {
            self.sleeping.insert((until, number));
        }
    }

    /// The pool's load, if `taken` of its slots count as taken.
    fn load(&self, taken: usize) -> Load {
        Load {
            concurrency: self.concurrency,
            taken,
            destinations: self.expected_destinations.max(self.found_destinations),
            busy_destinations: self.busy_destinations,
        }
    }

    fn entry(&mut self, number: usize) -> &mut Entry {
        let entry = self.entries[number].as_mut();
        entry.expect("a destination has an entry before it is in any list")
    }

    fn queue(&mut self, number: usize) -> &mut Queue {
        &mut self.entry(number).queue
    }
}
