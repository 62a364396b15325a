//! A transactional outbox dispatcher for PostgreSQL.
//!
//! An application commits an event with its own data, by [`publish`] or by `outboxd.publish` in
//! SQL, and workers deliver it. The `outboxd` binary is a worker. So is any program that runs a
//! [`Worker`], which can bring [`Task`] handlers and [`Consumer`]s of its own. A [`Bus`] lets the
//! code that publishes be tested without a database.
//!
//! A program that only publishes can depend on the crate `outboxd-client` instead, which compiles
//! little more than sqlx.
//!
//! The feature `kafka` adds the Kafka connector.

mod api;
mod cli;
mod codegen;
mod config;
mod ledger;
mod operations;
mod policy;
mod runtime;
mod store;
mod task;
mod telemetry;
mod worker;

#[doc(hidden)]
pub use cli::main;
pub use config::ConfigError;
pub use ledger::bus::{Bus, Routed, Subscriber};
pub use ledger::consumer::{Consumer, ConsumerResult, wait_for_consumer};
pub use ledger::publish::{publish, publish_many};
pub use ledger::transaction::Transaction;
pub use outboxd_client::NewEvent;
pub use outboxd_contract::Event;
/// The version of sqlx whose types this library takes.
pub use sqlx;
pub use task::verdict::Verdict;
pub use task::{Cancellation, Task, TaskResult};
pub use worker::{Worker, WorkerError};

#[cfg(test)]
mod fuzz;
