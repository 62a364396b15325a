//! The builder of an event.

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::arguments::Arguments;

/// An event to [`publish`](crate::publish()). Each method sets the argument of that name of the SQL
/// function `outboxd.publish`.
///
/// ```
/// # use outboxd_client::NewEvent;
/// let event = NewEvent::new("order.paid", "order", 42, serde_json::json!({"cents": 1200}))
///     .tenant_id("acme")
///     .idempotency_key("payment-7");
/// ```
#[must_use]
pub struct NewEvent {
    arguments: Arguments,
    /// Why a value did not serialize. It is kept until the event is published, so that the methods
    /// can be chained.
    error: Option<serde_json::Error>,
}

/// Defines a method for each `name: Type`, which sets the optional argument of that name.
macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: impl Into<$type>) -> Self {
            self.arguments.$name = Some($name.into());
            self
        }
    )*};
}

impl NewEvent {
    /// An event with the required arguments. `payload` must serialize as a JSON object.
    pub fn new(
        event_type: impl Into<String>,
        aggregate_type: impl Into<String>,
        aggregate_id: impl ToString,
        payload: impl Serialize,
    ) -> Self {
        let arguments = Arguments {
            event_type: event_type.into(),
            aggregate_type: aggregate_type.into(),
            aggregate_id: aggregate_id.to_string(),
            ..Arguments::default()
        };
        let mut event = Self {
            arguments,
            error: None,
        };
        event.arguments.payload = event.json(payload).unwrap_or_default();
        event
    }

    setters! {
        /// Whose event it is. An event without a tenant is a system event.
        tenant_id: String,
        /// A UUID or a ULID of your own. Publishing it again adds nothing.
        uid: String,
        /// The version of the payload. The default is the newest declared version that fits, or 1.
        event_version: i32,
        /// `domain`, or `audit` for an event that is never dispatched.
        tier: String,
        /// `inbound`, `change` or `outbound`.
        direction: String,
        /// What kind of actor did it, such as `user`.
        actor_type: String,
        /// Who did it.
        actor_id: String,
        /// The actor's name, for people to read.
        actor_name: String,
        /// The system that the event comes from.
        source: String,
        /// The request that led to the event.
        request_id: String,
        /// Publishing with the same key again adds nothing.
        idempotency_key: String,
        /// Shared by events that belong together. Inside a task or a consumer, it is inherited.
        correlation_id: String,
        /// The `event_id` of the cause. In a task or a consumer, the default is the event in hand.
        causation_id: i64,
        /// A W3C trace context, in place of the current span's.
        traceparent: String,
        /// When it happened, if that is not now.
        occurred_at: DateTime<Utc>,
        /// Publishing fails unless this is the aggregate's last `aggregate_seq`: 0 for a new one.
        expected_seq: i64,
        /// A task to queue with the event, beside what its subscriptions queue.
        start_task: String,
        /// A flow to start with the event.
        start_flow: String,
    }

    /// A JSON object of your own.
    pub fn metadata(mut self, metadata: impl Serialize) -> Self {
        self.arguments.metadata = self.json(metadata);
        self
    }

    /// A JSON object about the actor.
    pub fn actor_metadata(mut self, actor_metadata: impl Serialize) -> Self {
        self.arguments.actor_metadata = self.json(actor_metadata);
        self
    }

    /// The value as JSON text. If it does not serialize, the error is kept.
    fn json(&mut self, value: impl Serialize) -> Option<String> {
        match serde_json::to_string(&value) {
            Ok(json) => Some(json),
            Err(error) => {
                self.error = Some(error);
                None
            }
        }
    }

    /// Fills in what the publisher left out: first from the current span, then from the handler.
    fn inherit(&mut self) {
        #[cfg(feature = "tracing")]
        if self.arguments.traceparent.is_none() {
            self.arguments.traceparent = crate::trace::current_traceparent();
        }
        #[cfg(feature = "causation")]
        crate::cause::inherit(&mut self.arguments);
    }
}

/// The event's arguments, with what it inherits from the current span and handler.
pub fn into_arguments(mut event: NewEvent) -> sqlx::Result<Arguments> {
    if let Some(error) = event.error {
        return Err(sqlx::Error::Encode(error.into()));
    }
    event.inherit();
    Ok(event.arguments)
}
