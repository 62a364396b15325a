//! How a pool's slots are shared.
//!
//! An attempt cannot be interrupted without risking a repeat, so slots that hang are lost until they time out.
//! A pool therefore keeps a reserve, which only destinations that are answering may draw on.

/// Kept for each destination that might need it, up to a quarter of the pool.
const RESERVE_PER_DESTINATION: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) concurrency: usize,
    pub(crate) taken: usize,
    /// The destinations that use this pool, and how many of them have an attempt in flight.
    pub(crate) destinations: usize,
    pub(crate) busy_destinations: usize,
}

impl Load {
    /// How many more slots a destination that has `held` may take.
    pub(crate) fn room(self, held: usize, is_answering: bool) -> usize {
        let free = self.concurrency.saturating_sub(self.taken);
        let reserve =
            |others: usize| (RESERVE_PER_DESTINATION * others).min(self.concurrency.div_ceil(4));
        let whole = reserve(self.destinations.saturating_sub(1));
        let room = if is_answering {
            // It may stop answering at any moment, so it too leaves some, for those that have none.
            let kept = reserve(
                self.destinations
                    .saturating_sub(self.busy_destinations.max(1)),
            )
            .max(whole / 4);
            free.saturating_sub(kept)
                .max((free / 2).saturating_sub(held))
        } else {
            free.saturating_sub(whole)
        };
        // Anyone may have a first slot: that is how a destination shows that it answers.
        room.max(usize::from(held == 0 && free > 0))
    }

    /// What each busy destination would have if all had the same.
    pub(crate) fn fair_share(self) -> usize {
        self.concurrency.div_ceil(self.busy_destinations.max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Destinations come one after another, each takes all that it may, up to 64, and none gives any back.
    fn after_hanging(concurrency: usize, hanging: usize, were_answering: bool) -> Load {
        let mut load = Load {
            concurrency,
            taken: 0,
            destinations: hanging + 1,
            busy_destinations: 0,
        };
        for _ in 0..hanging {
            let mut held = 0;
            while held < 64 && load.room(held, were_answering) > 0 {
                load.busy_destinations += usize::from(held == 0);
                (held, load.taken) = (held + 1, load.taken + 1);
            }
        }
        load
    }

    #[test]
    fn hanging_destinations_leave_room_for_one_that_answers() {
        assert!(after_hanging(1024, 50, false).room(0, true) >= 64);
        assert!(after_hanging(1024, 200, false).room(0, true) >= 16);
        assert!(after_hanging(1024, 24, true).room(0, true) >= 1);
        for concurrency in 2..20 {
            assert!(
                after_hanging(concurrency, 1, true).room(0, false) >= 1,
                "{concurrency}"
            );
        }
    }

    #[test]
    fn a_pools_only_destination_may_have_all_of_it() {
        assert_eq!(
            Load {
                concurrency: 500,
                taken: 0,
                destinations: 1,
                busy_destinations: 0
            }
            .room(0, false),
            500
        );
    }
}
