//! How far a pool trusts a destination to answer.
//!
//! ```text
//! Unproven ──── a success ────► Answering ──── three strikes ────► Failing or Hanging
//!   │  ▲                          │   ▲                               │   ▲
//!   │  └── one hang, or doubt ────┘   └────────── a success ──────────┘   │
//!   └──────────────────────────── three strikes ──────────────────────────┘
//! ```
//!
//! A destination *hangs* when it has attempts in flight and ends none for longer than its usual
//! time allows. That is two strikes, and a failure that comes in time is one. A success clears them
//! all. A destination starts with one strike, so a single hang is enough unless it has answered
//! before.

use std::time::{Duration, Instant};

const FIRST_STRIKES: u8 = 1;
const STRIKES_FOR_A_HANG: u8 = 2;
const MOST_STRIKES: u8 = 3;
/// For this long after its last success, a destination's trouble may well be a brief one.
const BRIEF_TROUBLE: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Standing {
    /// It has had a success, and has neither hung since nor kept failing.
    Answering,
    /// The pool does not know yet.
    #[default]
    Unproven,
    /// It keeps failing, but in time.
    Failing,
    /// It keeps its attempts until they time out.
    Hanging,
}

impl Standing {
    pub(super) const COUNT: usize = 4;

    /// Whether it is failing or hanging.
    pub(super) fn is_troubled(self) -> bool {
        matches!(self, Self::Failing | Self::Hanging)
    }
}

/// What a destination's attempts have shown so far.
pub(super) struct TrackRecord {
    strikes: u8,
    last_success: Option<Instant>,
    /// It has had a success, and nothing has put that in doubt since.
    is_proven: bool,
    /// It has hung, and has ended no attempt in time since.
    is_hanging: bool,
    /// Unless an attempt ends by this time, the destination hangs.
    answer_by: Option<Instant>,
}

impl Default for TrackRecord {
    fn default() -> Self {
        Self {
            strikes: FIRST_STRIKES,
            last_success: None,
            is_proven: false,
            is_hanging: false,
            answer_by: None,
        }
    }
}

impl TrackRecord {
    pub(super) fn standing(&self, is_breaker_open: bool) -> Standing {
        let is_troubled = self.strikes >= MOST_STRIKES || is_breaker_open;
        if is_troubled && self.is_hanging {
            Standing::Hanging
        } else if is_troubled {
            Standing::Failing
        } else if self.is_proven {
            Standing::Answering
        } else {
            Standing::Unproven
        }
    }

    pub(super) fn has_succeeded_lately(&self, now: Instant) -> bool {
        self.last_success.is_some_and(|at| now < at + BRIEF_TROUBLE)
    }

    pub(super) fn is_hanging(&self) -> bool {
        self.is_hanging
    }

    /// Whether forgetting the destination would lose nothing bad about it.
    pub(super) fn is_clean(&self) -> bool {
        self.strikes <= FIRST_STRIKES
    }

    pub(super) fn answer_by(&self) -> Option<Instant> {
        self.answer_by
    }

    /// Notes that an attempt is in flight, which should end by `deadline`. An earlier deadline that
    /// has not been met stands.
    pub(super) fn expect_answer(&mut self, deadline: Instant) {
        self.answer_by.get_or_insert(deadline);
    }

    /// Notes that the attempts in flight have all ended, or that one has ended in time.
    pub(super) fn stop_expecting(&mut self) {
        self.answer_by = None;
    }

    pub(super) fn let_time_pass(&mut self, now: Instant) {
        if self
            .answer_by
            .take_if(|deadline| *deadline <= now)
            .is_some()
        {
            self.strikes = self.strikes.saturating_add(STRIKES_FOR_A_HANG);
            self.is_proven = false;
            self.is_hanging = true;
        }
    }

    pub(super) fn succeeded(&mut self, now: Instant) {
        self.strikes = 0;
        self.last_success = Some(now);
        self.is_proven = true;
        self.is_hanging = false;
    }

    /// Notes a failure that came in time. Bad messages are the ones that get retried, so a retry is
    /// no strike against a destination that has proved itself.
    pub(super) fn failed(&mut self, is_first_attempt: bool) {
        if is_first_attempt || !self.is_proven {
            self.strikes = self.strikes.saturating_add(1);
        }
        self.is_hanging = false;
    }

    /// Makes the destination prove itself again, if its last success is older than `lasts`.
    pub(super) fn doubt_old_success(&mut self, lasts: Duration, now: Instant) {
        if self.is_proven && self.last_success.is_some_and(|at| at + lasts <= now) {
            self.is_proven = false;
            self.strikes = self.strikes.max(FIRST_STRIKES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hang(record: &mut TrackRecord, now: Instant) {
        record.expect_answer(now);
        record.let_time_pass(now);
    }

    #[test]
    fn one_hang_troubles_a_stranger_and_two_trouble_one_that_has_answered() {
        let now = Instant::now();
        let mut record = TrackRecord::default();
        assert_eq!(record.standing(false), Standing::Unproven);
        hang(&mut record, now);
        assert_eq!(record.standing(false), Standing::Hanging);

        record.succeeded(now);
        assert_eq!(record.standing(false), Standing::Answering);
        hang(&mut record, now);
        assert_eq!(record.standing(false), Standing::Unproven);
        hang(&mut record, now);
        assert_eq!(record.standing(false), Standing::Hanging);
    }

    #[test]
    fn the_retries_of_one_bad_message_do_not_trouble_a_destination() {
        let mut record = TrackRecord::default();
        record.succeeded(Instant::now());
        for attempt in 1..=10 {
            record.failed(attempt == 1);
        }
        assert_eq!(record.standing(false), Standing::Answering);
        record.failed(true);
        record.failed(true);
        assert_eq!(record.standing(false), Standing::Failing);
    }
}
