//! Column types that are read from PostgreSQL and written as JSON.

use serde::{Serialize, Serializer};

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
