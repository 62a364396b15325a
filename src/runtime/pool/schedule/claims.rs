//! Deciding what to claim, and taking in what was claimed.
//!
//! Destinations are served round-robin. Each is offered an even part of the pool's free slots, and
//! its queue says how many rows it wants for those.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{RecentLane, Schedule};
use crate::policy::pool::load::Load;
use crate::policy::pool::memory::Terms;
use crate::policy::pool::prefetch::MAX_PREFETCH;
use crate::runtime::pool::job::Job;
use crate::runtime::pool::plan::{ClaimAnswer, Plan};
use crate::runtime::pool::queue::Queue;
use crate::store::claims::{LaneClaim, Position};

const MAX_CLAIM_ROWS: usize = 1024;
const MAX_CLAIM_LANES: usize = 256;
/// In a large pool, a destination's part of a claim is at least this many rows, because each lane
/// in a claim has a cost of its own.
const LEAST_PART: usize = 16;
/// A hint sends a claim straight to this many of the lanes that last gave rows, ahead of a survey.
const MAX_RECENT_LANES: usize = 8;
const RECENT_FOR: Duration = Duration::from_secs(1);

/// What one lane gave to a claim, duplicates included.
struct LaneResult {
    rows: usize,
    last: Position,
}

impl Schedule {
    /// There may be new rows. They are most likely in the lanes that had rows lately.
    pub(in crate::runtime::pool) fn hinted(&mut self, now: Instant) {
        let mut recent = std::mem::take(&mut self.recent_lanes);
        recent.retain(|lane| now < lane.claimed_at + RECENT_FOR);
        for lane in &recent {
            let queue = self.queue(lane.number);
            queue.lanes.add_if_missing(&lane.tenant, lane.from);
            self.update_lists(lane.number, now);
        }
        self.recent_lanes = recent;
    }

    /// What to claim now. The plan is often empty.
    pub(in crate::runtime::pool) fn plan(&mut self, now: Instant) -> Plan {
        let mut plan = Plan {
            terms: Terms::new(self.bytes),
            ..Plan::default()
        };
        let mut load = self.load(self.running + self.waiting);
        let room = (self.concurrency + MAX_PREFETCH).saturating_sub(load.taken);
        let mut rows_left = room.min(MAX_CLAIM_ROWS);
        let least_part = LEAST_PART.min(self.concurrency / 64);

        // `contenders` counts this destination and those that have yet to be served in this round.
        for contenders in (1..=self.to_claim.len()).rev() {
            if rows_left == 0 || plan.lanes.len() >= MAX_CLAIM_LANES {
                break;
            }
            let Some(number) = self.to_claim.pop_front() else {
                break;
            };
            let part_of = |total: usize| total.div_ceil(contenders).max(least_part).min(total);
            let entry = self.entry(number);
            let queue = &mut entry.queue;
            let offered = slots_to_offer(queue, load, part_of, now);
            let wanted = match queue.wanted(now, load.concurrency, offered) {
                Ok(wanted) => wanted,
                Err(blocked) => {
                    entry.is_to_claim = false;
                    self.sleep(number, blocked);
                    continue;
                }
            };
            if queue.lanes.is_empty() {
                entry.is_to_claim = false;
                continue;
            }

            let has_memory = plan.terms.admit(queue.bytes, queue.is_answering(now));
            let rows = if has_memory {
                wanted.min(part_of(rows_left))
            } else {
                0
            };
            add_lanes(&mut plan, queue, rows);
            rows_left -= rows;
            // Rows beyond the offer are claimed ahead, and take no slot from other destinations.
            load.taken += rows.min(offered);
            self.to_claim.push_back(number);
        }
        plan
    }

