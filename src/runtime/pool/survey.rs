//! What the first rows of a page of lanes mean for a pool.

use std::time::{Duration, Instant};

use crate::runtime::seconds;
use crate::store::claims::{LaneFront, LaneKey};

/// While work is paused, disabled or throttled, how often to look whether it has been resumed.
const RESUME_CHECK: Duration = Duration::from_millis(500);

/// What one survey has found.
pub(in crate::runtime) struct Survey {
    /// The lanes that can be claimed from now.
    pub(super) due: Vec<LaneFront>,
    /// The destinations that are taking a break.
    pub(super) throttled: Vec<String>,
    /// When another survey may find something.
    pub(super) next_due: Option<Instant>,
    pub(super) took: Duration,
}

/// A walk over all lanes of a pool. Each survey reads one page of them.
#[derive(Default)]
pub(super) struct Pass {
    /// The last lane of the previous page.
    after: LaneKey,
    /// The earliest time at which a lane that this pass has seen needs another look.
    next_due: Option<Instant>,
}

impl Pass {
    pub(super) const PAGE: usize = 1000;

    /// The next page starts after this lane.
    pub(super) fn after(&self) -> &LaneKey {
        &self.after
    }

    /// Sorts out a page, and moves the pass on. A page that is not full ends the pass.
    pub(super) fn read(&mut self, lanes: Vec<LaneFront>, now: Instant, took: Duration) -> Survey {
        let end_of_full_page = lanes.get(Self::PAGE - 1).map(|last| LaneKey {
            destination: last.destination.clone(),
            tenant: last.tenant.clone(),
        });
        let mut due = Vec::new();
        let mut throttled = Vec::new();
        for lane in lanes {
            let Some(wait) = time_until_next_look(&lane) else {
                due.push(lane);
                continue;
            };
            let at = now + wait;
            if self.next_due.is_none_or(|earliest| at < earliest) {
                self.next_due = Some(at);
            }
            if lane.is_throttled {
                throttled.push(lane.destination);
            }
        }

        let next_due = match end_of_full_page {
            Some(last) => {
                self.after = last;
                Some(now)
            }
            None => {
                self.after = LaneKey::default();
                self.next_due.take()
            }
        };
        Survey {
            due,
            throttled,
            next_due,
            took,
        }
    }
}

/// Returns `None` if the lane can be claimed from now.
fn time_until_next_look(lane: &LaneFront) -> Option<Duration> {
    if lane.is_stopped {
        Some(seconds(lane.due_in_seconds).max(RESUME_CHECK))
    } else if lane.is_throttled {
        // `outboxd resume` may end the break early.
        Some(seconds(lane.due_in_seconds).min(RESUME_CHECK))
    } else if lane.due_in_seconds > 0.0 {
        Some(seconds(lane.due_in_seconds))
    } else {
        None
    }
}
