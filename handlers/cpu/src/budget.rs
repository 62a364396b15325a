//! Trying work on the current thread, for as long as it stays light.

use std::cell::Cell;
use std::fmt;

/// The most that light work may cost.
pub(crate) const LIGHT: usize = 500_000;

thread_local! {
    static BUDGET: Cell<Budget> = const { Cell::new(Budget::Unlimited) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Budget {
    /// No trial is under way.
    Unlimited,
    Left(usize),
    /// The trial has failed, and its result will be thrown away.
    Exceeded,
}

/// The work costs more than a trial allows.
#[derive(Debug, PartialEq, Eq)]
pub struct TooHeavy;

impl fmt::Display for TooHeavy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the work is too heavy for this thread")
    }
}

impl std::error::Error for TooHeavy {}

/// Puts the earlier budget back when a trial ends, also if it ends in a panic.
struct Restore(Budget);

impl Drop for Restore {
    fn drop(&mut self) {
        BUDGET.set(self.0);
    }
}

/// Runs `work` on this thread, and returns its result if `cost` and all that it spent was light.
pub fn trial<T>(cost: usize, work: impl FnOnce() -> T) -> Result<T, TooHeavy> {
    let left = LIGHT.checked_sub(cost).ok_or(TooHeavy)?;
    let _restore = Restore(BUDGET.replace(Budget::Left(left)));
    let result = work();
    if BUDGET.get() == Budget::Exceeded {
        return Err(TooHeavy);
    }
    Ok(result)
}

/// Asks to do something that has this cost. Only a [`trial`] refuses. The caller should then return
/// soon, with any result at all, and must not store that result anywhere.
pub fn spend(cost: usize) -> Result<(), TooHeavy> {
    match BUDGET.get() {
        Budget::Unlimited => Ok(()),
        Budget::Left(left) if cost <= left => {
            BUDGET.set(Budget::Left(left - cost));
            Ok(())
        }
        Budget::Left(_) | Budget::Exceeded => Err(give_up()),
    }
}

/// Fails the [`trial`] that is under way, if there is one.
pub fn give_up() -> TooHeavy {
    if is_trial() {
        BUDGET.set(Budget::Exceeded);
    }
    TooHeavy
}

/// Whether this thread is in a [`trial`].
pub fn is_trial() -> bool {
    BUDGET.get() != Budget::Unlimited
}
