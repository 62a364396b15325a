//! The template variable `event`.

use std::sync::Arc;

use minijinja::Value;
use minijinja::value::{Enumerator, Object};
use outboxd_contract::Event;

/// An event's columns. A template reads few of them, so a plain column becomes a template value
/// only when it is read.
pub(crate) struct Columns {
    pub(crate) event: Event,
    /// The three JSON columns are converted in advance, because the spelling of all their numbers
    /// must be known before any number is printed.
    pub(crate) payload: Value,
    pub(crate) metadata: Value,
    pub(crate) actor_metadata: Value,
}

impl std::fmt::Debug for Columns {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("event")
    }
}

/// Makes `Columns` an object of the engine, given the names of the plain and of the JSON columns.
macro_rules! columns {
    (plain: $($plain:ident)*; json: $($json:ident)*) => {
        impl Object for Columns {
            fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
                match key.as_str()? {
                    $(stringify!($plain) => plain_value(&self.event.$plain),)*
                    $(stringify!($json) => Some(self.$json.clone()),)*
                    _ => None,
                }
            }

            fn enumerate(self: &Arc<Self>) -> Enumerator {
                let mut names = [$(stringify!($plain),)* $(stringify!($json),)*];
                names.sort_unstable();
                Enumerator::Values(names.map(Value::from).into())
            }
        }
    };
}

columns!(
    plain:
        event_id uid event_type event_version aggregate_type aggregate_id aggregate_seq tenant_id
        tier direction pool actor_type actor_id actor_name source request_id idempotency_key
        correlation_id causation_id traceparent occurred_at recorded_at;
    json:
        payload metadata actor_metadata
);

/// A plain column as it is in the event's JSON: a string, an integer or null.
fn plain_value(column: &impl serde::Serialize) -> Option<Value> {
    let value = match serde_json::to_value(column).ok()? {
        serde_json::Value::String(text) => Value::from(text),
        other => other.as_i64().map_or(Value::from(()), Value::from),
    };
    Some(value)
}

#[cfg(test)]
mod tests {
    use crate::Shape;

    #[test]
    fn it_has_every_column_as_the_event_has_it_in_json() {
        let mut event = outboxd_contract::Event::default();
        event.event_id = i64::MAX;
        event.source = Some("shop".into());
        event.metadata = r#"{"a": 1.50}"#.into();
        // With the `if` this is no plain path, so the engine reads the event.
        let shape = Shape::compile(r#""{{ event if true }}""#).unwrap();
        let json = shape.render(&event).unwrap();
        assert!(json.contains(r#""metadata":{"a":1.50}"#), "{json}");
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&json).unwrap(),
            serde_json::to_value(&event).unwrap()
        );
    }
}
