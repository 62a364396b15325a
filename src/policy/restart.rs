//! How long to wait before trying again something that keeps failing, such as an actor or a
//! statement. The waits double up to a cap, and there is no giving up.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(50);
const LONGEST_DELAY: Duration = Duration::from_secs(2);
const FIRST_CONSUMER_DELAY: Duration = Duration::from_millis(250);
const LONGEST_CONSUMER_DELAY: Duration = Duration::from_secs(60);

/// An actor that has lived this long is stable, and its count of failures starts again.
pub(crate) const STABLE_AFTER: Duration = Duration::from_secs(30);
/// An actor that has died this many times in a row makes its worker unhealthy, until it is stable.
pub(crate) const CRASH_LOOP: u32 = 5;

/// The wait after this many failures in a row.
pub(crate) fn delay(failures: u32) -> Duration {
    doubling(FIRST_DELAY, failures).min(LONGEST_DELAY)
}

/// The wait for a consumer that fails on an event. It is longer, because the fix may take a new
/// release of the program.
pub(crate) fn consumer_delay(failures: u32) -> Duration {
    doubling(FIRST_CONSUMER_DELAY, failures).min(LONGEST_CONSUMER_DELAY)
}

/// `first` after one failure, and twice as long after each further failure.
fn doubling(first: Duration, failures: u32) -> Duration {
    let doublings = failures.saturating_sub(1);
    first.saturating_mul(2_u32.saturating_pow(doublings))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_wait_doubles_up_to_a_cap() {
        assert_eq!(
            [1, 2, 3, 7, u32::MAX].map(|failures| super::delay(failures).as_millis()),
            [50, 100, 200, 2000, 2000]
        );
    }
}
