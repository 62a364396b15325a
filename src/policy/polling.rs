//! When an actor next looks in the database for work.
//!
//! Notifications are coalesced, so a commit that closely follows an announced one may itself go
//! unannounced. Any sign of work therefore starts a series of looks. The gaps between them double
//! until they reach `poll_interval`.

use std::time::{Duration, Instant};

const SHORTEST_GAP: Duration = Duration::from_millis(10);
const WATCHING_GAP: Duration = Duration::from_millis(100);

/// The timing of one actor's looks.
pub(crate) struct Polling {
    poll_interval: Duration,
    /// The wait to plan after the next look.
    gap: Duration,
    /// When the rest after the last look ends. No look is due before then.
    rest_ends: Instant,
    next: Instant,
}

impl Polling {
    /// The first look is due at once.
    pub(crate) fn new(poll_interval: Duration, now: Instant) -> Self {
        Self {
            poll_interval,
            gap: SHORTEST_GAP,
            rest_ends: now,
            next: now,
        }
    }

    /// When the next look is due.
    pub(crate) fn next(&self) -> Instant {
        self.next
    }

    /// There may be new work. Look as soon as the rest allows, and start again with short gaps.
    pub(crate) fn expect_work(&mut self, now: Instant) {
        self.gap = SHORTEST_GAP;
        self.expect(now);
    }

    /// Something may change at any moment without a notification. Look within `WATCHING_GAP`.
    pub(crate) fn keep_up(&mut self, now: Instant) {
        self.gap = self.gap.min(WATCHING_GAP);
        self.expect(now + WATCHING_GAP);
    }

    /// A row falls due at `due`. Look by then, or as soon after it as the rest allows.
    pub(crate) fn expect(&mut self, due: Instant) {
        let earliest = due.max(self.rest_ends);
        self.next = self.next.min(earliest);
    }

    /// Plans the next look, after one that has just ended and must be followed by `rest`.
    pub(crate) fn looked(&mut self, now: Instant, rest: Duration) {
        let gap = self.gap.min(self.poll_interval);
        self.rest_ends = now + rest;
        self.next = now + rest.max(gap);
        self.gap = (self.gap * 2).min(self.poll_interval);
    }
}

/// The rest after a look that took this long and found nothing. It bounds the share of the
/// database's time that such looks take.
pub(crate) fn rest_after(took: Duration) -> Duration {
    const REST_FACTOR: u32 = 15;
    // A look that took even longer is followed by a rest of its own length.
    const LONGEST_REST: Duration = Duration::from_millis(500);
    (took * REST_FACTOR).clamp(SHORTEST_GAP, LONGEST_REST.max(took))
}

/// Limits how often an actor looks, where every rest adds to the latency of some event.
///
/// Each look costs a little time from a budget that is saved up between looks. So everyday traffic
/// never waits, whereas a flood is read, and therefore claimed, in batches.
pub(crate) struct LookBudget {
    /// The budget is full again at this time.
    full_at: Instant,
}

impl LookBudget {
    const SIZE: Duration = Duration::from_millis(20);
    const PER_LOOK: Duration = Duration::from_micros(1500);
    const PER_ROW: Duration = Duration::from_micros(500);
    const MOST_PER_LOOK: Duration = Duration::from_millis(5);

    pub(crate) fn new(now: Instant) -> Self {
        Self { full_at: now }
    }

    /// Pays for a look that has found this many rows, and returns the rest that must follow it.
    pub(crate) fn spend(&mut self, rows: usize, now: Instant) -> Duration {
        let for_rows = Self::PER_ROW.saturating_mul(rows.try_into().unwrap_or(u32::MAX));
        let cost = (Self::PER_LOOK + for_rows).min(Self::MOST_PER_LOOK);
        self.full_at = self.full_at.max(now) + cost;
        (self.full_at - now).saturating_sub(Self::SIZE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks `count` times, each when it is due, and returns the milliseconds to each next look.
    fn gaps(polling: &mut Polling, count: usize, took: Duration) -> Vec<u128> {
        let look = |_| {
            let now = polling.next();
            polling.looked(now, rest_after(took));
            (polling.next() - now).as_millis()
        };
        (0..count).map(look).collect()
    }

    #[test]
    fn looks_thin_out_to_the_poll_interval_and_a_sign_of_work_starts_over() {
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
    fn a_costly_look_is_not_repeated_at_once_however_many_hints_come() {
        let start = Instant::now();
        let mut polling = Polling::new(Duration::from_secs(5), start);
        polling.looked(start, rest_after(Duration::from_millis(20)));
        polling.expect_work(start);
        assert_eq!(polling.next() - start, Duration::from_millis(300));
    }

    #[test]
    fn a_trickle_never_rests_and_a_flood_is_read_in_batches() {
        let mut now = Instant::now();
        let mut budget = LookBudget::new(now);
        for _ in 0..1000 {
            now += Duration::from_millis(5);
            assert_eq!(budget.spend(1, now), Duration::ZERO);
        }
        let flood_began = now;
        for _ in 0..1000 {
            now += budget.spend(100, now);
        }
        assert_eq!((now - flood_began).as_millis() / 100, 49);
    }
}
