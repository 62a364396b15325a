//! The arguments of the SQL function `outboxd.publish`, declared once.
//!
//! These all follow from [`Arguments`]: the statement that calls the function, its parameters, the
//! JSON for `publish_many`, the body of the HTTP API with its OpenAPI schema, and the options of
//! generated TypeScript and Python.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::Arguments as _;
use sqlx::error::BoxDynError;
use sqlx::postgres::PgArguments;

use crate::json::{json_text, optional_id, optional_json_text, string_or_number};

/// Declares the struct as it is written, and adds the two items that have to list its fields.
macro_rules! with_field_list {
    (
        $(#[$attribute:meta])*
        pub struct Arguments {
            $($(#[$field_attribute:meta])* pub $name:ident: $type:ty as $sql_type:ident,)*
        }
    ) => {
        $(#[$attribute])*
        pub struct Arguments {
            $(
                $(#[$field_attribute])*
                #[serde(skip_serializing_if = "Field::is_absent")]
                pub $name: $type,
            )*
        }

        impl Arguments {
            /// Every argument, in the order of the struct.
            pub const ALL: &[Argument] = &[$(Argument {
                name: stringify!($name),
                sql_type: SqlType::$sql_type,
                is_required: <$type as Field>::IS_REQUIRED,
            }),*];

            /// A parameter for each of [`Self::ALL`], in that order.
            pub(crate) fn parameters(&self) -> Result<PgArguments, BoxDynError> {
                let mut parameters = PgArguments::default();
                $(parameters.add(&self.$name)?;)*
                Ok(parameters)
            }
        }
    };
}

with_field_list! {
    /// One call's arguments. A `Jsonb` field holds JSON text, so that no digit of a number is lost.
    #[derive(Debug, Clone, Default, Serialize, Deserialize)]
    #[expect(missing_docs, reason = "each field is the SQL argument of the same name")]
    #[serde(deny_unknown_fields, expecting = "struct NewEvent")]
    pub struct Arguments {
        pub event_type: String as Text,
        pub aggregate_type: String as Text,
        #[serde(deserialize_with = "string_or_number")]
        pub aggregate_id: String as Text,
        #[serde(with = "json_text")]
        pub payload: String as Jsonb,
        pub tenant_id: Option<String> as Text,
        pub uid: Option<String> as Text,
        pub event_version: Option<i32> as Integer,
        pub tier: Option<String> as Text,
        pub direction: Option<String> as Text,
        pub actor_type: Option<String> as Text,
        pub actor_id: Option<String> as Text,
        pub actor_name: Option<String> as Text,
        #[serde(default, with = "optional_json_text")]
        pub actor_metadata: Option<String> as Jsonb,
        pub source: Option<String> as Text,
        pub request_id: Option<String> as Text,
        pub idempotency_key: Option<String> as Text,
        pub correlation_id: Option<String> as Text,
        #[serde(default, deserialize_with = "optional_id")]
        pub causation_id: Option<i64> as Bigint,
        pub traceparent: Option<String> as Text,
        #[serde(default, with = "optional_json_text")]
        pub metadata: Option<String> as Jsonb,
        pub occurred_at: Option<DateTime<Utc>> as Timestamptz,
        #[serde(default, deserialize_with = "optional_id")]
        pub expected_seq: Option<i64> as Bigint,
        pub start_task: Option<String> as Text,
        pub start_flow: Option<String> as Text,
    }
}

/// The declaration of one argument.
#[derive(Debug, Clone, Copy)]
pub struct Argument {
    /// Its name in SQL, in JSON and in Rust.
    pub name: &'static str,
    /// The type of the value that the SQL function is given.
    pub sql_type: SqlType,
    /// Whether a call must have it.
    pub is_required: bool,
}

/// The SQL type of an argument.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant is the type of the same name")]
pub enum SqlType {
    Text,
    Integer,
    Bigint,
    Timestamptz,
    Jsonb,
}

impl SqlType {
    /// As it is written in a cast.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Integer => "integer",
            Self::Bigint => "bigint",
            Self::Timestamptz => "timestamptz",
            Self::Jsonb => "jsonb",
        }
    }
}

/// The Rust type of an argument. An `Option` is an optional argument.
trait Field {
    const IS_REQUIRED: bool;

    /// An absent argument is left out of JSON, because `publish_many` spends time on every key.
    fn is_absent(&self) -> bool;
}

impl Field for String {
    const IS_REQUIRED: bool = true;

    fn is_absent(&self) -> bool {
        false
    }
}

impl<T> Field for Option<T> {
    const IS_REQUIRED: bool = false;

    fn is_absent(&self) -> bool {
        self.is_none()
    }
}

/// The events as the argument of `publish_many`.
pub fn to_json_array(events: &[Arguments]) -> sqlx::Result<String> {
    serde_json::to_string(events).map_err(|error| sqlx::Error::Encode(error.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUIRED: &str = r#""event_type":"a","aggregate_type":"b","aggregate_id":"1""#;

    #[test]
    fn json_keeps_every_digit_and_leaves_out_what_is_absent() {
        let json = format!(r#"{{{REQUIRED},"payload":{{"n":1.00000000000000000001}}}}"#);
        let event: Arguments = serde_json::from_str(&json).unwrap();
        assert_eq!(to_json_array(&[event]).unwrap(), format!("[{json}]"));
    }

    #[test]
    fn an_id_is_read_from_a_string_or_a_number() {
        let json = r#"{
            "event_type": "a", "aggregate_type": "b", "aggregate_id": 1.50, "payload": {},
            "causation_id": "9007199254740993", "expected_seq": 2, "metadata": null
        }"#;
        let event: Arguments = serde_json::from_str(json).unwrap();
        assert_eq!(event.aggregate_id, "1.50");
        assert_eq!(event.causation_id, Some(9_007_199_254_740_993));
        assert_eq!(event.expected_seq, Some(2));
        assert_eq!(event.metadata, None);
    }
}
