//! Keeps the computation of outboxd off the threads of the async runtime.
//!
//! *Light* work takes less than about half a millisecond, and runs where it is asked for. *Heavy*
//! work goes to a few threads that the whole process shares, where each [`Owner`] gets its turn.
//!
//! # Telling the two apart
//!
//! Work has a *cost*: a rough estimate of the nanoseconds that it takes, worked out from sizes. No
//! clock is read, so the same work is always judged the same.
//!
//! - If the cost is known in advance, use [`run_once`].
//! - If it shows only along the way, as with a template's loops, use [`run`]. That first makes a
//!   [`trial`] on the spot. The work calls [`spend`] before each costly part, and gives up when
//!   that fails. Its result is then thrown away, and it starts again on another thread.

mod budget;
pub mod panics;
mod queue;
mod threads;

pub use budget::{TooHeavy, give_up, is_trial, spend, trial};
pub use queue::Owner;
pub use threads::run_heavy;

/// The cost of skimming a byte, as when JSON is checked or a value is found in it.
pub const SKIM_BYTE: usize = 2;
/// The cost of hashing, escaping or encoding a byte.
pub const ENCODE_BYTE: usize = 8;
/// The cost of building values from a byte, or of searching it word by word.
pub const PARSE_BYTE: usize = 24;

/// Runs `work`, whose cost is `cost` plus whatever it [`spend`]s. It may be called twice, so it
/// must have no effect but its result.
pub async fn run<T: Send + 'static>(
    owner: Owner,
    cost: usize,
    work: impl Fn() -> T + Send + 'static,
) -> T {
    if let Ok(result) = trial(cost, &work) {
        return result;
    }
    run_heavy(owner, work).await
}

/// Runs `work`, whose whole cost is `cost`.
pub async fn run_once<T: Send + 'static>(
    owner: Owner,
    cost: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if cost <= budget::LIGHT {
        return work();
    }
    run_heavy(owner, work).await
}

#[cfg(test)]
mod tests;