    /// Queues the jobs of a claim, and notes which lanes have more rows.
    pub(in crate::runtime::pool) fn claimed(&mut self, answer: ClaimAnswer, now: Instant) {
        let results = lane_results(&answer);
        let plan = answer.plan;
        let bytes: usize = answer.jobs.iter().map(|job| job.row.bytes).sum();
        // A claim that stopped at its size in bytes may have left rows in any of its lanes.
        let was_cut_short = bytes >= plan.terms.claim_bytes;
        for job in answer.jobs {
            self.add_waiting(job);
        }
        for postponed in answer.postponed {
            self.queue(postponed.route_number).postponed_until = Some(postponed.until);
        }

        for ((lane, route), result) in plan.lanes.iter().zip(&plan.routes).zip(results) {
            self.update(route, now, |queue| {
                if result.rows == lane.count || was_cut_short {
                    queue.lanes.mark_backlog(&lane.tenant, result.last);
                } else {
                    queue.lanes.remove(&lane.tenant);
                }
            });
            if result.rows > 0 {
                self.with_waiting.insert(route.number);
                self.remember(RecentLane {
                    number: route.number,
                    tenant: lane.tenant.clone(),
                    from: result.last,
                    claimed_at: now,
                });
            }
        }
    }

    /// While the pool is this full, claims pass over large rows, and only a survey finds those rows
    /// again.
    pub(in crate::runtime::pool) fn is_full_of_bytes(&self) -> bool {
        Terms::new(self.bytes).row_bytes.is_some()
    }

    fn add_waiting(&mut self, job: Job) {
        // Any job that is already waiting was claimed earlier, and so goes stale first.
        self.next_stale.get_or_insert(job.row.start_by);
        self.waiting += 1;
        self.bytes += job.row.bytes;
        let queue = self.queue(job.row.route.number);
        queue.bytes += job.row.bytes;
        queue.waiting.push_back(job);
    }

    fn remember(&mut self, lane: RecentLane) {
        let recent = &mut self.recent_lanes;
        recent.retain(|other| other.number != lane.number || other.tenant != lane.tenant);
        recent.truncate(MAX_RECENT_LANES - 1);
        recent.push_front(lane);
    }
}

/// How many of the pool's free slots a destination may claim for. `part_of` gives the destination's
/// part of a total that the destinations share.
fn slots_to_offer(
    queue: &Queue,
    load: Load,
    part_of: impl Fn(usize) -> usize,
    now: Instant,
) -> usize {
    let held = queue.running + queue.waiting.len();
    let is_answering = queue.is_answering(now);
    let offered = part_of(load.room(held, is_answering));
    // Only a destination with a waiting job can get the next slot that comes free. So even in a
    // full pool, one that has less than its fair share may claim one row.
    let may_grow = held == 0 || is_answering;
    let is_owed_a_slot = queue.waiting.is_empty() && held < load.fair_share() && may_grow;
    if is_owed_a_slot {
        offered.max(1)
    } else {
        offered
    }
}

/// Adds `rows` of one destination to the plan, divided among its lanes.
fn add_lanes(plan: &mut Plan, queue: &mut Queue, rows: usize) {
    let max_lanes = MAX_CLAIM_LANES - plan.lanes.len();
    for share in queue.lanes.share(rows, max_lanes) {
        if queue.health.wants_new_row() {
            plan.wanting_untried.push(plan.lanes.len());
        }
        plan.lanes.push(LaneClaim {
            destination: queue.route.destination.clone(),
            tenant: share.tenant,
            from: share.from,
            count: share.count,
        });
        plan.routes.push(Arc::clone(&queue.route));
    }
}

/// One result for each lane of the plan.
fn lane_results(answer: &ClaimAnswer) -> Vec<LaneResult> {
    let nothing_yet = |lane: &LaneClaim| LaneResult {
        rows: 0,
        last: lane.from,
    };
    let mut results: Vec<LaneResult> = answer.plan.lanes.iter().map(nothing_yet).collect();
    let mut count = |lane_index: usize, position: Position| {
        let result = &mut results[lane_index];
        result.rows += 1;
        result.last = result.last.max(position);
    };
    for job in &answer.jobs {
        count(job.lane_index, job.position);
    }
    for duplicate in &answer.duplicates {
        count(duplicate.lane_index, duplicate.position);
    }
    results
}
