//! The limits that a user may set on a destination's traffic.

use std::time::Duration;

use super::health::BreakerPolicy;
use super::retry::RetryOverride;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most attempts in flight in one worker.
    pub(crate) concurrency: usize,
    /// The most attempts in flight in all workers together.
    pub(crate) fleet_concurrency: Option<usize>,
    pub(crate) rate: Option<Rate>,
    pub(crate) retry: RetryOverride,
    /// `None` turns the breaker off.
    pub(crate) breaker: Option<BreakerPolicy>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            concurrency: 64,
            fleet_concurrency: None,
            rate: None,
            retry: RetryOverride::default(),
            breaker: Some(BreakerPolicy::default()),
        }
    }
}

/// A rate limit for all workers together. Its permits are evenly spaced, and allow no burst.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    /// The time between two permits.
    pub(crate) gap: Duration,
}

impl Rate {
    /// How long before its first permit is due a batch of permits may be reserved.
    pub(crate) const RESERVE_AHEAD: Duration = Duration::from_millis(50);
    /// The time that one batch of permits covers.
    const BATCH_SPAN: Duration = Duration::from_millis(100);

    /// The most permits to reserve at once.
    pub(crate) fn batch(self) -> usize {
        let permits = Self::BATCH_SPAN.div_duration_f64(self.gap) as usize;
        permits.max(1)
    }
}
