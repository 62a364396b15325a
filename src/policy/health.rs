//! A destination's circuit breaker, and its gradual return to full speed.
//!
//! ```text
//! Healthy ── sustained failure ──► Open ── a success ──► Recovering ── doubling ──► Healthy
//!    └──────────────────────── throttled ───────────────────┘
//! ```

use std::time::{Duration, Instant};

/// One success outweighs this many failures, so the breaker opens when more than nine in ten fail.
const FAILURES_PER_SUCCESS: usize = 9;
/// Successes this recent raise the threshold, so that a run of bad messages in good traffic is not an outage.
const CREDIT_LASTS: Duration = Duration::from_secs(1);
const FIRST_PROBE: Duration = Duration::from_secs(1);
const DOUBLING_TIME: Duration = Duration::from_millis(200);
/// A recovery that had no traffic to prove itself with ends after this long.
const RECOVERY_LAPSES: Duration = Duration::from_secs(30);
/// The break after a 429 that names none, and the longest break that one answer can ask of a whole destination.
const DEFAULT_BREAK: Duration = Duration::from_secs(1);
const LONGEST_BREAK: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, Clone, Copy)]
pub(crate) struct BreakerPolicy {
    /// Distinct dispatches that must fail.
    pub(crate) failures: usize,
    /// The longest wait between probes.
    pub(crate) probe_interval: Duration,
}

impl Default for BreakerPolicy {
    fn default() -> Self {
        Self {
            failures: 20,
            probe_interval: Duration::from_secs(10),
        }
    }
}

/// How long all of a destination rests when it asks for `requested`.
pub(crate) fn break_length(requested: Option<Duration>) -> Duration {
    requested.unwrap_or(DEFAULT_BREAK).min(LONGEST_BREAK)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Healthy,
    Open {
        next_probe: Instant,
        failed_probes: u32,
    },
    /// `since` may lie ahead: until then nothing starts.
    Recovering { window: usize, since: Instant },
}

#[derive(Default)]
pub(crate) struct Health {
    phase: Phase,
    /// Failed first attempts that no success has outweighed.
    failed: usize,
    credit: usize,
    last_success: Option<Instant>,
}

impl Health {
    /// The most attempts that may be in flight, or the time until which there may be none.
    pub(crate) fn window(&self, now: Instant) -> Result<usize, Instant> {
        match self.phase_at(now) {
            Phase::Healthy => Ok(usize::MAX),
            Phase::Open { next_probe: at, .. } | Phase::Recovering { since: at, .. }
                if now < at =>
            {
                Err(at)
            }
            Phase::Open { .. } => Ok(1),
            Phase::Recovering { window, .. } => Ok(window),
        }
    }

