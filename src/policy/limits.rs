//! What a user may ask of a destination's traffic.

use std::time::Duration;

use super::health::BreakerPolicy;
use super::retry::RetryOverride;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Per worker.
    pub(crate) concurrency: usize,
    pub(crate) fleet_concurrency: Option<usize>,
    pub(crate) rate: Option<Rate>,
    pub(crate) retry: RetryOverride,
    pub(crate) breaker: Option<BreakerPolicy>,
}

impl Default for Limits {
    fn default() -> Self {
        let (retry, breaker) = (RetryOverride::default(), Some(BreakerPolicy::default()));
        Self {
            concurrency: 64,
            fleet_concurrency: None,
            rate: None,
            retry,
            breaker,
        }
    }
}

/// Attempts are evenly spaced, across the fleet; there is no burst allowance.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) gap: Duration,
}

impl Rate {
    /// How far ahead of its start a stretch of time may be booked.
    pub(crate) const BOOK_AHEAD: Duration = Duration::from_millis(50);
    const STRETCH: Duration = Duration::from_millis(100);

    /// The most attempts to book at once.
    pub(crate) fn batch(self) -> usize {
        (Self::STRETCH.div_duration_f64(self.gap) as usize).max(1)
    }
}
