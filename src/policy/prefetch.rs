//! How many rows to claim ahead of a destination's free slots.
//!
//! Enough to keep its slots busy during the next claim, and no more: a slow destination gets none, so its
//! waiting work stays in the database for any worker to take.

use std::time::Duration;

/// Claim what the slots will finish in this time.
const HORIZON: Duration = Duration::from_millis(40);
/// A claim has a price whatever its size, so one of fewer rows than this may look further ahead.
const SMALL_CLAIM: u128 = 256;
const FURTHEST_HORIZON: Duration = Duration::from_millis(160);
/// The most rows that one pool holds unstarted.
pub(crate) const MAX_PREFETCH: usize = 1024;

/// A moving average of how long a destination's attempts take.
#[derive(Default)]
pub(crate) struct Pace(Option<Duration>);

impl Pace {
    pub(crate) fn observe(&mut self, took: Duration) {
        self.0 = Some(self.0.map_or(took, |average| (average * 15 + took) / 16));
    }

    /// A destination that has finished nothing for this long is taken to hang.
    pub(crate) fn patience(&self) -> Duration {
        (self.0.unwrap_or_default() * 4).max(Duration::from_secs(1))
    }

    pub(crate) fn prefetch(&self, slots: usize) -> usize {
        let Some(average) = self.0 else { return 0 };
        let rows_in =
            |horizon: Duration| horizon.as_micros() * slots as u128 / average.as_micros().max(1);
        let rows = rows_in(FURTHEST_HORIZON)
            .min(SMALL_CLAIM)
            .max(rows_in(HORIZON));
        usize::try_from(rows)
            .unwrap_or(usize::MAX)
            .min(MAX_PREFETCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_destination_that_has_proved_fast_gets_rows_ahead() {
        let prefetch = |millis| Pace(Some(Duration::from_millis(millis))).prefetch(64);
        assert_eq!(Pace::default().prefetch(64), 0);
        assert_eq!(
            [15_000, 100, 20, 5, 0].map(prefetch),
            [0, 102, 256, 512, MAX_PREFETCH]
        );
    }
}
