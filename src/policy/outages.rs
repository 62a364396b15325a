//! When a worker may take back the leases of others.
//!
//! While the database is down, no worker can renew a lease or write an outcome. When it returns, the
//! first worker to connect finds leases that have expired, although their holders are alive and about
//! to record. So after an outage it leaves them some time. A worker that has just started does too, as
//! it cannot know whether there was one.

use std::time::{Duration, Instant};

/// Long enough for a connection attempt that hangs, and for the wait before the next.
const LONGEST_GRACE: Duration = Duration::from_secs(13);

pub(crate) struct Outages {
    lease: Duration,
    /// How many tries in a row the database has not answered.
    unanswered: u32,
    is_in_outage: bool,
    grace_ends: Option<Instant>,
}

impl Outages {
    pub(crate) fn new(lease: Duration) -> Self {
        Self {
            lease,
            unanswered: 0,
            is_in_outage: true,
            grace_ends: None,
        }
    }

    /// Notes one try to reach the database.
    pub(crate) fn tried(&mut self, is_answered: bool, took: Duration, now: Instant) {
        self.unanswered = if is_answered {
            0
        } else {
            self.unanswered.saturating_add(1)
        };
        // One quick failure is only a connection that was closed while it was idle.
        self.is_in_outage |= self.unanswered > 1 || took > self.lease.min(LONGEST_GRACE) / 3;
        if is_answered && std::mem::take(&mut self.is_in_outage) {
            self.grace_ends = Some(now + self.lease.min(LONGEST_GRACE));
        }
    }

    /// Something else has shown an outage. The grace begins with the next answer.
    pub(crate) fn note_outage(&mut self) {
        self.is_in_outage = true;
    }

    /// How long the leases of others must still be left alone, if at all.
    pub(crate) fn grace_left(&self, now: Instant) -> Option<Duration> {
        let end = self.grace_ends.filter(|end| now < *end)?;
        Some(end - now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICK: Duration = Duration::from_millis(1);

    /// The grace after these tries, which come long after the worker's start.
    fn grace_after(tries: &[(bool, Duration)]) -> Option<Duration> {
        let mut outages = Outages::new(Duration::from_secs(30));
        let start = Instant::now();
        outages.tried(true, QUICK, start);
        assert_eq!(outages.grace_left(start), Some(LONGEST_GRACE));
        let now = start + Duration::from_secs(60);
        for &(is_answered, took) in tries {
            outages.tried(is_answered, took, now);
        }
        outages.grace_left(now)
    }

    #[test]
    fn a_grace_follows_repeated_failures_or_a_long_silence() {
        let failures = [(false, QUICK), (false, QUICK), (true, QUICK)];
        assert_eq!(grace_after(&failures), Some(LONGEST_GRACE));
        let silence = [(true, Duration::from_secs(11))];
        assert_eq!(grace_after(&silence), Some(LONGEST_GRACE));
    }

    #[test]
    fn connections_that_are_closed_while_idle_do_not_put_recovery_off() {
        let tries = [(false, QUICK), (true, QUICK), (false, QUICK), (true, QUICK)];
        assert_eq!(grace_after(&tries), None);
    }
}
