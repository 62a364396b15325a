//! How far back a check for expired leases looks.
//!
//! A *full* check reads every lease that has expired, which is usually none. Under an old snapshot it
//! also walks over the lease of every row that was delivered since, and so gets ever slower. Full
//! checks then become rare. The checks between them read only what has expired since the last one,
//! and miss a row only if it was locked at that moment.

use std::time::{Duration, Instant};

/// The time between two full checks is at least this many times the length of the first.
const REST_FACTOR: u32 = 200;
/// Checks overlap by this much, because a statement reaches the server a little after it is sent.
const OVERLAP: Duration = Duration::from_secs(1);

pub(crate) struct LeaseChecks {
    /// When the last check began that left nothing for the next one.
    complete_as_of: Instant,
    full_check_due: Instant,
}

/// A check that is under way.
pub(crate) struct Check {
    /// `None` for a full check.
    pub(crate) look_back: Option<Duration>,
    began: Instant,
}

/// How a check has ended.
#[derive(Clone, Copy)]
pub(crate) enum Found {
    All,
    /// It took as many rows as one check may, so there may be more.
    Some,
    /// It failed, perhaps because it took too long.
    Failure,
}

impl LeaseChecks {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            complete_as_of: now,
            full_check_due: now,
        }
    }

    pub(crate) fn begin(&self, now: Instant) -> Check {
        let is_partial = now < self.full_check_due;
        Check {
            look_back: is_partial.then(|| now - self.complete_as_of + OVERLAP),
            began: now,
        }
    }

    pub(crate) fn end(&mut self, check: &Check, found: Found, now: Instant) {
        let rest_factor = match found {
            Found::All => {
                self.complete_as_of = check.began;
                REST_FACTOR
            }
            Found::Some => 0,
            // Partial checks get a turn, in case a full one can never end in time.
            Found::Failure => 1,
        };
        if check.look_back.is_none() {
            self.full_check_due = now + (now - check.began) * rest_factor;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes a check every 5 s, and returns how many seconds each looked back.
    fn look_backs(checks: &[(u64, Found)]) -> Vec<Option<u64>> {
        let mut now = Instant::now();
        let mut state = LeaseChecks::new(now);
        let mut look_backs = Vec::new();
        for &(milliseconds, found) in checks {
            let check = state.begin(now);
            state.end(&check, found, now + Duration::from_millis(milliseconds));
            look_backs.push(check.look_back.map(|length| length.as_secs()));
            now += Duration::from_secs(5);
        }
        look_backs
    }

    #[test]
    fn every_check_is_full_while_that_is_quick() {
        assert_eq!(look_backs(&[(2, Found::All); 3]), [None; 3]);
    }

    #[test]
    fn slow_full_checks_become_rare_and_those_between_leave_no_gap() {
        let checks = [
            (90, Found::All),
            (1, Found::Failure),
            (1, Found::Some),
            (1, Found::All),
            (90, Found::All),
        ];
        assert_eq!(
            look_backs(&checks),
            [None, Some(6), Some(11), Some(16), None]
        );
    }

    #[test]
    fn a_full_check_is_repeated_until_it_has_found_all() {
        let checks = [(900, Found::Some), (900, Found::All), (1, Found::All)];
        assert_eq!(look_backs(&checks), [None, None, Some(6)]);
    }

    #[test]
    fn a_full_check_that_times_out_is_followed_by_a_partial_one() {
        let checks = [(4000, Found::Failure), (1, Found::All), (1, Found::All)];
        assert_eq!(look_backs(&checks), [None, Some(6), None]);
    }
}
