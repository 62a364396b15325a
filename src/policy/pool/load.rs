//! How a pool's slots are shared among its destinations.
//!
//! An attempt cannot be interrupted without the risk of a repeat, so a slot whose attempt hangs is
//! lost until the attempt times out. A pool therefore keeps some slots in reserve. Only
//! destinations that are answering may draw on the reserve.

/// The slots kept for each destination that might need them, up to a quarter of the pool in all.
const RESERVE_PER_DESTINATION: usize = 16;

/// How full a pool is.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// How many slots the pool has.
    pub(crate) concurrency: usize,
    /// How many of the slots are taken.
    pub(crate) taken: usize,
    /// How many destinations use the pool.
    pub(crate) destinations: usize,
    /// How many of the destinations have an attempt in flight.
    pub(crate) busy_destinations: usize,
}

impl Load {
    /// How many more slots a destination may take, if it already has `held`.
    pub(crate) fn room(self, held: usize, is_answering: bool) -> usize {
        let free = self.concurrency.saturating_sub(self.taken);
        let others = self.destinations.saturating_sub(1);
        let whole_reserve = self.reserve_for(others);
        let room = if is_answering {
            // This destination may stop answering at any moment. So it too leaves a reserve: one
            // for the destinations that have no slot, and at least a quarter of the whole reserve.
            let idle = self
                .destinations
                .saturating_sub(self.busy_destinations.max(1));
            let reserve = self.reserve_for(idle).max(whole_reserve / 4);
            // Whatever the reserve, it may grow until it holds half as many slots as are free.
            let at_least = (free / 2).saturating_sub(held);
            free.saturating_sub(reserve).max(at_least)
        } else {
            free.saturating_sub(whole_reserve)
        };
        // Any destination may have a first slot, because that is how it shows that it answers.
        if held == 0 && free > 0 {
            room.max(1)
        } else {
            room
        }
    }

    /// The slots that each busy destination would have if all had the same number.
    pub(crate) fn fair_share(self) -> usize {
        self.concurrency.div_ceil(self.busy_destinations.max(1))
    }

    fn reserve_for(self, destinations: usize) -> usize {
        let quarter_of_pool = self.concurrency.div_ceil(4);
        (RESERVE_PER_DESTINATION * destinations).min(quarter_of_pool)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANSWERING: bool = true;
    const SILENT: bool = false;

    /// The load after some destinations have hung. They come one after another. Each takes all the
    /// slots that it may, up to 64, and gives none back.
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
                if held == 0 {
                    load.busy_destinations += 1;
                }
                held += 1;
                load.taken += 1;
            }
        }
        load
    }

    #[test]
    fn hanging_destinations_leave_room_for_one_that_answers() {
        let room = after_hanging(1024, 50, SILENT).room(0, ANSWERING);
        assert!(room >= 64, "{room}");
        let room = after_hanging(1024, 200, SILENT).room(0, ANSWERING);
        assert!(room >= 16, "{room}");
        let room = after_hanging(1024, 24, ANSWERING).room(0, ANSWERING);
        assert_ne!(room, 0);
        for concurrency in 2..20 {
            let room = after_hanging(concurrency, 1, ANSWERING).room(0, SILENT);
            assert_ne!(room, 0, "in a pool of {concurrency}");
        }
    }

    #[test]
    fn a_pools_only_destination_may_have_all_of_it() {
        let load = Load {
            concurrency: 500,
            taken: 0,
            destinations: 1,
            busy_destinations: 0,
        };
        assert_eq!(load.room(0, SILENT), 500);
    }
}
