//! Taking in the answer to a claim: its jobs, and which of its lanes have more rows.

use std::time::{Duration, Instant};

use super::lanes::{LaneShare, Position};
use super::passed_over::PassedOver;
use super::queue::{Job, Precedence, WaitingJob};
use super::standing::Standing;
use super::{QueueId, Route, Schedule};

/// A pool asks again after this long whether a break still holds, in case it has missed its end.
const LONGEST_BREAK: Duration = Duration::from_secs(30);
/// A pool that was refused permits asks again after this long at first, however long it was told to
/// wait, as another worker may return its permits. The time doubles with each refusal in a row.
const FIRST_POSTPONEMENT: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 6;

/// The claim that is under way.
pub(super) struct PendingClaim {
    pub(super) lanes: Vec<PendingLane>,
    pub(super) max_bytes: usize,
}

pub(super) struct PendingLane {
    pub(super) id: QueueId,
    pub(super) standing: Standing,
    pub(super) share: LaneShare,
}

/// What one lane gave to a claim.
pub(crate) struct LaneAnswer<W> {
    pub(crate) jobs: Vec<Job<W>>,
    /// How many more rows it gave, which were cancelled as duplicates.
    pub(crate) duplicates: usize,
    /// The size of those.
    pub(crate) duplicate_bytes: usize,
    /// The place of the last row that it gave.
    pub(crate) last: Option<Position>,
    /// The place of the first due row that it still has.
    pub(crate) first_left: Option<Position>,
    pub(crate) obstacle: Option<Obstacle>,
}

impl<W> Default for LaneAnswer<W> {
    fn default() -> Self {
        Self {
            jobs: Vec::new(),
            duplicates: 0,
            duplicate_bytes: 0,
            last: None,
            first_left: None,
            obstacle: None,
        }
    }
}

/// Why a claim did not simply take a lane's next rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// The pool or the destination is paused or disabled.
    Stopped,
    /// The destination has asked for a break, until this time.
    Break(Instant),
    /// The destination's rate has no permits until this time.
    NoPermits(Instant),
    /// The claim passed over rows to reach one that was never tried.
    TriedRows,
}

impl<R: Route, W> Schedule<R, W> {
    /// Takes in an answer for each lane of the last plan, in the same order.
    pub(crate) fn claimed(&mut self, answers: Vec<LaneAnswer<W>>, now: Instant) {
        let Some(claim) = self.claim.take() else {
            return;
        };
        let jobs = answers.iter().flat_map(|answer| &answer.jobs);
        let job_bytes: usize = jobs.map(|job| job.bytes).sum();
        let duplicate_bytes: usize = answers.iter().map(|answer| answer.duplicate_bytes).sum();
        // A claim that stopped at its size in bytes may have left rows in any of its lanes.
        let was_cut_short = job_bytes + duplicate_bytes >= claim.max_bytes;

        let ids = claim.queue_ids();
        for (lane, mut answer) in claim.lanes.into_iter().zip(answers) {
            let rows = answer.jobs.len() + answer.duplicates;
            self.add_jobs(&lane, std::mem::take(&mut answer.jobs));
            let may_have_more = rows == lane.share.count || was_cut_short;
            self.return_lane(lane, &answer, may_have_more, now);
        }
        self.end_claim(ids, now);
    }

    /// The last plan was not carried out, or its answer was lost.
    pub(crate) fn claim_failed(&mut self, now: Instant) {
        let Some(claim) = self.claim.take() else {
            return;
        };
        let ids = claim.queue_ids();
        for PendingLane { id, share, .. } in claim.lanes {
            self.queue(id).lanes.add(share.tenant, share.from);
        }
        self.end_claim(ids, now);
    }

    fn add_jobs(&mut self, lane: &PendingLane, jobs: Vec<Job<W>>) {
        for job in jobs {
            self.pacing.pay(lane.standing);
            let queue = self.queue(lane.id);
            queue.bytes += job.bytes;
            queue.waiting.push_back(WaitingJob {
                job,
                claimed_as: lane.standing,
            });
        }
    }

    /// Gives a lane back to its queue, unless nothing more is to be had from it.
    fn return_lane(
        &mut self,
        lane: PendingLane,
        answer: &LaneAnswer<W>,
        may_have_more: bool,
        now: Instant,
    ) {
        let queue = self.queue(lane.id);
        let LaneShare { tenant, from, .. } = lane.share;
        // The claim may have read a pause or a break just before a resume. If news of that has come
        // meanwhile, the obstacle is out of date, and must not hold up the destination's other lanes.
        let is_current = !queue.has_news;
        match answer.obstacle {
            None => {}
            // A resume has its lanes found again.
            Some(Obstacle::Stopped) => {
                if is_current {
                    queue.lanes.clear();
                    queue.passed_over = PassedOver::default();
                }
                return;
            }
            Some(Obstacle::Break(until)) => {
                if is_current {
                    queue.break_until = Some(until.min(now + LONGEST_BREAK));
                    queue.health.throttled(now);
                }
                return queue.lanes.add_unserved(tenant, from);
            }
            Some(Obstacle::NoPermits(until)) => {
                let longest = FIRST_POSTPONEMENT * (1 << queue.refusals.min(MOST_DOUBLINGS));
                queue.postponed_until = Some(until.min(now + longest));
                return queue.lanes.add_unserved(tenant, from);
            }
            Some(Obstacle::TriedRows) => return queue.lanes.add(tenant, from),
        }

        let end = answer.last.unwrap_or(from);
        if let Some(row) = answer.first_left
            && (row < end || !may_have_more)
        {
            queue.passed_over.add(tenant.clone(), row, now);
        }
        if may_have_more {
            queue.lanes.add_backlog(tenant, end);
        }
    }

    fn end_claim(&mut self, ids: Vec<QueueId>, now: Instant) {
        for id in ids {
            let queue = self.queue(id);
            queue.is_claiming = false;
            queue.passed_over.claim_ended();
            let is_refused = queue.postponed_until.is_some_and(|until| now < until);
            queue.refusals = if is_refused {
                queue.refusals.saturating_add(1)
            } else {
                0
            };
            if queue.lanes.is_empty() && queue.waiting.is_empty() {
                queue.precedence = Precedence::Usual;
            }
            if self.is_draining {
                self.withdraw(id, |_| true);
            }
            self.refile(id, now);
        }
    }
}

impl PendingClaim {
    fn queue_ids(&self) -> Vec<QueueId> {
        let mut ids: Vec<QueueId> = self.lanes.iter().map(|lane| lane.id).collect();
        ids.dedup();
        ids
    }
}
