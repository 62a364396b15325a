//! A pool's bookkeeping: how much to claim for each destination, and whose job starts next.
//!
//! Destinations take turns at claiming. A free slot goes to the one that has the fewest, so they share the pool
//! evenly however long their attempts take. A destination without work is in no line, and costs nothing.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use outboxd_contract::Verdict;

use super::job::{Job, LeasedRow};
use super::plan::Plan;
use super::queue::{Blocked, Queue};
use crate::policy::memory::Terms;
use crate::policy::prefetch::{MAX_PREFETCH, Pace};
use crate::policy::slots::Load;
use crate::runtime::capacity::PoolSettings;
use crate::runtime::routes::Route;
use crate::store::claims::{LaneClaim, Position};
use crate::store::limits::UsageReport;

const MAX_CLAIM_ROWS: usize = 1024;
const MAX_CLAIM_LANES: usize = 256;
/// In a large pool, a destination's turn at claiming is worth at least this many rows: each lane has its cost.
const TURN_ROWS: usize = 16;
/// A hint sends a claim straight to the few lanes that last gave rows, ahead of a survey.
const WARM_LANES: usize = 8;
const WARM_FOR: Duration = Duration::from_secs(1);

/// Attempts in flight, then arrival, then the route's number.
type StartKey = (usize, u64, usize);

/// A queue, and where it stands in the schedule's lines.
struct Entry {
    queue: Queue,
    is_to_claim: bool,
    start_key: Option<StartKey>,
}

struct WarmLane {
    number: usize,
    tenant: String,
    from: Position,
    fed: Instant,
}

#[derive(Default)]
pub(super) struct Schedule {
    pool: usize,
    concurrency: usize,
    expected_destinations: usize,
    /// By route number; made when a destination is first found.
    entries: Vec<Option<Box<Entry>>>,
    found_destinations: usize,
    busy_destinations: usize,
    to_claim: VecDeque<usize>,
    to_start: BTreeSet<StartKey>,
    arrivals: u64,
    /// Queues that are out of the lines until a time.
    sleeping: BTreeSet<(Instant, usize)>,
    /// Queues with jobs waiting, and those that the database should hear from.
    with_waiting: BTreeSet<usize>,
    to_report: BTreeSet<usize>,
    has_unreported: bool,
    warm: VecDeque<WarmLane>,
    running: usize,
    waiting: usize,
    bytes: usize,
    /// No waiting job must start sooner than this.
    next_stale: Option<Instant>,
}

/// Finding work.
impl Schedule {
    pub(super) fn new(pool: usize, settings: &PoolSettings) -> Self {
        Self {
            pool,
            concurrency: settings.concurrency,
            expected_destinations: settings.destinations,
            ..Self::default()
        }
    }

    /// Changes a destination's queue, and puts it in the lines that it then belongs in.
    pub(super) fn update<T>(
        &mut self,
        route: &Arc<Route>,
        now: Instant,
        change: impl FnOnce(&mut Queue) -> T,
    ) -> T {
        if self.entries.len() <= route.number {
            self.entries.resize_with(route.number + 1, || None);
        }
        let entry = self.entries[route.number].get_or_insert_with(|| {
            self.found_destinations += 1;
            Box::new(Entry {
                queue: Queue::new(route),
                is_to_claim: false,
                start_key: None,
            })
        });
        let outcome = change(&mut entry.queue);
        self.line_up(route.number, now);
        outcome
    }

    pub(super) fn hinted(&mut self, now: Instant) {
        let mut warm = std::mem::take(&mut self.warm);
        warm.retain(|lane| now < lane.fed + WARM_FOR);
        for lane in &warm {
            self.entry(lane.number)
                .queue
                .lanes
                .offer(&lane.tenant, lane.from);
            self.line_up(lane.number, now);
        }
        self.warm = warm;
    }

    /// What to claim now; often nothing.
    pub(super) fn plan(&mut self, now: Instant) -> Plan {
        let mut plan = Plan {
            terms: Terms::new(self.bytes),
            ..Plan::default()
        };
        let mut load = self.load(self.running + self.waiting);
        let mut rows_left = (self.concurrency + MAX_PREFETCH)
            .saturating_sub(load.taken)
            .min(MAX_CLAIM_ROWS);
        let turn_rows = TURN_ROWS.min(self.concurrency / 64);
        for contenders in (1..=self.to_claim.len()).rev() {
            if rows_left == 0 || plan.asks.len() >= MAX_CLAIM_LANES {
                break;
            }
            let Some(number) = self.to_claim.pop_front() else {
                break;
            };
            let entry = self.entry(number);
            let queue = &mut entry.queue;
            let (held, is_answering) =
                (queue.running + queue.waiting.len(), queue.is_answering(now));
            let share = |total: usize| total.div_ceil(contenders).max(turn_rows).min(total);
            // In a full pool, a destination needs one job in line to get its turn at the next free slot.
            let is_owed =
                queue.waiting.is_empty() && held < load.fair_share() && (held == 0 || is_answering);
            let offered = share(load.room(held, is_answering)).max(usize::from(is_owed));
            match queue.wanted(now, load.concurrency, offered) {
                Ok(wanted) if !queue.lanes.is_empty() => {
                    let is_admitted = plan.terms.admit(queue.bytes, is_answering);
                    let wanted = if is_admitted {
                        wanted.min(share(rows_left))
                    } else {
                        0
                    };
                    plan.add(queue, wanted);
                    (rows_left, load.taken) =
                        (rows_left - wanted, load.taken + wanted.min(offered));
                    self.to_claim.push_back(number);
                }
                other => {
                    entry.is_to_claim = false;
                    self.sleep(number, other.err());
                }
            }
        }
        plan
    }

