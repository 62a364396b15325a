//! When a failed dispatch is tried again.

use std::time::Duration;

use backoff::ExponentialBackoffBuilder;
use backoff::backoff::Backoff;
use serde::{Deserialize, Serialize};

/// The longest `Retry-After` that is honoured.
const MAX_REQUESTED_WAIT: Duration = Duration::from_secs(24 * 3600);

/// A retry schedule with every key set.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RetryPolicy {
    pub(crate) max_attempts: i32,
    /// The wait after the first attempt.
    pub(crate) initial: Duration,
    /// Each wait is this many times the one before.
    pub(crate) multiplier: f64,
    /// The longest wait.
    pub(crate) max: Duration,
    /// The fraction by which a wait may be shorter or longer, at random.
    pub(crate) jitter: f64,
}

/// The keys of a [`RetryPolicy`] that a destination or a subscription sets. A subscription's keys
/// are stored as JSON.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RetryOverride {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_attempts: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none", with = "humantime_serde")]
    pub(crate) initial: Option<Duration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) multiplier: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none", with = "humantime_serde")]
    pub(crate) max: Option<Duration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jitter: Option<f64>,
}

impl RetryPolicy {
    pub(crate) const MAX_MULTIPLIER: f64 = 1000.0;

    /// This policy, with each key that `changes` sets in place of its own.
    pub(crate) fn with(self, changes: &RetryOverride) -> Self {
        Self {
            max_attempts: changes.max_attempts.unwrap_or(self.max_attempts),
            initial: changes.initial.unwrap_or(self.initial),
            multiplier: changes.multiplier.unwrap_or(self.multiplier),
            max: changes.max.unwrap_or(self.max),
            jitter: changes.jitter.unwrap_or(self.jitter),
        }
    }

    /// The wait after failed attempt number `attempt`. `random` is in `0..1`.
    ///
    /// A wait that the destination has `requested` can only lengthen the delay. Otherwise
    /// `Retry-After: 0` would use up every attempt at once.
    pub(crate) fn delay(&self, attempt: u32, requested: Option<Duration>, random: f64) -> Duration {
        let interval = self.interval(attempt).as_secs_f64();
        // The range is cut off at `max` before a wait is drawn from it. Capping the drawn wait
        // would instead make many retries fall due together, at exactly `max`.
        let shortest = interval * (1.0 - self.jitter);
        let longest = (interval * (1.0 + self.jitter)).min(self.max.as_secs_f64());
        let seconds = shortest + (longest - shortest) * random;
        let jittered = Duration::try_from_secs_f64(seconds).unwrap_or(self.max);
        let requested = requested.unwrap_or_default().min(MAX_REQUESTED_WAIT);
        jittered.max(requested)
    }

    /// The wait after an attempt, without jitter.
    ///
    /// This is the only use of the `backoff` crate, which is unmaintained (RUSTSEC-2025-0012). That
    /// crate's jitter can pass the cap, and by default it gives up after 15 minutes, so both are
    /// off.
    fn interval(&self, attempt: u32) -> Duration {
        /// Bounds the loop. Even with a multiplier of 1.01, this many steps take a wait of one
        /// millisecond to over a year.
        const MAX_STEPS: u32 = 2500;
        let mut backoff = ExponentialBackoffBuilder::new()
            .with_initial_interval(self.initial.min(self.max))
            .with_multiplier(self.multiplier)
            .with_max_interval(self.max)
            .with_randomization_factor(0.0)
            .with_max_elapsed_time(None)
            .build();
        for _ in 1..attempt.min(MAX_STEPS) {
            if backoff.current_interval >= self.max {
                break;
            }
            backoff.next_backoff();
        }
        backoff.current_interval
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const POLICY: RetryPolicy = RetryPolicy {
        max_attempts: 10,
        initial: Duration::from_secs(5),
        multiplier: 4.0,
        max: DAY,
        jitter: 0.2,
    };

    #[test]
    fn waits_grow_by_the_multiplier_within_the_jitter() {
        let seconds = |attempt, random| POLICY.delay(attempt, None, random).as_secs_f64().round();
        assert_eq!(
            [1, 2, 3, 4].map(|attempt| seconds(attempt, 0.5)),
            [5.0, 20.0, 80.0, 320.0]
        );
        assert_eq!(seconds(2, 0.0), 16.0);
        assert_eq!(seconds(2, 1.0), 24.0);
    }

    #[test]
    fn huge_attempt_numbers_give_a_capped_delay_that_is_still_spread() {
        for attempt in [64, 10_000, u32::MAX] {
            assert_eq!(POLICY.delay(attempt, None, 1.0), DAY);
            assert_eq!(POLICY.delay(attempt, None, 0.0), DAY.mul_f64(0.8));
        }
    }

    #[test]
    fn a_requested_wait_lengthens_the_delay_up_to_a_cap() {
        let delay = |seconds| {
            POLICY
                .delay(1, Some(Duration::from_secs(seconds)), 0.5)
                .as_secs()
        };
        assert_eq!([0, 120, u64::MAX].map(delay), [5, 120, 86_400]);
    }
}
