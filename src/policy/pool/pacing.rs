//! How fast a pool may claim for destinations that are not answering, and how far ahead for all.
//!
//! If thousands of attempts started at once, their connections would take the processor from every
//! other delivery, and their timeouts would do so again. So each standing but the answering one
//! has an allowance, which grows slowly, and which pays for each row that is claimed. A success pays
//! the row back, so destinations that do answer are hardly slowed.

use std::time::{Duration, Instant};

use super::prefetch::MAX_PREFETCH;
use super::standing::Standing;

/// Allowances grow in steps this far apart, so that one claim serves several destinations.
const STEP: Duration = Duration::from_millis(40);
/// 500 rows a second.
const FOR_UNPROVEN: Terms = Terms {
    per_step: 20,
    most: 128,
};
/// 100 rows a second for failing destinations, and as many for hanging ones.
const FOR_TROUBLED: Terms = Terms {
    per_step: 4,
    most: 32,
};
/// A pool claims ahead of its slots as many rows as it has finished in one or two such periods.
const PERIOD: Duration = Duration::from_millis(200);
const LEAST_AHEAD: usize = 32;

#[derive(Clone, Copy)]
struct Terms {
    per_step: isize,
    most: isize,
}

struct Allowance {
    terms: Terms,
    /// A newcomer does not wait for the allowance, and so may overdraw it.
    balance: isize,
}

impl Allowance {
    fn full(terms: Terms) -> Self {
        Self {
            terms,
            balance: terms.most,
        }
    }

    fn change(&mut self, rows: isize) {
        let most = self.terms.most;
        self.balance = self.balance.saturating_add(rows).clamp(-most, most);
    }
}

pub(super) struct Pacing {
    unproven: Allowance,
    failing: Allowance,
    hanging: Allowance,
    next_step: Instant,
    period_ends: Instant,
    finished_this_period: usize,
    finished_last_period: usize,
}

impl Pacing {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            unproven: Allowance::full(FOR_UNPROVEN),
            failing: Allowance::full(FOR_TROUBLED),
            hanging: Allowance::full(FOR_TROUBLED),
            next_step: now + STEP,
            period_ends: now + PERIOD,
            finished_this_period: 0,
            finished_last_period: 0,
        }
    }

    pub(super) fn let_time_pass(&mut self, now: Instant) {
        if now >= self.next_step {
            // A few seconds fill any allowance, so a longer time need not be counted.
            let late = (now - self.next_step).min(Duration::from_secs(10));
            let steps = 1 + late.div_duration_f64(STEP) as u32;
            for allowance in [&mut self.unproven, &mut self.failing, &mut self.hanging] {
                allowance.change(allowance.terms.per_step * steps as isize);
            }
            self.next_step = now - late + STEP * steps;
        }
        if now >= self.period_ends {
            let finished = std::mem::take(&mut self.finished_this_period);
            let is_recent = now < self.period_ends + PERIOD;
            self.finished_last_period = if is_recent { finished } else { 0 };
            self.period_ends = now + PERIOD;
        }
    }

    /// When the allowances next grow.
    pub(super) fn next_step(&self) -> Instant {
        self.next_step
    }

    /// How many rows may be claimed for the destinations of this standing.
    pub(super) fn available(&self, standing: Standing) -> usize {
        let balance = match standing {
            Standing::Answering => isize::MAX,
            Standing::Unproven => self.unproven.balance,
            Standing::Failing => self.failing.balance,
            Standing::Hanging => self.hanging.balance,
        };
        usize::try_from(balance).unwrap_or(0)
    }

    pub(super) fn pay(&mut self, standing: Standing) {
        self.change(standing, -1);
    }

    pub(super) fn pay_back(&mut self, standing: Standing) {
        self.change(standing, 1);
    }

    pub(super) fn count_finished(&mut self) {
        self.finished_this_period += 1;
    }

    /// How many jobs may wait for a slot. More would not get one before they had to go back.
    pub(super) fn ahead(&self) -> usize {
        self.finished_lately().clamp(LEAST_AHEAD, MAX_PREFETCH)
    }

    /// How many jobs of each standing but the answering one may wait for a slot.
    pub(super) fn doubtful_ahead(&self) -> usize {
        (self.finished_lately() / 32).clamp(1, LEAST_AHEAD)
    }

    fn finished_lately(&self) -> usize {
        self.finished_last_period + self.finished_this_period
    }

    fn change(&mut self, standing: Standing, rows: isize) {
        match standing {
            Standing::Answering => {}
            Standing::Unproven => self.unproven.change(rows),
            Standing::Failing => self.failing.change(rows),
            Standing::Hanging => self.hanging.change(rows),
        }
    }
}
