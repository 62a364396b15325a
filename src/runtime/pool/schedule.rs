//! A pool's bookkeeping: which lanes have work, how much to claim of each, and which job starts next.
//! Destinations take turns at both.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::claimer::MAX_CLAIM_BYTES;
use super::job::{Job, Ticket};
use super::lanes::Lanes;
use crate::policy::names::Destination;
use crate::policy::prefetch::{MAX_PREFETCH, Pace};
use crate::runtime::routes::Route;
use crate::store::claims::{Ask, Position};

const MAX_CLAIM_ROWS: usize = 1024;
const MAX_CLAIM_LANES: usize = 256;
/// Claiming stops while a pool, or one destination in it, holds this much event data.
const MAX_POOL_BYTES: usize = 16 << 20;
const MAX_DESTINATION_BYTES: usize = 8 << 20;
/// A hint sends a claim straight to the few lanes that last gave rows, ahead of a survey.
const WARM_LANES: usize = 8;
const WARM_FOR: Duration = Duration::from_secs(1);

/// One destination's share of the pool.
struct Queue {
    route: Arc<Route>,
    lanes: Lanes,
    /// Claimed, and not yet started.
    waiting: VecDeque<Job>,
    running: usize,
    bytes: usize,
    pace: Pace,
    /// `Gone` verdicts that are not yet written.
    closures: usize,
    /// Whether it stands in `Schedule::to_claim`, and in `Schedule::to_start`.
    is_to_claim: bool,
    is_to_start: bool,
}

struct WarmLane {
    destination: Destination,
    tenant: String,
    from: Position,
    fed: Instant,
}

#[derive(Default)]
pub(super) struct Schedule {
    concurrency: usize,
    queues: HashMap<Destination, Queue>,
    to_claim: VecDeque<Destination>,
    to_start: VecDeque<Destination>,
    warm: VecDeque<WarmLane>,
    running: usize,
    waiting: usize,
    bytes: usize,
    /// No waiting job must start sooner than this.
    next_stale: Option<Instant>,
}

impl Schedule {
    pub(super) fn new(concurrency: usize) -> Self {
        Self { concurrency, ..Self::default() }
    }

    /// A survey found a lane whose first row, at `head`, is due.
    pub(super) fn found(&mut self, route: &Arc<Route>, tenant: String, head: Position) {
        let queue = self.queues.entry(route.destination.clone()).or_insert_with(|| Queue::new(route));
        queue.lanes.set(tenant, head);
        queue.line_up(&mut self.to_claim, &mut self.to_start);
    }

    pub(super) fn hinted(&mut self, now: Instant) {
        self.warm.retain(|lane| now < lane.fed + WARM_FOR);
        for lane in &self.warm {
            if let Some(queue) = self.queues.get_mut(&lane.destination) {
                queue.lanes.offer(&lane.tenant, lane.from);
                queue.line_up(&mut self.to_claim, &mut self.to_start);
            }
        }
    }

    /// What to claim now; often nothing.
    pub(super) fn plan(&mut self) -> Vec<Ask> {
        let mut asks = Vec::new();
        let mut free_slots = self.concurrency.saturating_sub(self.running + self.waiting);
        let mut room =
            (self.concurrency - self.running + MAX_PREFETCH).saturating_sub(self.waiting).min(MAX_CLAIM_ROWS);
        if self.bytes >= MAX_POOL_BYTES {
            return asks;
        }
        for contenders in (1..=self.to_claim.len().min(MAX_CLAIM_LANES)).rev() {
            if room == 0 || asks.len() >= MAX_CLAIM_LANES {
                break;
            }
            let Some(queue) = self.to_claim.pop_front().and_then(|next| self.queues.get_mut(&next)) else { break };
            let wanted = queue.wanted(self.concurrency, free_slots.div_ceil(contenders)).min(room.div_ceil(contenders));
            free_slots = free_slots.saturating_sub(wanted);
            room -= wanted;
            let destination = &queue.route.destination;
            let shares = queue.lanes.share(wanted, MAX_CLAIM_LANES - asks.len()).into_iter();
            asks.extend(shares.map(|(tenant, from, count)| Ask {
                destination: destination.clone(),
                tenant,
                from,
                count,
            }));
            queue.is_to_claim = false;
            queue.line_up(&mut self.to_claim, &mut self.to_start);
        }
        asks
    }

