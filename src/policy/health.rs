//! A destination's circuit breaker, and its gradual return to full speed.
//!
//! ```text
//! Healthy ── sustained failure ──► Open ── a success ──► Recovering ── doubling ──► Healthy
//!    └──────────────────────── throttled ───────────────────┘
//! ```
//!
//! While the breaker is open, one attempt at a time is made as a *probe*. While the destination
//! recovers, its *window* limits the attempts in flight. The window starts at 1, and doubles for as
//! long as attempts succeed.

use std::time::{Duration, Instant};

/// One success cancels this many failures, so the breaker opens only if over nine in ten fail.
const FAILURES_PER_SUCCESS: usize = 9;
/// How long credit lasts after the last success. See [`Health::credit`].
const CREDIT_LASTS: Duration = Duration::from_secs(1);
/// The wait before the first probe. It doubles with each probe that fails.
const FIRST_PROBE: Duration = Duration::from_secs(1);
/// The least time between two doublings of the window.
const DOUBLING_TIME: Duration = Duration::from_millis(200);
/// A recovery whose window has not grown for this long ends anyway, as when there is no traffic.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a destination is left alone after a 429 that names no time.
const DEFAULT_BREAK: Duration = Duration::from_secs(1);
/// The longest break that one response can impose on a whole destination.
const LONGEST_BREAK: Duration = Duration::from_secs(15 * 60);

/// The settings of a destination's breaker.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BreakerPolicy {
    /// How many different dispatches must fail for the breaker to open.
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

/// How long all of a destination's dispatches wait after it has throttled one, given the wait that
/// it asked for.
pub(crate) fn break_length(requested: Option<Duration>) -> Duration {
    requested.unwrap_or(DEFAULT_BREAK).min(LONGEST_BREAK)
}

/// What `outboxd status` shows for a destination that is not healthy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    BreakerOpen,
    Recovering,
}

impl Condition {
    /// As the database stores it.
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::BreakerOpen => "breaker_open",
            Self::Recovering => "recovering",
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Healthy,
    Open {
        next_probe: Instant,
        failed_probes: u32,
    },
    /// `since` is when the window got its size. It may be in the future, and nothing starts until
    /// then.
    Recovering { window: usize, since: Instant },
}

/// What one pool knows of a destination's health.
#[derive(Default)]
pub(crate) struct Health {
    phase: Phase,
    /// The failed first attempts that no success has cancelled.
    failures: usize,
    /// How many more failures the recent successes could have cancelled. Credit raises the
    /// threshold for opening, so that a burst of bad messages within good traffic does not look
    /// like an outage.
    credit: usize,
    last_success: Option<Instant>,
}

impl Health {
    /// The most attempts that may be in flight. The error is the time until which none may start.
    pub(crate) fn window(&self, now: Instant) -> Result<usize, Instant> {
        match self.phase_at(now) {
            Phase::Healthy => Ok(usize::MAX),
            Phase::Open { next_probe, .. } if now < next_probe => Err(next_probe),
            Phase::Open { .. } => Ok(1),
            Phase::Recovering { since, .. } if now < since => Err(since),
            Phase::Recovering { window, .. } => Ok(window),
        }
    }

    /// While the breaker is open, every attempt is a probe.
    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open { .. })
    }

    /// Whether the next probe should be a row that has not been tried. Three probes in four are, in
    /// case the rows that failed are themselves at fault.
    pub(crate) fn wants_new_row(&self) -> bool {
        matches!(self.phase, Phase::Open { failed_probes, .. } if failed_probes % 4 != 3)
    }

    /// `None` if the destination is healthy.
    pub(crate) fn condition(&self, now: Instant) -> Option<Condition> {
        match self.phase_at(now) {
            Phase::Healthy => None,
            Phase::Open { .. } => Some(Condition::BreakerOpen),
            Phase::Recovering { .. } => Some(Condition::Recovering),
        }
    }

    /// Whether it is healthy, and no failure counts towards opening the breaker.
    pub(crate) fn is_clean(&self, now: Instant) -> bool {
        self.failures == 0 && self.condition(now).is_none()
    }

    /// When a recovery that is under way will end, if its window does not grow before then.
    pub(crate) fn recovery_lapses(&self, now: Instant) -> Option<Instant> {
        match self.phase_at(now) {
            Phase::Recovering { since, .. } => Some(since + RECOVERY_TIMEOUT),
            Phase::Healthy | Phase::Open { .. } => None,
        }
    }

    /// Notes a delivery. A recovery is over once its window reaches `concurrency`.
    pub(crate) fn succeeded(&mut self, now: Instant, concurrency: usize) {
        let cancelled = self.failures.min(FAILURES_PER_SUCCESS);
        let unused = FAILURES_PER_SUCCESS - cancelled;
        self.failures -= cancelled;
        self.credit = self.credit_at(now).saturating_add(unused);
        self.last_success = Some(now);

        self.phase = match self.phase_at(now) {
            Phase::Open { .. } => Phase::Recovering {
                window: 1,
                since: now,
            },
            Phase::Recovering { window, since } if now >= since + DOUBLING_TIME => {
                let window = window * 2;
                if window < concurrency {
                    Phase::Recovering { window, since: now }
                } else {
                    Phase::Healthy
                }
            }
            unchanged => unchanged,
        };
    }

    /// Notes a failed attempt that was not a probe. Only a dispatch's first attempt is counted. Bad
    /// messages are the ones that get retried, and their retries would otherwise open the breaker.
    pub(crate) fn failed(&mut self, policy: &BreakerPolicy, now: Instant, is_first_attempt: bool) {
        if self.is_open() {
            return;
        }
        if is_first_attempt {
            self.failures += 1;
        }
        let most_credit = policy.failures * 5 / 4;
        let threshold = policy.failures + self.credit_at(now).min(most_credit);
        if self.failures >= threshold {
            self.failures = 0;
            self.credit = 0;
            self.phase = Phase::open(policy, now, 0);
        }
    }

    pub(crate) fn probe_failed(&mut self, policy: &BreakerPolicy, now: Instant) {
        if let Phase::Open { failed_probes, .. } = self.phase {
            self.phase = Phase::open(policy, now, failed_probes.wrapping_add(1));
        }
    }

    /// Notes that the destination has asked for a break until `until`. After the break, its traffic
    /// builds up again from one attempt.
    pub(crate) fn throttled(&mut self, until: Instant) {
        let since = match self.phase {
            Phase::Open { .. } => return,
            Phase::Recovering { since, .. } => since.max(until),
            Phase::Healthy => until,
        };
        self.phase = Phase::Recovering { window: 1, since };
    }

    fn phase_at(&self, now: Instant) -> Phase {
        match self.phase {
            Phase::Recovering { since, .. } if now >= since + RECOVERY_TIMEOUT => Phase::Healthy,
            phase => phase,
        }
    }

    fn credit_at(&self, now: Instant) -> usize {
        match self.last_success {
            Some(at) if now < at + CREDIT_LASTS => self.credit,
            _ => 0,
        }
    }
}

