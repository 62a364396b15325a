//! Publishing from Rust. The crate `outboxd-client` does the work, and this module adds the metric
//! of how long it took, because the meters belong to this crate.

use std::time::Instant;

use outboxd_client::NewEvent;
use outboxd_client::internal::{self as client, Arguments, Cause};
use outboxd_contract::Event;
use sqlx::PgConnection;

use crate::store::{self, Id};
use crate::telemetry::metrics;

/// Appends an event and queues its dispatches in the caller's transaction, and returns its
/// `event_id`. The event carries the trace context of the current span. On a connection with no
/// open transaction, it commits at once.
///
/// ```no_run
/// # use serde_json::json;
/// # async fn example(pool: sqlx::PgPool) -> sqlx::Result<()> {
/// let mut transaction = pool.begin().await?;
/// sqlx::query("INSERT INTO orders (id) VALUES (42)").execute(&mut *transaction).await?;
/// let event = outboxd::NewEvent::new("order.created", "order", 42, json!({"total_cents": 1200}));
/// outboxd::publish(&mut transaction, event.tenant_id("acme")).await?;
/// transaction.commit().await
/// # }
/// ```
///
/// # Errors
///
/// A refusal is a [`sqlx::Error::Database`] whose `code()` is the SQLSTATE of the SQL function.
///
/// Two errors leave the transaction as it was. One is the refusal of a payload that does not fit
/// its declared schema. The other is a [`sqlx::Error::Encode`], for a value that does not
/// serialize.
pub async fn publish(transaction: &mut PgConnection, event: NewEvent) -> sqlx::Result<i64> {
    append(transaction, client::into_arguments(event)?).await
}

/// Appends all of the events in order, or none, and returns an `event_id` for each. Each event is
/// checked and traced as by [`publish`].
///
/// # Errors
///
/// A refusal names the event, counting from 0. [`outboxd_client::publish_many`] has the details,
/// and the limit on a batch's size.
pub async fn publish_many(
    transaction: &mut PgConnection,
    events: impl IntoIterator<Item = NewEvent>,
) -> sqlx::Result<Vec<i64>> {
    let started = Instant::now();
    let event_ids = outboxd_client::publish_many(transaction, events).await?;
    if !event_ids.is_empty() {
        metrics::appended(started.elapsed());
    }
    Ok(event_ids)
}

/// As [`publish`], for arguments that inherit nothing from the current span or handler.
pub(crate) async fn append(transaction: &mut PgConnection, event: Arguments) -> sqlx::Result<i64> {
    let started = Instant::now();
    let event_id = client::append(transaction, event).await?;
    metrics::appended(started.elapsed());
    Ok(event_id)
}

/// As [`publish_many`], for arguments that inherit nothing from the current span or handler.
pub(crate) async fn append_many(
    connection: &mut PgConnection,
    events: Vec<Arguments>,
) -> store::Result<Vec<Id>> {
    let started = Instant::now();
    let event_ids = client::append_many(connection, events).await?;
    metrics::appended(started.elapsed());
    Ok(event_ids.into_iter().map(Id).collect())
}

/// Runs a handler of `event`, so that whatever it publishes has `event` as its cause. `traceparent`
/// is the trace context of the handler's own span.
pub(crate) fn caused_by<F: Future>(
    event: &Event,
    traceparent: Option<String>,
    handler: F,
) -> impl Future<Output = F::Output> + use<F> {
    let cause = Cause {
        event_id: event.event_id,
        correlation_id: event.correlation_id.clone(),
        traceparent,
    };
    client::with_cause(cause, handler)
}
