//! The variable `event`. A template reads few of its columns, so each plain one becomes a value only when it is read.

use std::sync::Arc;

use minijinja::Value;
use minijinja::value::{Enumerator, Object};
use outboxd_contract::Event;

pub(crate) struct Columns {
    pub(crate) event: Event,
    /// These three are read at once, as the digits of their numbers must be known before any is printed.
    pub(crate) payload: Value,
    pub(crate) metadata: Value,
    pub(crate) actor_metadata: Value,
}

impl std::fmt::Debug for Columns {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("event")
    }
}

macro_rules! columns {
    ($($plain:ident)*; $($json:ident)*) => {
        impl Object for Columns {
            fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
                match key.as_str()? {
                    $(stringify!($plain) => plain(&self.event.$plain),)*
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
    event_id uid event_type event_version aggregate_type aggregate_id aggregate_seq tenant_id tier direction pool
    actor_type actor_id actor_name source request_id idempotency_key correlation_id causation_id traceparent
    occurred_at recorded_at;
    payload metadata actor_metadata
);

fn plain(column: &impl serde::Serialize) -> Option<Value> {
    Some(match serde_json::to_value(column).ok()? {
        serde_json::Value::String(text) => Value::from(text),
        other => other.as_i64().map_or(Value::from(()), Value::from),
    })
}

#[cfg(test)]
mod tests {
    use crate::Shape;

    #[test]
    fn it_has_every_column_as_the_event_has_it_in_json() {
        let mut event = outboxd_contract::Event::default();
        (event.event_id, event.source, event.metadata) =
            (i64::MAX, Some("shop".into()), r#"{"a": 1.50}"#.into());
        let json = Shape::compile(r#""{{ event if true }}""#)
            .unwrap()
            .render(&event)
            .unwrap();
        assert!(json.contains(r#""metadata":{"a":1.50}"#), "{json}");
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&json).unwrap(),
            serde_json::to_value(&event).unwrap()
        );
    }
}
