//! The lanes in which a claim has passed over a due row.
//!
//! The row may have been too large for the pool's memory, or a suspect, or locked by another
//! transaction. Nothing will announce it again, and asking again at once would get the same answer.
//! So its lane is put aside, and tried again after a wait that doubles.

use std::time::{Duration, Instant};

use super::lanes::{Lanes, Position, Tenant};

const FIRST_WAIT: Duration = Duration::from_millis(50);
const MOST_DOUBLINGS: u32 = 5;

#[derive(Default)]
pub(super) struct PassedOver {
    lanes: Lanes,
    /// It is set while there are any lanes.
    retry_at: Option<Instant>,
    doublings: u32,
}

impl PassedOver {
    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(super) fn add(&mut self, tenant: Tenant, row: Position, now: Instant) {
        self.lanes.add(tenant, row);
        if self.retry_at.is_none() {
            self.retry_at = Some(now + FIRST_WAIT * (1 << self.doublings));
            self.doublings = (self.doublings + 1).min(MOST_DOUBLINGS);
        }
    }

    /// Notes that a claim has ended. If nothing is put aside now, the next wait is short again.
    pub(super) fn claim_ended(&mut self) {
        if self.retry_at.is_none() {
            self.doublings = 0;
        }
    }

    /// Gives the lanes back, if their wait is over.
    pub(super) fn return_to(&mut self, lanes: &mut Lanes, now: Instant) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            lanes.take_over(&mut self.lanes);
        }
    }
}
