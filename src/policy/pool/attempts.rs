//! Starting waiting jobs, and taking in how their attempts have ended.
//!
//! A free slot goes to a newcomer, or else to the destination that has the fewest attempts in
//! flight. So destinations share the pool evenly, however long their attempts take.

use std::time::Instant;

use super::lines::{Line, Place, Want};
use super::prefetch::Pace;
use super::queue::{Ending, Job, Precedence};
use super::slots::Slot;
use super::standing::Standing;
use super::{QueueId, Route, Schedule};

/// An attempt in flight. It must be given back to [`Schedule::ended`].
pub(crate) struct Attempt {
    /// It is a probe of an open breaker, so a failure is not counted against the row.
    pub(crate) is_probe: bool,
    id: QueueId,
    started: Instant,
    bytes: usize,
    claimed_as: Standing,
    /// One slot of the destination's `concurrency`, which is freed even if the pool dies.
    slot: Slot,
}

/// What an attempt has done to its destination's breaker.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BreakerChange {
    Opened,
    Closed,
}

impl<R: Route, W> Schedule<R, W> {
    /// Starts the next job, if there is a job that may start.
    pub(crate) fn start_next(&mut self, now: Instant) -> Option<(W, Attempt)> {
        loop {
            let id = self.first_with_room()?.id;
            let pool_index = self.pool_index;
            let number = self.next_number();
            let queue = self.queue(id);
            let is_probe = queue.health.is_open();
            let Some((next, slot)) = queue.start(pool_index, now) else {
                self.refile(id, now);
                continue;
            };
            queue.turn = number;
            self.refile(id, now);
            let attempt = Attempt {
                is_probe,
                id,
                started: now,
                bytes: next.job.bytes,
                claimed_as: next.claimed_as,
                slot,
            };
            return Some((next.job.work, attempt));
        }
    }

    fn first_with_room(&self) -> Option<Place> {
        let load = self.load();
        let front_with_room = |line: Line| {
            let place = self.to_start.first(line)?;
            let has_room = load.room(line, self.queues[&place.id].running) > 0;
            has_room.then_some((line.want != Want::Newcomer, place))
        };
        let (_, place) = Line::ALL.into_iter().filter_map(front_with_room).min()?;
        Some(place)
    }

    /// Frees the slot of an attempt, and notes what it has shown of its destination.
    pub(crate) fn ended(
        &mut self,
        attempt: Attempt,
        ending: Ending,
        now: Instant,
    ) -> Option<BreakerChange> {
        drop(attempt.slot);
        let id = attempt.id;
        let queue = self.queue(id);
        let was_open = queue.health.is_open();
        queue.bytes -= attempt.bytes;
        let has_answered = queue.end(ending, attempt.is_probe, now - attempt.started, now);
        let is_open = queue.health.is_open();
        if queue.limit(now).is_err() {
            self.withdraw(id, |_| true);
        }

        self.pacing.count_finished();
        if has_answered || ending == Ending::Rejected {
            self.pacing.pay_back(attempt.claimed_as);
        }
        self.refile(id, now);
        match (was_open, is_open) {
            (false, true) => Some(BreakerChange::Opened),
            (true, false) => Some(BreakerChange::Closed),
            _ => None,
        }
    }

    /// Withdraws a queue's waiting jobs from the front, for as long as they are chosen.
    pub(super) fn withdraw(&mut self, id: QueueId, is_chosen: impl Fn(&Job<W>) -> bool) {
        let Some(queue) = self.queues.get_mut(&id) else {
            return;
        };
        while let Some(next) = queue.waiting.pop_front_if(|next| is_chosen(&next.job)) {
            queue.bytes -= next.job.bytes;
            // The destination was given more than it could start, so it must prove its pace again.
            queue.pace = Pace::default();
            if queue.precedence == Precedence::Usual {
                queue.precedence = Precedence::HasWaited;
            }
            self.pacing.pay_back(next.claimed_as);
            self.withdrawn.push(next.job.work);
        }
    }
}
