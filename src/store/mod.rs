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
pub(crate) mod changes;
pub(crate) mod claims;
mod columns;
pub(crate) mod consumers;
pub(crate) mod controls;
pub(crate) mod definitions;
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
mod pool;
pub(crate) mod publish;
pub(crate) mod replays;
pub(crate) mod responses;
pub(crate) mod runs;
pub(crate) mod schedules;
pub(crate) mod schema;
mod session;
pub(crate) mod status;
pub(crate) mod subscriptions;
pub(crate) mod transitions;
pub(crate) mod upkeep;

pub(crate) use error::{Error, Result};
pub(crate) use link::Link;
pub(crate) use pool::Pool;
use serde::{Serialize, Serializer};
pub(crate) use session::{Session, connect, within};
pub(crate) use sqlx::PgConnection as Connection;

/// A 64-bit id. In JSON it is a string, as many readers round numbers past 2^53.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, sqlx::Type, utoipa::ToSchema,
)]
#[sqlx(transparent)]
#[schema(value_type = String, pattern = "^-?[0-9]+$")]
pub(crate) struct Id(pub(crate) i64);

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A client may also write it as a number.
impl<'de> serde::Deserialize<'de> for Id {
    fn deserialize<D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> std::result::Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let id = value.as_i64().or_else(|| value.as_str()?.parse().ok());
        id.map(Self)
            .ok_or_else(|| serde::de::Error::custom("expected a 64-bit id"))
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A JSON column, kept as the text that PostgreSQL printed.
#[derive(Serialize, sqlx::Type, utoipa::ToSchema)]
#[sqlx(transparent, no_pg_array)]
#[schema(value_type = Value)]
pub(crate) struct Json(sqlx::types::Json<Box<serde_json::value::RawValue>>);

impl Json {
    pub(crate) fn get(&self) -> &str {
        self.0.get()
    }
}

/// One field of every row, to bind as an array.
fn column<'a, R, T>(rows: &'a [R], field: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(field).collect()
}