    pub(super) fn claimed(&mut self, asks: &[Ask], jobs: Vec<Job>, now: Instant) {
        let mut answers: Vec<(usize, Position)> = asks.iter().map(|ask| (0, ask.from)).collect();
        let bytes: usize = jobs.iter().map(|job| job.ticket.bytes).sum();
        self.bytes += bytes;
        self.waiting += jobs.len();
        for job in jobs {
            let (count, last) = &mut answers[job.ask];
            (*count, *last) = (*count + 1, job.position.max(*last));
            self.next_stale.get_or_insert(job.ticket.start_by);
            let queue = self.queue(&job.ticket.route.destination);
            queue.bytes += job.ticket.bytes;
            // It was closed while the claim was under way.
            let start_by = if queue.closures > 0 { now } else { job.ticket.start_by };
            queue.waiting.push_back(Job { ticket: Ticket { start_by, ..job.ticket }, ..job });
        }
        for (ask, (count, last)) in asks.iter().zip(answers) {
            let Some(queue) = self.queues.get_mut(&ask.destination) else { continue };
            match count == ask.count || bytes >= MAX_CLAIM_BYTES {
                true => queue.lanes.set(ask.tenant.clone(), last),
                false => queue.lanes.remove(&ask.tenant),
            }
            queue.line_up(&mut self.to_claim, &mut self.to_start);
            if count > 0 {
                self.warm.retain(|lane| lane.destination != ask.destination || lane.tenant != ask.tenant);
                self.warm.truncate(WARM_LANES - 1);
                self.warm.push_front(WarmLane {
                    destination: ask.destination.clone(),
                    tenant: ask.tenant.clone(),
                    from: last,
                    fed: now,
                });
            }
        }
    }

    /// Takes a slot for the next job, if there is a slot and a job.
    pub(super) fn start_next(&mut self) -> Option<Job> {
        while self.running < self.concurrency {
            let queue = self.queues.get_mut(&self.to_start.pop_front()?)?;
            queue.is_to_start = false;
            let Some(job) = queue.waiting.pop_front() else { continue };
            queue.running += 1;
            queue.line_up(&mut self.to_claim, &mut self.to_start);
            self.running += 1;
            self.waiting -= 1;
            return Some(job);
        }
        None
    }

    /// Gives a slot back. `took` is `None` if no attempt was made in it.
    pub(super) fn finished(&mut self, ticket: &Ticket, took: Option<Duration>) {
        self.running -= 1;
        self.bytes -= ticket.bytes;
        let Some(queue) = self.queues.get_mut(&ticket.route.destination) else { return };
        queue.running -= 1;
        queue.bytes -= ticket.bytes;
        took.into_iter().for_each(|took| queue.pace.observe(took));
        queue.line_up(&mut self.to_claim, &mut self.to_start);
    }

    pub(super) fn next_stale(&self) -> Option<Instant> {
        self.next_stale.filter(|_| self.waiting > 0)
    }

    /// Takes out the chosen waiting jobs. Their destinations must prove their pace again.
    pub(super) fn withdraw(&mut self, is_chosen: impl Fn(&Ticket) -> bool) -> Vec<Ticket> {
        let mut withdrawn = Vec::new();
        for queue in self.queues.values_mut().filter(|queue| !queue.waiting.is_empty()) {
            let (chosen, kept): (VecDeque<Job>, _) = queue.waiting.drain(..).partition(|job| is_chosen(&job.ticket));
            queue.waiting = kept;
            for Job { ticket, .. } in chosen {
                queue.pace = Pace::default();
                queue.bytes -= ticket.bytes;
                self.bytes -= ticket.bytes;
                self.waiting -= 1;
                withdrawn.push(ticket);
            }
        }
        self.next_stale = self.queues.values().filter_map(|queue| Some(queue.waiting.front()?.ticket.start_by)).min();
        withdrawn
    }

    /// Claims nothing for a destination until `reopen` has been called as often.
    pub(super) fn close(&mut self, destination: &Destination) {
        self.queue(destination).closures += 1;
    }

    pub(super) fn reopen(&mut self, destination: &Destination) {
        let queue = self.queue(destination);
        queue.closures -= 1;
        queue.lanes.clear();
    }

    fn queue(&mut self, destination: &Destination) -> &mut Queue {
        self.queues.get_mut(destination).expect("a destination is found before it is claimed for")
    }
}

impl Queue {
    fn new(route: &Arc<Route>) -> Self {
        Self {
            route: Arc::clone(route),
            lanes: Lanes::default(),
            waiting: VecDeque::new(),
            running: 0,
            bytes: 0,
            pace: Pace::default(),
            closures: 0,
            is_to_claim: false,
            is_to_start: false,
        }
    }

    /// Joins the back of each line that it now belongs in.
    fn line_up(&mut self, to_claim: &mut VecDeque<Destination>, to_start: &mut VecDeque<Destination>) {
        if !self.is_to_claim && !self.lanes.is_empty() {
            self.is_to_claim = true;
            to_claim.push_back(self.route.destination.clone());
        }
        if !self.is_to_start && !self.waiting.is_empty() && self.running < self.route.concurrency {
            self.is_to_start = true;
            to_start.push_back(self.route.destination.clone());
        }
    }

    /// How many rows to claim, given its share of the pool's free slots.
    fn wanted(&self, pool_concurrency: usize, free_slots: usize) -> usize {
        let prefetch = self.pace.prefetch(self.route.concurrency.min(pool_concurrency));
        // Waiting until half of the prefetch is used keeps the claims large.
        if self.closures > 0 || self.bytes >= MAX_DESTINATION_BYTES || self.waiting.len() > prefetch / 2 {
            return 0;
        }
        let slots = (self.route.concurrency - self.running).min(free_slots);
        // In a full pool, a destination needs one job in line to get its turn at the next free slot.
        (slots + prefetch - self.waiting.len()).max(usize::from(self.running + self.waiting.len() == 0))
    }
}
