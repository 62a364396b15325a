//! The flows of outboxd. This crate is pure: it reads no clock and does no I/O.
//!
//! A run's [`State`] is a fold over its [`Record`]s. A [`Run`] takes that state and what has happened since, and gives
//! the records to append and the [`Effect`]s to bring about in the same transaction.

mod begin;
pub mod definition;
mod json;
mod record;
mod run;
mod state;
mod walk;

pub use json::Json;
pub use record::{Announcement, Decision, Entry, Failure, Record, Signature, Start};
pub use run::{Call, Changes, Effect, Run, Signal, Wait};
pub use state::{Approval, State};

/// The most steps that a flow may have.
pub const MAX_STEPS: usize = 200;
/// How deep its steps may be nested.
pub const MAX_NESTING: usize = 5;
/// The most items that one `for_each` may work on at once.
pub const MAX_WIDTH: usize = 100;
const MAX_ITEMS: usize = 1000;
/// The most steps that one run may begin, not counting those of `on_failure`, which have as many again.
const MAX_STEPS_BEGUN: u32 = 10_000;
/// Of one step's output or list of items, and of all that a run holds.
const MAX_OUTPUT_BYTES: usize = 1 << 20;
const MAX_STATE_BYTES: usize = 8 << 20;
/// About how many bytes the steps that one turn begins may read. Then the turn ends, and another follows, so that a
/// long run holds up no other.
const TURN_BUDGET: usize = 4 << 20;
/// The key of the timer for that other turn. No step can have it.
const NEXT_TURN: &str = "(next turn)";
/// What the keys of the steps under `on_failure` start with.
pub const ON_FAILURE: &str = "on_failure.";

#[cfg(test)]
mod tests;
