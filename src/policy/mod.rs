//! Pure decisions, and the names that they are about. Nothing here reads a clock or does I/O.

pub(crate) mod compatibility;
pub(crate) mod failover;
pub(crate) mod failures;
pub(crate) mod health;
pub(crate) mod inbound;
pub(crate) mod lease_checks;
pub(crate) mod limits;
pub(crate) mod names;
pub(crate) mod outages;
pub(crate) mod polling;
pub(crate) mod pool;
pub(crate) mod redact;
pub(crate) mod restart;
pub(crate) mod retry;
pub(crate) mod schedule;
pub(crate) mod schema;
pub(crate) mod sealing;
