//! How many more attempts a pool has room for, in each of its lines.
//!
//! An attempt cannot be interrupted without the risk of a repeat, so one that hangs keeps its
//! socket until it times out. An attempt is *doubtful* while its destination is not answering. Two
//! things keep doubtful attempts from taking the slots of the others:
//!
//! - As many as the pool's `overflow` take no slot at all.
//! - The less a line is trusted, the sooner it must stop. So each finds room that all the lines below
//!   it have had to leave. Without an overflow, that room is in the *reserve*, which is up to a
//!   quarter of the slots.
//!
//! With many destinations, each line stops at this many doubtful attempts in the pool:
//!
//! | Line | 1,024 slots and an overflow of 4,096 | 64 slots and none |
//! | --- | --- | --- |
//! | Unproven newcomers | 4,864 | 63 |
//! | Trials of failing destinations, or of a few unproven ones | 4,352 | 56 |
//! | Trials of hanging destinations, or of a crowd of unproven ones | 3,840 | 48 |
//! | More for unproven destinations | 2,816 | 48 |
//! | More for failing or hanging destinations | 768 | 48 |

use super::lines::{Line, Want};
use super::standing::Standing::{self, Answering, Hanging, Unproven};
use super::totals::Totals;

/// The slots kept for each destination that might need them, up to a quarter of the pool in all.
const RESERVE_PER_DESTINATION: usize = 16;
/// More destinations than this at once are always a crowd.
const LARGEST_GROUP: usize = 32;

/// The size of a pool.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capacity {
    /// How many slots it has.
    pub(crate) concurrency: usize,
    /// How many attempts it may have in flight beyond those.
    pub(crate) overflow: usize,
    /// How many destinations may use it, as far as is known.
    pub(crate) destinations: usize,
}

/// How full a pool is, and who waits for it.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(super) capacity: Capacity,
    pub(super) totals: Totals,
    /// How many answering destinations want more attempts.
    pub(super) answering_in_line: usize,
    /// How many unproven destinations want their first attempt.
    pub(super) unproven_in_line: usize,
}

impl Load {
    /// How many more attempts a destination of this line may start, if it already has `held`.
    pub(super) fn room(&self, line: Line, held: usize) -> usize {
        let room = match (line.standing, line.want) {
            (Answering, Want::Newcomer) => self.spare(),
            (Answering, _) => self.room_for_answering(held),
            (_, Want::Newcomer) => self.doubtful_room(self.ceiling(line)),
            (standing, Want::Trial) => self.room_for_trial(standing),
            (standing, Want::More) => self.room_for_more(standing),
        };
        room.min(self.spare())
    }

    /// How many slots are taken.
    pub(super) fn taken(&self) -> usize {
        let beyond_overflow = self.doubtful().saturating_sub(self.capacity.overflow);
        self.totals[Answering].running + beyond_overflow
    }

    /// The slots that each busy destination would have if all had the same number.
    pub(super) fn fair_share(&self) -> usize {
        let busy = self.totals.sum(|usage| usage.busy);
        self.capacity.concurrency.div_ceil(busy.max(1))
    }

    /// Whether this many destinations at once could use up the room that is left, if they all hung.
    pub(super) fn is_crowd(&self, destinations: usize) -> bool {
        destinations > (self.spare() / 2).clamp(1, LARGEST_GROUP)
    }

    /// Whether so many attempts hang that an old success no longer says much of a destination.
    pub(super) fn is_wary(&self) -> bool {
        self.totals.sum(|usage| usage.hanging) >= self.capacity.concurrency.div_ceil(4)
    }

    /// The number of doubtful attempts at which a line stops, as in the table above.
    fn ceiling(&self, line: Line) -> usize {
        let slots_except = |kept: usize| self.capacity.concurrency.saturating_sub(kept);
        let with_overflow =
            |eighths: usize| self.unreserved() + self.capacity.overflow * eighths / 8;
        let is_crowd = self.is_crowd(self.unproven_in_line);
        match (line.standing, line.want) {
            (_, Want::Newcomer) => {
                with_overflow(8).max(slots_except(self.last_slots().div_ceil(8)))
            }
            (Unproven, Want::Trial) if is_crowd => with_overflow(6),
            (Hanging, Want::Trial) => with_overflow(6),
            (_, Want::Trial) => with_overflow(7).max(slots_except(self.reserve() / 2)),
            (Unproven, Want::More) => with_overflow(4),
            (_, Want::More) => self.unreserved(),
        }
    }

    fn room_for_trial(&self, standing: Standing) -> usize {
        let ceiling = self.ceiling(Line::new(standing, Want::Trial));
        let room = self
            .doubtful_room(ceiling)
            .min(self.free_for_doubtful(self.last_slots()));
        if standing != Hanging {
            return room;
        }
        // Those that are known to hang get no more than a pool without an overflow would give them,
        // and leave half of that to any unproven ones that wait.
        let mut most_busy = self.unreserved();
        if self.unproven_in_line > 0 {
            most_busy = most_busy.div_ceil(2);
        }
        room.min(most_busy.saturating_sub(self.totals[Hanging].busy))
    }