    pub(super) fn claimed(&mut self, plan: &Plan, jobs: Vec<Job>, now: Instant) {
        let mut answers: Vec<(usize, Position)> =
            plan.asks.iter().map(|ask| (0, ask.from)).collect();
        let bytes: usize = jobs.iter().map(|job| job.row.bytes).sum();
        self.bytes += bytes;
        self.waiting += jobs.len();
        for (ask, position) in jobs
            .iter()
            .map(|job| (job.ask, job.position))
            .chain(plan.duplicates.iter().copied())
        {
            let (count, last) = &mut answers[ask];
            (*count, *last) = (*count + 1, position.max(*last));
        }
        for job in jobs {
            self.next_stale.get_or_insert(job.row.start_by);
            let queue = &mut self.entry(job.row.route.number).queue;
            queue.bytes += job.row.bytes;
            queue.waiting.push_back(job);
        }
        for (number, until) in &plan.postponed {
            self.entry(*number).queue.postponed_until = Some(*until);
        }
        for ((ask, route), (count, last)) in plan.asks.iter().zip(&plan.routes).zip(answers) {
            self.update(route, now, |queue| {
                match count == ask.count || bytes >= plan.terms.claim_bytes {
                    true => queue.lanes.has_more(&ask.tenant, last),
                    false => queue.lanes.remove(&ask.tenant),
                }
            });
            if count > 0 {
                self.with_waiting.insert(route.number);
                self.warm
                    .retain(|lane| lane.number != route.number || lane.tenant != ask.tenant);
                self.warm.truncate(WARM_LANES - 1);
                self.warm.push_front(WarmLane {
                    number: route.number,
                    tenant: ask.tenant.clone(),
                    from: last,
                    fed: now,
                });
            }
        }
    }

    /// While it is, claims pass over large rows, and only a survey finds those again.
    pub(super) fn is_full_of_bytes(&self) -> bool {
        Terms::new(self.bytes).row_bytes.is_some()
    }
}

/// Starting and finishing.
impl Schedule {
    /// Takes a slot for the next job, if there is a slot and a job.
    pub(super) fn start_next(&mut self, now: Instant) -> Option<Job> {
        let (load, pool) = (self.load(self.running), self.pool);
        while self.running < self.concurrency {
            let has_room = |queue: &Queue| load.room(queue.running, queue.is_answering(now)) > 0;
            let key = *self.to_start.iter().find(|key| {
                self.entries[key.2]
                    .as_ref()
                    .is_some_and(|entry| has_room(&entry.queue))
            })?;
            self.to_start.remove(&key);
            let entry = self.entry(key.2);
            entry.start_key = None;
            match entry.queue.start(now, pool) {
                Ok(job) => {
                    self.busy_destinations += usize::from(key.0 == 0);
                    (self.running, self.waiting) = (self.running + 1, self.waiting - 1);
                    self.line_up(key.2, now);
                    return Some(job);
                }
                Err(blocked) => self.sleep(key.2, Some(blocked)),
            }
        }
        None
    }

    /// Gives a slot back, with the attempt's verdict and length if one was made. Returns the jobs of the same
    /// destination that should now go back to the database.
    pub(super) fn finished(
        &mut self,
        row: &LeasedRow,
        attempt: Option<(&Verdict, Duration)>,
        now: Instant,
    ) -> Vec<LeasedRow> {
        (self.running, self.bytes) = (self.running - 1, self.bytes - row.bytes);
        let (is_idle, must_withdraw) = self.update(&row.route, now, |queue| {
            (queue.running, queue.bytes) = (queue.running - 1, queue.bytes - row.bytes);
            (
                queue.running == 0,
                attempt.is_some_and(|(verdict, took)| queue.observe(row, verdict, now, took)),
            )
        });
        self.busy_destinations -= usize::from(is_idle);
        if must_withdraw {
            self.withdraw_from(row.route.number, now, &|_| true)
        } else {
            Vec::new()
        }
    }

