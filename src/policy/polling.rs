//! When a pool next surveys its lanes.
//!
//! Notifications are coalesced, so a commit may go unannounced just after one that was. Any sign of work
//! therefore starts a run of surveys at doubling intervals, which ends at `poll_interval`.

use std::time::{Duration, Instant};

const SHORTEST_GAP: Duration = Duration::from_millis(10);
/// While claims find all that they ask for, hints alone call for more surveys than this.
const BACKLOG_GAP: Duration = Duration::from_millis(100);
/// A survey is followed by a rest this many times its length, which bounds its share of the database.
const REST_FACTOR: u32 = 15;
const LONGEST_REST: Duration = Duration::from_millis(500);

pub(crate) struct Polling {
    poll_interval: Duration,
    gap: Duration,
    rested_at: Instant,
    next: Instant,
}

impl Polling {
    pub(crate) fn new(poll_interval: Duration, now: Instant) -> Self {
        Self {
            poll_interval,
            gap: SHORTEST_GAP,
            rested_at: now,
            next: now,
        }
    }

    pub(crate) fn next(&self) -> Instant {
        self.next
    }

    /// Whether a survey has been put off for long enough.
    pub(crate) fn is_overdue(&self, now: Instant) -> bool {
        now >= self.next + SHORTEST_GAP
    }

    /// There may be new work.
    pub(crate) fn stir(&mut self, now: Instant) {
        self.gap = SHORTEST_GAP;
        self.expect(now);
    }

    /// A claim has left rows behind it.
    pub(crate) fn keep_up(&mut self, now: Instant) {
        self.gap = self.gap.min(BACKLOG_GAP);
        self.expect(now + BACKLOG_GAP);
    }

    /// A row falls due at `due`.
    pub(crate) fn expect(&mut self, due: Instant) {
        self.next = self.next.min(due.max(self.rested_at));
    }

    pub(crate) fn surveyed(&mut self, now: Instant, took: Duration) {
        self.rested_at = now + (took * REST_FACTOR).clamp(SHORTEST_GAP, LONGEST_REST.max(took));
        self.next = self.rested_at.max(now + self.gap.min(self.poll_interval));
        self.gap = (self.gap * 2).min(self.poll_interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gaps(polling: &mut Polling, count: usize, took: Duration) -> Vec<u128> {
        let survey = |_| {
            let now = polling.next();
            polling.surveyed(now, took);
            (polling.next() - now).as_millis()
        };
        (0..count).map(survey).collect()
    }

    #[test]
    fn surveys_thin_out_to_the_poll_interval_and_a_stir_starts_over() {
        let start = Instant::now();
        let mut polling = Polling::new(Duration::from_millis(100), start);
        assert_eq!(
            gaps(&mut polling, 6, Duration::ZERO),
            [10, 20, 40, 80, 100, 100]
        );
        let now = polling.next() - Duration::from_millis(50);
        polling.stir(now);
        assert_eq!(polling.next(), now);
        assert_eq!(gaps(&mut polling, 2, Duration::ZERO), [10, 20]);
    }

    #[test]
    fn a_costly_survey_is_not_repeated_at_once_however_many_hints_come() {
        let start = Instant::now();
        let mut polling = Polling::new(Duration::from_secs(5), start);
        polling.surveyed(start, Duration::from_millis(20));
        polling.stir(start);
        assert_eq!(polling.next() - start, Duration::from_millis(300));
    }
}
