//! How many rows to claim ahead of a destination's free slots.
//!
//! A pool claims enough rows to keep the destination's slots busy during the next claim, and no
//! more. A slow destination gets none ahead, so its waiting work stays in the database, where any
//! worker can take it.

use std::time::Duration;

/// A pool claims as many rows as the slots will finish in this time.
const HORIZON: Duration = Duration::from_millis(40);
/// Every claim has a fixed cost. So a claim may look as far ahead as `FURTHEST_HORIZON` in order to
/// reach this many rows.
const SMALL_CLAIM: u128 = 256;
const FURTHEST_HORIZON: Duration = Duration::from_millis(160);
/// The most rows that a pool claims beyond its free slots.
pub(super) const MAX_PREFETCH: usize = 1024;
const SHORTEST_HANG_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a destination's successful attempts take.
#[derive(Default)]
pub(super) struct Pace {
    /// A moving average, or `None` until an attempt has succeeded.
    average: Option<Duration>,
}

impl Pace {
    /// Notes how long an attempt took. It makes up a sixteenth of the new average.
    pub(super) fn observe(&mut self, took: Duration) {
        self.average = match self.average {
            Some(average) => Some((average * 15 + took) / 16),
            None => Some(took),
        };
    }

    /// A destination that has finished no attempt for this long is taken to hang.
    pub(super) fn hang_timeout(&self) -> Duration {
        let average = self.average.unwrap_or_default();
        (average * 4).max(SHORTEST_HANG_TIMEOUT)
    }

    /// How many rows to claim ahead for a destination that has this many slots.
    pub(super) fn prefetch(&self, slots: usize) -> usize {
        let Some(average) = self.average else {
            return 0;
        };
        let micros_per_row = average.as_micros().max(1);
        let rows_in = |horizon: Duration| horizon.as_micros() * slots as u128 / micros_per_row;
        let small_claim = rows_in(FURTHEST_HORIZON).min(SMALL_CLAIM);
        let rows = rows_in(HORIZON).max(small_claim);
        rows.min(MAX_PREFETCH as u128) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_destination_that_has_proved_fast_gets_rows_ahead() {
        let prefetch = |millis| {
            let mut pace = Pace::default();
            pace.observe(Duration::from_millis(millis));
            pace.prefetch(64)
        };
        assert_eq!(Pace::default().prefetch(64), 0);
        assert_eq!(
            [15_000, 100, 20, 5, 0].map(prefetch),
            [0, 102, 256, 512, MAX_PREFETCH]
        );
    }
}
