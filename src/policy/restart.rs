//! How long to wait before trying again what keeps failing: an actor, or a statement.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(2);

/// An actor that lived this long starts its count of failures again.
pub(crate) const STABLE_AFTER: Duration = Duration::from_secs(30);
/// One that has died this often in a row makes its worker unhealthy, until it is stable.
pub(crate) const CRASH_LOOP: u32 = 5;

/// The wait after `failures` in a row. It is capped, and there is no giving up.
pub(crate) fn delay(failures: u32) -> Duration {
    FIRST
        .saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)))
        .min(LONGEST)
}

/// The same for a consumer that fails on an event, which may take a new release to mend.
pub(crate) fn consumer_delay(failures: u32) -> Duration {
    Duration::from_millis(250)
        .saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)))
        .min(Duration::from_secs(60))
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