impl Phase {
    /// An open breaker, with the time of its next probe.
    fn open(policy: &BreakerPolicy, now: Instant, failed_probes: u32) -> Self {
        let wait = FIRST_PROBE.saturating_mul(2_u32.saturating_pow(failed_probes));
        Self::Open {
            next_probe: now + wait.min(policy.probe_interval),
            failed_probes,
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

    fn fail_first_attempts(health: &mut Health, count: usize, now: Instant) {
        let is_first_attempt = true;
        for _ in 0..count {
            health.failed(&POLICY, now, is_first_attempt);
        }
    }

    fn fail_retries(health: &mut Health, count: usize, now: Instant) {
        let is_first_attempt = false;
        for _ in 0..count {
            health.failed(&POLICY, now, is_first_attempt);
        }
    }

    /// How many first attempts it takes to open the breaker, if `fails` says which of them fail.
    fn opens_after(fails: impl Fn(i64) -> bool) -> Option<i64> {
        let mut health = Health::default();
        let now = Instant::now();
        for id in 1..=10_000 {
            if fails(id) {
                fail_first_attempts(&mut health, 1, now);
            } else {
                health.succeeded(now, 64);
            }
            if health.is_open() {
                return Some(id);
            }
        }
        None
    }

    #[test]
    fn it_opens_when_twenty_or_more_fail_and_nearly_all_that_were_tried() {
        assert_eq!(opens_after(|_| true), Some(20));
        assert_eq!(opens_after(|id| id > 1000), Some(1045));
        assert_ne!(opens_after(|id| id % 19 != 0), None);
        assert_eq!(opens_after(|id| id % 5 != 0), None);
        assert_eq!(opens_after(|id| (1000..1040).contains(&id)), None);
    }

    #[test]
    fn bad_messages_do_not_open_it_however_often_they_are_retried() {
        let mut health = Health::default();
        let start = Instant::now();
        for _ in 0..100 {
            fail_first_attempts(&mut health, 1, start);
            health.succeeded(start, 64);
        }
        fail_retries(&mut health, 1000, start + Duration::from_secs(60));
        assert!(!health.is_open());
    }

    #[test]
    fn retries_of_the_messages_that_opened_it_do_not_open_it_again() {
        let mut health = Health::default();
        let now = Instant::now();
        fail_first_attempts(&mut health, 25, now);
        health.succeeded(now, 64);
        fail_retries(&mut health, 100, now);
        assert!(!health.is_open());
    }

    #[test]
    fn probes_slow_down_to_the_interval_and_recovery_doubles_the_window() {
        let mut health = Health::default();
        let mut now = Instant::now();
        fail_first_attempts(&mut health, 20, now);
        for expected_wait in [1, 2, 4, 8, 10, 10] {
            let next_probe = health.window(now).unwrap_err();
            assert_eq!((next_probe - now).as_secs(), expected_wait);
            now = next_probe;
            assert_eq!(health.window(now), Ok(1));
            health.probe_failed(&POLICY, now);
        }
        for expected_window in [1, 2, 4, usize::MAX] {
            now += DOUBLING_TIME;
            for _ in 0..100 {
                health.succeeded(now, 8);
            }
            assert_eq!(health.window(now), Ok(expected_window));
        }
    }
}
