//! When a pool next surveys its lanes.
//!
//! Notifications are coalesced, so a commit that closely follows an announced one may itself go
//! unannounced. Any sign of work therefore starts a series of surveys. The gaps between them double
//! until they reach `poll_interval`.

use std::time::{Duration, Instant};

const SHORTEST_GAP: Duration = Duration::from_millis(10);
/// The gap while there is a backlog. Claims then find all that they ask for without a survey, so
/// only a hint calls for one sooner.
const BACKLOG_GAP: Duration = Duration::from_millis(100);
/// A survey is followed by a rest this many times its own length. That bounds the share of the
/// database's time that surveys take.
const REST_FACTOR: u32 = 15;
/// The cap on that rest. A survey that took even longer is followed by a rest of its own length.
const LONGEST_REST: Duration = Duration::from_millis(500);

/// The timing of one actor's surveys.
pub(crate) struct Polling {
    poll_interval: Duration,
    /// The wait to plan after the next survey.
    gap: Duration,
    /// When the rest after the last survey ends. No survey is due before then.
    rest_ends: Instant,
    next: Instant,
}

impl Polling {
    /// The first survey is due at once.
    pub(crate) fn new(poll_interval: Duration, now: Instant) -> Self {
        Self {
            poll_interval,
            gap: SHORTEST_GAP,
            rest_ends: now,
            next: now,
        }
    }

    /// When the next survey is due.
    pub(crate) fn next(&self) -> Instant {
        self.next
    }

    /// Whether a survey that is due has been put off for long enough.
    pub(crate) fn is_overdue(&self, now: Instant) -> bool {
        now >= self.next + SHORTEST_GAP
    }

    /// There may be new work. Survey as soon as the rest allows, and start again with short gaps.
    pub(crate) fn expect_work(&mut self, now: Instant) {
        self.gap = SHORTEST_GAP;
        self.expect(now);
    }

    /// There is a backlog, as when a claim got all that it asked for. Survey within `BACKLOG_GAP`.
    pub(crate) fn keep_up(&mut self, now: Instant) {
        self.gap = self.gap.min(BACKLOG_GAP);
        self.expect(now + BACKLOG_GAP);
    }

    /// A row falls due at `due`. Survey by then, or as soon after it as the rest allows.
    pub(crate) fn expect(&mut self, due: Instant) {
        let earliest = due.max(self.rest_ends);
        self.next = self.next.min(earliest);
    }

    /// Plans the next survey, after one that has just ended and ran for `took`.
    pub(crate) fn surveyed(&mut self, now: Instant, took: Duration) {
        let rest = (took * REST_FACTOR).clamp(SHORTEST_GAP, LONGEST_REST.max(took));
        let gap = self.gap.min(self.poll_interval);
        self.rest_ends = now + rest;
        self.next = now + rest.max(gap);
        self.gap = (self.gap * 2).min(self.poll_interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Surveys `count` times, each when it is due, and returns the milliseconds to each next
    /// survey.
    fn gaps(polling: &mut Polling, count: usize, took: Duration) -> Vec<u128> {
        let survey = |_| {
            let now = polling.next();
            polling.surveyed(now, took);
            (polling.next() - now).as_millis()
        };
        (0..count).map(survey).collect()
    }

    #[test]
    fn surveys_thin_out_to_the_poll_interval_and_a_sign_of_work_starts_over() {
        let start = Instant::now();
        let mut polling = Polling::new(Duration::from_millis(100), start);
        assert_eq!(
            gaps(&mut polling, 6, Duration::ZERO),
            [10, 20, 40, 80, 100, 100]
        );
        let now = polling.next() - Duration::from_millis(50);
        polling.expect_work(now);
        assert_eq!(polling.next(), now);
        assert_eq!(gaps(&mut polling, 2, Duration::ZERO), [10, 20]);
    }

    #[test]
    fn a_costly_survey_is_not_repeated_at_once_however_many_hints_come() {
        let start = Instant::now();
        let mut polling = Polling::new(Duration::from_secs(5), start);
        polling.surveyed(start, Duration::from_millis(20));
        polling.expect_work(start);
        assert_eq!(polling.next() - start, Duration::from_millis(300));
    }
}
