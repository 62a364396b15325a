//! What a page of lane heads means for a pool.

use std::time::{Duration, Instant};

use crate::runtime::seconds;
use crate::store::claims::LaneHead;

/// While work is paused, disabled or throttled, how often to look whether it has been resumed.
const RESUME_CHECK: Duration = Duration::from_millis(500);

pub(in crate::runtime) struct Survey {
    pub(super) due: Vec<LaneHead>,
    /// Destinations that are taking a break.
    pub(super) throttled: Vec<String>,
    /// When another survey may find something.
    pub(super) next_due: Option<Instant>,
    pub(super) took: Duration,
}

/// A walk over all lanes, a page per survey.
#[derive(Default)]
pub(super) struct Pass {
    after: (String, String),
    next_due: Option<Instant>,
}

impl Pass {
    pub(super) const PAGE: usize = 1000;

    /// The last lane of the previous page.
    pub(super) fn after(&self) -> &(String, String) {
        &self.after
    }

    pub(super) fn read(&mut self, heads: Vec<LaneHead>, now: Instant, took: Duration) -> Survey {
        let last = heads
            .get(Self::PAGE - 1)
            .map(|head| (head.destination.clone(), head.tenant.clone()));
        let (mut due, mut throttled) = (Vec::new(), Vec::new());
        for head in heads {
            let wait = match (head.is_stopped, head.is_throttled) {
                (true, _) => seconds(head.due_in_seconds).max(RESUME_CHECK),
                (false, true) => seconds(head.due_in_seconds).min(RESUME_CHECK),
                (false, false) if head.due_in_seconds > 0.0 => seconds(head.due_in_seconds),
                (false, false) => {
                    due.push(head);
                    continue;
                }
            };
            self.next_due = self.next_due.into_iter().chain([now + wait]).min();
            throttled.extend(head.is_throttled.then_some(head.destination));
        }
        let next_due = if last.is_some() {
            Some(now)
        } else {
            self.next_due.take()
        };
        self.after = last.unwrap_or_default();
        Survey {
            due,
            throttled,
            next_due,
            took,
        }
    }
}
