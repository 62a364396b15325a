//! Publishing from Rust.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use chrono::{DateTime, Utc};
use outboxd_contract::Event;
use serde::Serialize;
use sqlx::PgConnection;
use uuid::Uuid;

use super::refusal::INVALID_PAYLOAD;
use crate::policy::schema::Schemas;
use crate::store;
use crate::store::publish::{self, Answer, Arguments, Checked};
use crate::telemetry::{attempt, metrics};

tokio::task_local! {
    static CAUSE: Cause;
}

/// What an event inherits from the one whose handler publishes it.
#[derive(Clone)]
struct Cause {
    event_id: i64,
    correlation_id: Option<String>,
    traceparent: Option<String>,
}

/// Runs a handler of `event`, whose own span is at `traceparent`.
pub(crate) fn caused_by<F: Future>(
    event: &Event,
    traceparent: Option<String>,
    handler: F,
) -> impl Future<Output = F::Output> + use<F> {
    CAUSE.scope(
        Cause {
            event_id: event.event_id,
            correlation_id: event.correlation_id.clone(),
            traceparent,
        },
        handler,
    )
}

/// By event type: the schemas last seen, and their revision. Each publish has the database confirm it.
static DECLARED: RwLock<BTreeMap<String, Declared>> = RwLock::new(BTreeMap::new());

type Declared = Arc<(Uuid, Schemas)>;

/// An event to [`publish`]. Each method sets the argument of that name of the SQL function `outboxd.publish`.
#[must_use]
pub struct NewEvent {
    arguments: Arguments,
    error: Option<serde_json::Error>,
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $kind:ty,)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: impl Into<$kind>) -> Self {
            self.arguments.$name = Some($name.into());
            self
        }
    )*};
}

impl NewEvent {
    /// `payload` must serialize as a JSON object.
    pub fn new(
        event_type: impl Into<String>,
        aggregate_type: impl Into<String>,
        aggregate_id: impl ToString,
        payload: impl Serialize,
    ) -> Self {
        let (event_type, aggregate_type, aggregate_id) = (
            event_type.into(),
            aggregate_type.into(),
            aggregate_id.to_string(),
        );
        let mut event = Self {
            arguments: Arguments {
                event_type,
                aggregate_type,
                aggregate_id,
                ..Arguments::default()
            },
            error: None,
        };
        event.arguments.payload = event.json(payload).unwrap_or_default();
        event
    }

