//! The flows of outboxd. This crate is pure: it reads no clock and does no I/O.
//!
//! # The model
//!
//! - A **definition** ([`definition::Flow`]) is a tree of steps. A step makes a call, waits, or
//!   holds other steps. A *run* is one execution of a definition, started by an event.
//! - A **record** ([`Record`]) is one fact about a run, such as "this step has completed". A run's
//!   *history* is its records in order. The history only grows, and is the run's source of truth.
//! - The **state** ([`State`]) is what the history adds up to: which steps are open, which are
//!   done, and with what output. [`State::fold`] computes it. From time to time a *checkpoint*
//!   record stores the state, so that a fold need not start at the first record.
//! - A **transition** moves a run on, in one database transaction. [`Run`] works one out.
//!
//! # A transition
//!
//! 1. The caller locks the run, folds its history, and calls [`Run::resume`] (or [`Run::start`]).
//! 2. The caller says what has happened: a [`Signal`] for a step, or an operator's request such as
//!    [`Run::approve`].
//! 3. [`Run::finish`] walks the definition from the top, and takes every step as far as it can go.
//! 4. The caller commits the resulting [`Changes`]: the records to append, and the [`Effect`]s to
//!    carry out, such as a dispatch to queue or a timer to set.
//!
//! Each dispatch or timer later sends a signal, and that signal causes the next transition.
//!
//! Definitions, records, checkpoints and signals are all stored as JSON, so their serde names and
//! shapes must not change.

pub mod definition;
mod effect;
mod fold;
mod json;
mod key;
mod limits;
mod record;
mod run;
mod state;

pub use effect::{Call, Effect, Wait};
pub use json::Json;
pub use key::ON_FAILURE;
pub use limits::{MAX_NESTING, MAX_STEPS, MAX_WIDTH};
pub use record::{Announcement, Attribution, Entry, Record, StoredRecord};
pub use run::{Changes, Run, Signal};
pub use state::{Approval, Decision, Failure, Start, State};

#[cfg(test)]
mod tests;
