//! Creating and upgrading the `outboxd` schema, and checking that it fits this program.
//!
//! The schema has two sources. `migrations/` holds tables, indexes and data, and each of its files
//! runs once. `schema/` holds the current text of the functions, views, triggers and privileges,
//! and each of its files runs again whenever it has changed.

mod blockers;
mod check;
mod code;
mod indexes;
mod locking;
mod migrate;
mod migrations;
mod observer;
mod sources;

pub(crate) use check::{require, version};
pub(crate) use code::Code;
pub(crate) use locking::LockLimits;
pub(crate) use migrate::{Migrated, migrate};
pub(crate) use sources::VERSION;

#[cfg(test)]
mod tests;
