//! Column types that are read from PostgreSQL and written as JSON.

use std::fmt;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A 64-bit id. In JSON it is a string, as many readers round numbers past 2^53.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, sqlx::Type, utoipa::ToSchema,
)]
#[sqlx(transparent)]
#[schema(value_type = String, pattern = "^-?[0-9]+$")]
pub(crate) struct Id(pub(crate) i64);

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A client may write an id as a string or as a number.
impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let id = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::Number(number) => number.as_i64(),
            serde_json::Value::String(text) => text.parse().ok(),
            _ => None,
        };
        id.map(Self)
            .ok_or_else(|| D::Error::custom("expected a 64-bit id"))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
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
