//! A destination's `concurrency`, which holds for the worker as a whole even if several pools send to it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How soon a pool that was refused asks again.
pub(super) const ASK_AGAIN: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) struct Slots(Arc<Mutex<State>>);

struct State {
    free: usize,
    /// A pool that was refused has first call on the next slot, over pools that have more than it.
    waiter: Option<Waiter>,
}

struct Waiter {
    pool: usize,
    held: usize,
    until: Instant,
}

/// Given back when it is dropped, so also when its pool dies.
pub(super) struct Slot(Slots);

impl Slots {
    pub(super) fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(State {
            free: count,
            waiter: None,
        })))
    }

    pub(super) fn free(&self) -> usize {
        self.state().free
    }

    /// For pool number `pool`, which has `held` already.
    pub(super) fn take(&self, pool: usize, held: usize, now: Instant) -> Option<Slot> {
        let mut state = self.state();
        state
            .waiter
            .take_if(|waiter| waiter.pool == pool || now > waiter.until);
        let must_yield = state
            .waiter
            .as_ref()
            .is_some_and(|waiter| held > waiter.held || waiter.held == 0);
        if state.free > 0 && !must_yield {
            state.free -= 1;
            return Some(Slot(self.clone()));
        }
        if !must_yield {
            state.waiter = Some(Waiter {
                pool,
                held,
                until: now + ASK_AGAIN * 5,
            });
        }
        None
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
        let (slots, now) = (Slots::new(1), Instant::now());
        let first = slots.take(0, 0, now);
        assert!(first.is_some() && slots.take(1, 0, now).is_none());
        drop(first);
        assert!(slots.take(0, 0, now).is_none() && slots.take(1, 0, now).is_some());
    }
}