    setters! {
        /// Whose event it is. Without one, it is the system's.
        tenant_id: String,
        /// A UUID or a ULID of your own. Publishing it again adds nothing.
        uid: String,
        /// The version of the payload's form. Without it: 1, or the newest declared version that fits.
        event_version: i32,
        /// `domain`, or `audit` for an event that is never dispatched.
        tier: String,
        /// `inbound`, `change` or `outbound`.
        direction: String,
        /// The kind of who did it.
        actor_type: String,
        /// Who did it.
        actor_id: String,
        /// The actor's name, for people to read.
        actor_name: String,
        /// The system that it comes from.
        source: String,
        /// The request that led to it.
        request_id: String,
        /// Publishing with the same key again adds nothing.
        idempotency_key: String,
        /// Shared by events that belong together. Inside a task or a consumer, it is inherited.
        correlation_id: String,
        /// The `event_id` that caused it. Inside a task or a consumer, it is the event in hand.
        causation_id: i64,
        /// A W3C trace context, in place of the current span's.
        traceparent: String,
        /// When it happened, if that is not now.
        occurred_at: DateTime<Utc>,
        /// Fails unless the aggregate's last `aggregate_seq` is this; 0 for a new aggregate.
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

    /// With what it inherits from the current span and handler.
    pub(super) fn into_arguments(self) -> sqlx::Result<Arguments> {
        let Self {
            mut arguments,
            error,
        } = self;
        error.map_or(Ok(()), |error| Err(sqlx::Error::Encode(error.into())))?;
        arguments.traceparent = arguments.traceparent.or_else(attempt::current_traceparent);
        if let Ok(cause) = CAUSE.try_with(Cause::clone) {
            arguments.causation_id.get_or_insert(cause.event_id);
            arguments.correlation_id = arguments.correlation_id.or(cause.correlation_id);
            arguments.traceparent = arguments.traceparent.or(cause.traceparent);
        }
        Ok(arguments)
    }

    fn json(&mut self, value: impl Serialize) -> Option<String> {
        serde_json::to_string(&value)
            .map_err(|error| self.error = Some(error))
            .ok()
    }
}

/// Appends an event and queues its dispatches in the caller's transaction, and returns its `event_id`.
/// The event carries the trace context of the current span. On a connection with no open transaction, it commits at once.
///
/// ```no_run
/// # async fn example(pool: sqlx::PgPool) -> sqlx::Result<()> {
/// let mut transaction = pool.begin().await?;
/// sqlx::query("INSERT INTO orders (id) VALUES (42)").execute(&mut *transaction).await?;
/// let event = outboxd::NewEvent::new("order.created", "order", 42, serde_json::json!({"total_cents": 1200}));
/// outboxd::publish(&mut transaction, event.tenant_id("acme")).await?;
/// transaction.commit().await
/// # }
/// ```
///
/// # Errors
///
/// A refusal is a [`sqlx::Error::Database`] whose `code()` is the SQLSTATE of the SQL function. A payload that does not
/// fit its declared schema is refused so too. That, and a value that does not serialize, which is a
/// [`sqlx::Error::Encode`], leave the transaction as it was.
pub async fn publish(transaction: &mut PgConnection, event: NewEvent) -> sqlx::Result<i64> {
    append(transaction, event.into_arguments()?).await
}

pub(crate) async fn append(transaction: &mut PgConnection, event: Arguments) -> sqlx::Result<i64> {
    let started = Instant::now();
    let mut known = recall(&event.event_type);
    loop {
        let (revision, asked) = (known.as_ref().map(|known| known.0), event.event_version);
        let version = known
            .as_ref()
            .map_or(Ok(None), |known| known.1.check(asked, &event.payload));
        let checked = Checked {
            revision,
            fits: version.is_ok(),
            event_version: version.clone().unwrap_or_default().or(asked),
        };
        let answer = publish::publish(transaction, &event, checked).await?;
        match (answer.event_id, version) {
            (Some(event_id), _) => {
                metrics::appended(started.elapsed());
                return Ok(event_id);
            }
            (None, Err(faults)) if answer.revision == revision => {
                return Err(INVALID_PAYLOAD.because(faults));
            }
            _ => {}
        }
        known = remember(&event.event_type, answer)?;
    }
}

/// All or none, through `publish_many`.
pub(crate) async fn append_many(
    connection: &mut PgConnection,
    mut events: Vec<Arguments>,
) -> store::Result<Vec<store::Id>> {
    let (started, mut declared) = (Instant::now(), BTreeMap::new());
    for (index, event) in events.iter_mut().enumerate() {
        if !declared.contains_key(&event.event_type) {
            let (known, name) = (recall(&event.event_type), &event.event_type);
            let revision = known.as_ref().map(|known| known.0);
            let answer = publish::declaration(connection, name, revision).await?;
            declared.insert(
                name.clone(),
                if answer.revision == revision {
                    known
                } else {
                    remember(name, answer)?
                },
            );
        }
        if let Some(known) = &declared[&event.event_type] {
            let refusal = |faults| INVALID_PAYLOAD.because(format!("events[{index}]: {faults}"));
            event.event_version = known
                .1
                .check(event.event_version, &event.payload)
                .map_err(refusal)?
                .or(event.event_version);
        }
    }
    let array = format!(
        "[{}]",
        events
            .iter()
            .map(Arguments::to_json)
            .collect::<Vec<_>>()
            .join(",")
    );
    publish::publish_many(connection, &array)
        .await
        .inspect(|_| metrics::appended(started.elapsed()))
}

fn recall(event_type: &str) -> Option<Declared> {
    DECLARED
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .get(event_type)
        .cloned()
}

fn remember(event_type: &str, answer: Answer) -> sqlx::Result<Option<Declared>> {
    let schemas = Schemas::new(
        event_type,
        answer.schemas.iter().flat_map(|versions| versions.iter()),
    );
    let schemas = schemas.map_err(|cause| sqlx::Error::Decode(cause.into()))?;
    let (known, mut all) = (
        answer
            .revision
            .map(|revision| Arc::new((revision, schemas))),
        DECLARED.write().unwrap_or_else(PoisonError::into_inner),
    );
    match &known {
        Some(known) => all.insert(event_type.to_owned(), Arc::clone(known)),
        None => all.remove(event_type),
    };
    Ok(known)
}