    /// Takes out the chosen waiting jobs.
    pub(super) fn withdraw(
        &mut self,
        now: Instant,
        is_chosen: impl Fn(&LeasedRow) -> bool,
    ) -> Vec<LeasedRow> {
        let mut withdrawn = Vec::new();
        self.next_stale = None;
        for number in std::mem::take(&mut self.with_waiting) {
            withdrawn.extend(self.withdraw_from(number, now, &is_chosen));
            if let Some(start_by) = self
                .entry(number)
                .queue
                .waiting
                .front()
                .map(|job| job.row.start_by)
            {
                self.with_waiting.insert(number);
                self.next_stale = self.next_stale.into_iter().chain([start_by]).min();
            }
        }
        withdrawn
    }

    fn withdraw_from(
        &mut self,
        number: usize,
        now: Instant,
        is_chosen: &impl Fn(&LeasedRow) -> bool,
    ) -> Vec<LeasedRow> {
        let queue = &mut self.entry(number).queue;
        let (chosen, kept): (VecDeque<Job>, _) =
            queue.waiting.drain(..).partition(|job| is_chosen(&job.row));
        let bytes: usize = chosen.iter().map(|job| job.row.bytes).sum();
        (queue.waiting, queue.bytes) = (kept, queue.bytes - bytes);
        if !chosen.is_empty() {
            // It was given more than it could start, so it must prove its pace again.
            queue.pace = Pace::default();
        }
        (self.waiting, self.bytes) = (self.waiting - chosen.len(), self.bytes - bytes);
        self.line_up(number, now);
        chosen.into_iter().map(|job| job.row).collect()
    }
}

/// Timers and reports.
impl Schedule {
    pub(super) fn next_alarm(&self) -> Option<Instant> {
        self.next_stale
            .into_iter()
            .chain(self.sleeping.first().map(|(until, _)| *until))
            .min()
    }

    /// Wakes the queues whose time has come, and takes out the jobs that have waited too long.
    pub(super) fn tick(&mut self, now: Instant) -> Vec<LeasedRow> {
        while let Some((_, number)) = self
            .sleeping
            .first()
            .copied()
            .filter(|(until, _)| *until <= now)
        {
            self.sleeping.pop_first();
            self.line_up(number, now);
        }
        match self.next_stale.is_some_and(|stale| stale <= now) {
            true => self.withdraw(now, |row| row.start_by <= now),
            false => Vec::new(),
        }
    }

    /// `None` if there is nothing to report; else whether some destination has never been reported.
    pub(super) fn report_urgency(&self) -> Option<bool> {
        (!self.to_report.is_empty()).then_some(self.has_unreported)
    }

    /// A pool that is draining wants no slots.
    pub(super) fn reports(&mut self, now: Instant, is_draining: bool) -> Vec<UsageReport> {
        self.has_unreported = false;
        let most_wanted = if is_draining { 0 } else { self.concurrency };
        self.to_report
            .clone()
            .into_iter()
            .filter_map(|number| self.entry(number).queue.report(now, most_wanted))
            .collect()
    }

    pub(super) fn granted(
        &mut self,
        route: &Arc<Route>,
        report: &UsageReport,
        share: (usize, Instant),
        now: Instant,
    ) {
        if report.wanted == 0 && report.holding == 0 && report.health.is_none() {
            self.to_report.remove(&route.number);
        }
        self.update(route, now, |queue| queue.granted(report, share));
    }

    /// Joins the back of each line that the queue now belongs in.
    fn line_up(&mut self, number: usize, now: Instant) {
        let Some(entry) = self.entries[number].as_mut() else {
            return;
        };
        if !entry.is_to_claim && !entry.queue.lanes.is_empty() {
            entry.is_to_claim = true;
            self.to_claim.push_back(number);
        }
        let running = (!entry.queue.waiting.is_empty()).then_some(entry.queue.running);
        if running != entry.start_key.map(|key| key.0) {
            entry.start_key.take().map(|key| self.to_start.remove(&key));
            self.arrivals += 1;
            entry.start_key = running.map(|running| (running, self.arrivals, number));
            self.to_start.extend(entry.start_key);
        }
        if entry.queue.has_news(now) {
            self.has_unreported |= self.to_report.insert(number);
        }
    }

    fn sleep(&mut self, number: usize, blocked: Option<Blocked>) {
        self.sleeping.extend(
            blocked
                .and_then(|Blocked(until)| until)
                .map(|until| (until, number)),
        );
    }

    fn load(&self, taken: usize) -> Load {
        let destinations = self.expected_destinations.max(self.found_destinations);
        Load {
            concurrency: self.concurrency,
            taken,
            destinations,
            busy_destinations: self.busy_destinations,
        }
    }

    fn entry(&mut self, number: usize) -> &mut Entry {
        self.entries[number]
            .as_mut()
            .expect("a destination is found before it is in any line")
    }
}

impl Plan {
    fn add(&mut self, queue: &mut Queue, rows: usize) {
        for (tenant, from, count) in queue.lanes.share(rows, MAX_CLAIM_LANES - self.asks.len()) {
            if queue.health.wants_new_row() {
                self.new_rows.push(self.asks.len());
            }
            self.asks.push(LaneClaim {
                destination: queue.route.destination.clone(),
                tenant,
                from,
                count,
            });
            self.routes.push(Arc::clone(&queue.route));
        }
    }
}
