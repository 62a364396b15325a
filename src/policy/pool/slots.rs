//! The slots of a destination's `concurrency`. The limit holds for the worker as a whole, so the
//! pools that send to one destination share its slots.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How soon a pool that was refused a slot asks again.
pub(super) const ASK_AGAIN: Duration = Duration::from_millis(10);
/// A pool that has not asked again for this long is no longer waiting.
const WAIT_LAPSES: Duration = ASK_AGAIN.saturating_mul(5);

#[derive(Clone)]
pub(crate) struct Slots(Arc<Mutex<State>>);

struct State {
    free: usize,
    /// The last pool that found no slot free. It gets the next slot before any pool that holds
    /// more slots than it does, and before every other pool if it holds none.
    waiter: Option<Waiter>,
}

struct Waiter {
    pool_index: usize,
    held: usize,
    until: Instant,
}

/// One slot. It is freed when it is dropped, and so also when its pool dies.
pub(super) struct Slot(Slots);

impl Slots {
    pub(crate) fn new(count: usize) -> Self {
        let state = State {
            free: count,
            waiter: None,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(super) fn free(&self) -> usize {
        self.state().free
    }

    /// Takes a slot for a pool that already has `held` of them.
    pub(super) fn take(&self, pool_index: usize, held: usize, now: Instant) -> Option<Slot> {
        let mut state = self.state();
        if let Some(waiter) = &state.waiter {
            let is_another_waiting = waiter.pool_index != pool_index && now <= waiter.until;
            if !is_another_waiting {
                state.waiter = None;
            } else if held > waiter.held || waiter.held == 0 {
                return None;
            }
        }
        if state.free == 0 {
            state.waiter = Some(Waiter {
                pool_index,
                held,
                until: now + WAIT_LAPSES,
            });
            return None;
        }
        state.free -= 1;
        Some(Slot(self.clone()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.state().free += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_was_refused_gets_the_next_slot() {
        let slots = Slots::new(1);
        let now = Instant::now();
        let first = slots.take(0, 0, now);
        assert!(first.is_some(), "pool 0 gets the free slot");
        assert!(slots.take(1, 0, now).is_none(), "pool 1 is refused");
        drop(first);
        assert!(slots.take(0, 0, now).is_none(), "pool 0 gives way");
        assert!(slots.take(1, 0, now).is_some(), "pool 1 gets the slot");
    }
}