    /// A second attempt shows nothing that the first will not, so it gets the least room.
    fn room_for_more(&self, standing: Standing) -> usize {
        let ceiling = self.ceiling(Line::new(standing, Want::More));
        let own = self
            .unreserved()
            .saturating_sub(self.totals[standing].running);
        own.min(self.doubtful_room(ceiling))
            .min(self.free_for_doubtful(self.reserve()))
    }

    fn room_for_answering(&self, held: usize) -> usize {
        let free = self.free();
        // This destination may stop answering at any moment. So it too leaves a reserve, for the
        // destinations that have no slot.
        let busy = self.totals.sum(|usage| usage.busy);
        let idle = self.capacity.destinations.saturating_sub(busy.max(1));
        let reserve = self.reserve_for(idle).max(self.last_slots());
        // Whatever the reserve, it may have one slot, and may grow until it holds half as many as
        // are free.
        let at_least = free.div_ceil(2).saturating_sub(held);
        let room = free.saturating_sub(reserve).max(at_least);

        // By that rule, enough destinations would take every slot, and they might all hang at once.
        let mut kept = self.last_slots();
        if self.answering_in_line <= kept {
            kept /= 4;
        }
        room.min(free.saturating_sub(kept))
    }

    fn doubtful(&self) -> usize {
        self.totals.doubtful(|usage| usage.running)
    }

    fn doubtful_room(&self, most_doubtful: usize) -> usize {
        most_doubtful.saturating_sub(self.doubtful())
    }

    fn free(&self) -> usize {
        self.capacity.concurrency.saturating_sub(self.taken())
    }

    /// What is left of the overflow, and the free slots except for `kept`.
    fn free_for_doubtful(&self, kept: usize) -> usize {
        self.doubtful_room(self.capacity.overflow) + self.free().saturating_sub(kept)
    }

    fn spare(&self) -> usize {
        let running = self.totals.sum(|usage| usage.running);
        (self.capacity.concurrency + self.capacity.overflow).saturating_sub(running)
    }

    fn reserve(&self) -> usize {
        self.reserve_for(self.capacity.destinations.saturating_sub(1))
    }

    fn reserve_for(&self, destinations: usize) -> usize {
        let quarter_of_pool = self.capacity.concurrency.div_ceil(4);
        (RESERVE_PER_DESTINATION * destinations).min(quarter_of_pool)
    }

    fn unreserved(&self) -> usize {
        (self.capacity.concurrency - self.reserve()).max(1)
    }

    /// The end of the reserve, which no crowd of any standing gets.
    fn last_slots(&self) -> usize {
        self.reserve() / 4
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty(concurrency: usize, overflow: usize, destinations: usize) -> Load {
        Load {
            capacity: Capacity {
                concurrency,
                overflow,
                destinations,
            },
            totals: Totals::default(),
            answering_in_line: destinations,
            unproven_in_line: destinations,
        }
    }

    /// Lets the destinations of a line take one slot each, for as long as there is room. Returns how
    /// many doubtful attempts there are then.
    fn fill(load: &mut Load, standing: Standing, want: Want) -> usize {
        while load.room(Line::new(standing, want), 0) > 0 {
            load.totals[standing].running += 1;
            load.totals[standing].busy += 1;
        }
        load.doubtful()
    }

    #[test]
    fn each_line_finds_room_that_the_less_trusted_ones_have_left() {
        for (concurrency, overflow, expected) in [
            (1024, 4096, [768, 1536, 3840, 4352, 4864]),
            (64, 0, [48, 48, 48, 56, 63]),
            (16, 0, [12, 12, 12, 14, 15]),
        ] {
            let mut load = empty(concurrency, overflow, 10_000);
            let reached = [
                fill(&mut load, Hanging, Want::More),
                fill(&mut load, Unproven, Want::More),
                fill(&mut load, Unproven, Want::Trial),
                fill(&mut load, Standing::Failing, Want::Trial),
                fill(&mut load, Unproven, Want::Newcomer),
            ];
            assert_eq!(reached, expected);
            assert_ne!(load.room(Line::new(Answering, Want::Newcomer), 0), 0);
        }
    }

    #[test]
    fn a_crowd_that_answers_leaves_room_for_a_newcomer() {
        let mut load = empty(64, 0, 10_000);
        fill(&mut load, Answering, Want::More);
        assert_eq!(load.room(Line::new(Unproven, Want::Newcomer), 0), 4);
    }

    #[test]
    fn a_doubtful_crowd_takes_no_slot_of_a_pool_that_has_an_overflow() {
        let mut load = empty(1024, 4096, 10_000);
        fill(&mut load, Hanging, Want::Trial);
        fill(&mut load, Unproven, Want::Trial);
        assert_eq!(load.taken(), 0);
    }

    #[test]
    fn even_a_small_pool_keeps_a_slot_from_one_destination() {
        for concurrency in 2..20 {
            let room = empty(concurrency, 0, 2).room(Line::new(Unproven, Want::More), 1);
            assert!(room < concurrency, "{room} of {concurrency}");
        }
    }

    #[test]
    fn a_pools_only_destination_may_have_all_of_it_and_no_more() {
        let load = empty(500, 4096, 1);
        assert_eq!(load.room(Line::new(Unproven, Want::More), 0), 500);
        assert_eq!(load.room(Line::ANSWERING, 0), 500);
    }
}
