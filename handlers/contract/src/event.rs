//! A row of `outboxd.events`.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize, Serializer, ser::Error};
use serde_json::value::RawValue;
use uuid::Uuid;

/// A row of `outboxd.events`; the SQL reference describes each column.
///
/// The JSON columns are kept as text. Parsing them would round long numbers, and would fail on some
/// valid `jsonb`.
#[derive(Clone, Default, Serialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each field is the column of the same name")]
pub struct Event {
    pub event_id: i64,
    pub uid: Uuid,
    pub event_type: String,
    pub event_version: i32,
    pub aggregate_type: String,
    pub aggregate_id: String,
    pub aggregate_seq: i64,
    pub tenant_id: Option<String>,
    pub tier: String,
    pub direction: Option<String>,
    pub pool: Option<String>,
    pub actor_type: String,
    pub actor_id: String,
    pub actor_name: Option<String>,
    #[serde(serialize_with = "verbatim")]
    pub actor_metadata: String,
    pub source: Option<String>,
    pub request_id: String,
    pub idempotency_key: Option<String>,
    pub correlation_id: Option<String>,
    pub causation_id: Option<i64>,
    pub traceparent: Option<String>,
    #[serde(serialize_with = "verbatim")]
    pub payload: String,
    #[serde(serialize_with = "verbatim")]
    pub metadata: String,
    pub occurred_at: DateTime<Utc>,
    pub recorded_at: DateTime<Utc>,
}

impl Event {
    /// Parses the payload as a type of your own.
    pub fn payload_as<'a, T: Deserialize<'a>>(&'a self) -> serde_json::Result<T> {
        serde_json::from_str(&self.payload)
    }
}

/// Writes a JSON column as JSON, not as a string. An empty one, as in a default event, is `{}`.
fn verbatim<S: Serializer>(json: &str, serializer: S) -> Result<S::Ok, S::Error> {
    let json = if json.is_empty() { "{}" } else { json };
    let json: &RawValue = serde_json::from_str(json).map_err(S::Error::custom)?;
    json.serialize(serializer)
}