    /// While it is, every attempt is a probe.
    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open { .. })
    }

    /// Three probes in four take a new row, in case the old ones are themselves the trouble.
    pub(crate) fn wants_new_row(&self) -> bool {
        matches!(self.phase, Phase::Open { failed_probes, .. } if failed_probes % 4 != 3)
    }

    /// As `status` shows it.
    pub(crate) fn label(&self, now: Instant) -> Option<&'static str> {
        match self.phase_at(now) {
            Phase::Healthy => None,
            Phase::Open { .. } => Some("breaker_open"),
            Phase::Recovering { .. } => Some("recovering"),
        }
    }

    /// Recovery is over once the window reaches `concurrency`.
    pub(crate) fn succeeded(&mut self, now: Instant, concurrency: usize) {
        let outweighed = self.failed.min(FAILURES_PER_SUCCESS);
        self.failed -= outweighed;
        self.credit = self
            .credit_at(now)
            .saturating_add(FAILURES_PER_SUCCESS - outweighed);
        self.last_success = Some(now);
        self.phase = match self.phase_at(now) {
            Phase::Open { .. } => Phase::Recovering {
                window: 1,
                since: now,
            },
            Phase::Recovering { window, since } if now >= since + DOUBLING_TIME => {
                match window * 2 < concurrency {
                    true => Phase::Recovering {
                        window: window * 2,
                        since: now,
                    },
                    false => Phase::Healthy,
                }
            }
            unchanged => unchanged,
        };
    }

    /// A failed retry adds nothing to the count, as bad messages are the ones that get retried.
    pub(crate) fn failed(&mut self, policy: &BreakerPolicy, now: Instant, is_first_attempt: bool) {
        if self.is_open() {
            return;
        }
        self.failed += usize::from(is_first_attempt);
        if self.failed >= policy.failures + self.credit_at(now).min(policy.failures * 5 / 4) {
            (self.failed, self.credit) = (0, 0);
            self.phase = Phase::Open {
                next_probe: now + FIRST_PROBE.min(policy.probe_interval),
                failed_probes: 0,
            };
        }
    }

    pub(crate) fn probe_failed(&mut self, policy: &BreakerPolicy, now: Instant) {
        if let Phase::Open { failed_probes, .. } = self.phase {
            let failed_probes = failed_probes.wrapping_add(1);
            let wait = FIRST_PROBE
                .saturating_mul(2_u32.saturating_pow(failed_probes))
                .min(policy.probe_interval);
            self.phase = Phase::Open {
                next_probe: now + wait,
                failed_probes,
            };
        }
    }

    /// The destination asked for a break until `until`. After it, traffic builds up again from one attempt.
    pub(crate) fn throttled(&mut self, until: Instant) {
        self.phase = match self.phase {
            open @ Phase::Open { .. } => open,
            Phase::Recovering { since, .. } => Phase::Recovering {
                window: 1,
                since: since.max(until),
            },
            Phase::Healthy => Phase::Recovering {
                window: 1,
                since: until,
            },
        };
    }

    fn phase_at(&self, now: Instant) -> Phase {
        match self.phase {
            Phase::Recovering { since, .. } if now > since + RECOVERY_LAPSES => Phase::Healthy,
            phase => phase,
        }
    }

    fn credit_at(&self, now: Instant) -> usize {
        if self.last_success.is_some_and(|at| now < at + CREDIT_LASTS) {
            self.credit
        } else {
            0
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: BreakerPolicy = BreakerPolicy {
        failures: 20,
        probe_interval: Duration::from_secs(10),
    };

    /// How many first attempts it takes to open the breaker, if `fails` says which fail.
    fn opens_after(fails: impl Fn(i64) -> bool) -> Option<i64> {
        let (mut health, now) = (Health::default(), Instant::now());
        (1..=10_000).find(|&id| {
            if fails(id) {
                health.failed(&POLICY, now, true)
            } else {
                health.succeeded(now, 64)
            }
            health.is_open()
        })
    }

    #[test]
    fn it_opens_when_twenty_or_more_fail_and_nearly_all_that_were_tried() {
        assert_eq!(opens_after(|_| true), Some(20));
        assert_eq!(opens_after(|id| id > 1000), Some(1045));
        assert!(opens_after(|id| id % 19 != 0).is_some());
        assert_eq!(opens_after(|id| id % 5 != 0), None);
        assert_eq!(opens_after(|id| (1000..1040).contains(&id)), None);
    }

    #[test]
    fn bad_messages_do_not_open_it_however_often_they_are_retried() {
        let (mut health, start) = (Health::default(), Instant::now());
        for _ in 0..100 {
            health.failed(&POLICY, start, true);
            health.succeeded(start, 64);
        }
        (0..1000).for_each(|_| health.failed(&POLICY, start + Duration::from_secs(60), false));
        assert!(!health.is_open());
    }

    #[test]
    fn retries_of_the_messages_that_opened_it_do_not_open_it_again() {
        let (mut health, now) = (Health::default(), Instant::now());
        (0..25).for_each(|_| health.failed(&POLICY, now, true));
        health.succeeded(now, 64);
        (0..100).for_each(|_| health.failed(&POLICY, now, false));
        assert!(!health.is_open());
    }

    #[test]
    fn probes_slow_down_to_the_interval_and_recovery_doubles_the_window() {
        let (mut health, mut now) = (Health::default(), Instant::now());
        (0..20).for_each(|_| health.failed(&POLICY, now, true));
        let waits = [(); 6].map(|()| {
            let due = health.window(now).unwrap_err();
            let wait = due - std::mem::replace(&mut now, due);
            assert_eq!(health.window(now), Ok(1));
            health.probe_failed(&POLICY, now);
            wait.as_secs()
        });
        assert_eq!(waits, [1, 2, 4, 8, 10, 10]);
        let windows = [(); 4].map(|()| {
            now += DOUBLING_TIME;
            (0..100).for_each(|_| health.succeeded(now, 8));
            health.window(now).unwrap()
        });
        assert_eq!(windows, [1, 2, 4, usize::MAX]);
    }
}
