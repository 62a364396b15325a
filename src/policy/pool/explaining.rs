//! Saying why a destination's due rows have not started.

use std::time::{Duration, Instant};

use super::{Route, Schedule};

/// A destination or a pool that has started an attempt within this time is moving.
const LATELY: Duration = Duration::from_secs(15);

/// Where a pool stands with a destination that has had a due row for some time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    /// The pool knows of no such row.
    Unaware,
    /// It has lately started other rows of the destination.
    Moving,
    /// The destination has all the attempts that its own limits allow.
    AtOwnLimit,
    /// Other destinations' attempts take the room that it needs.
    ForRoom,
    /// Claims have left the row where it is.
    PassedOver,
    /// The pool knows of the row, has room, and yet starts nothing.
    Unexplained,
}

impl<R: Route, W> Schedule<R, W> {
    /// Gives an answer for each destination.
    pub(crate) fn explain(&self, destinations: &[String], now: Instant) -> Vec<Wait> {
        let is_lately = |at: Option<Instant>| at.is_some_and(|at| now < at + LATELY);
        let mut queues = self.queues.values();
        let is_working = queues.any(|queue| queue.running > 0 || is_lately(queue.last_started));

        let explain = |destination: &String| {
            let id = self.ids.get(destination.as_str());
            let queue = id.and_then(|id| self.queues.get(id));
            let Some(queue) = queue.filter(|queue| queue.has_backlog()) else {
                return Wait::Unaware;
            };
            let is_in_line = queue.filed.to_claim.is_some() || queue.filed.to_start.is_some();
            // Beside a backlog, a row that was passed over is most likely one that another worker took.
            if queue.passed_over.retry_at().is_some()
                && queue.lanes.is_empty()
                && !queue.is_claiming
            {
                Wait::PassedOver
            } else if is_lately(queue.last_started) {
                Wait::Moving
            } else if is_working && (is_in_line || queue.is_claiming) {
                Wait::ForRoom
            } else if queue.running > 0 || queue.is_held_back(now) {
                Wait::AtOwnLimit
            } else {
                Wait::Unexplained
            }
        };
        destinations.iter().map(explain).collect()
    }
}
