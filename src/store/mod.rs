//! All SQL against the `outboxd` schema.
//!
//! A short statement stands in the function that runs it. A longer one is a file under `sql/`, in
//! the folder that is named after its module. The statements that run most often call functions of
//! the schema, which pin their query plans.

/// The text of `sql/MODULE/NAME.sql`.
macro_rules! sql {
    ($name:literal) => {
        include_str!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/src/store/sql/",
            $name,
            ".sql"
        ))
    };
}

pub(crate) mod access;
pub(crate) mod activity;
pub(crate) mod arrivals;
pub(crate) mod changes;
pub(crate) mod claims;
mod columns;
pub(crate) mod configurations;
pub(crate) mod consumers;
pub(crate) mod controls;
pub(crate) mod definitions;
pub(crate) mod destinations;
pub(crate) mod diagnosis;
pub(crate) mod dispatches;
pub(crate) mod endpoints;
mod error;
pub(crate) mod event_types;
pub(crate) mod events;
pub(crate) mod flows;
pub(crate) mod gauges;
pub(crate) mod hints;
pub(crate) mod limits;
mod link;
pub(crate) mod order;
pub(crate) mod outcomes;
pub(crate) mod overdue;
mod pool;
pub(crate) mod publish;
pub(crate) mod replays;
pub(crate) mod responses;
pub(crate) mod rules;
pub(crate) mod runs;
pub(crate) mod schedules;
pub(crate) mod schema;
mod session;
pub(crate) mod stalls;
pub(crate) mod status;
pub(crate) mod subscriptions;
pub(crate) mod transitions;
pub(crate) mod upkeep;
mod values;
pub(crate) mod workers;

use columns::column;
pub(crate) use error::{Error, Result};
pub(crate) use link::{Link, SharedFailures};
pub(crate) use pool::Pool;
pub(crate) use session::{Session, connect, within};
pub(crate) use sqlx::PgConnection as Connection;
pub(crate) use values::{Id, Json};
