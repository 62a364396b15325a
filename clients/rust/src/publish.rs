//! Publishing one event, and many.

use sqlx::PgConnection;

use crate::arguments::Arguments;
use crate::event::{NewEvent, into_arguments};
use crate::refusal::{Refusal, database_error};
use crate::statements::call_publish_many;
use crate::storage::{has_nul, stored_time};

/// A batch is sent as one `jsonb` value, which holds less than 256 MiB.
const MAX_BATCH_BYTES: usize = (256 << 20) - 1;

/// Appends an event and queues its dispatches in the caller's transaction, and returns its
/// `event_id`. On a connection with no open transaction, the event commits at once.
///
/// ```no_run
/// # use outboxd_client::{NewEvent, publish};
/// # async fn example(pool: sqlx::PgPool) -> sqlx::Result<()> {
/// let mut transaction = pool.begin().await?;
/// let event = NewEvent::new("order.created", "order", 42, serde_json::json!({"cents": 1200}));
/// let event_id = publish(&mut transaction, event.tenant_id("acme")).await?;
/// transaction.commit().await
/// # }
/// ```
///
/// # Errors
///
/// A refusal is a [`sqlx::Error::Database`] whose `code()` is the SQLSTATE of the SQL function. As
/// with any statement that fails, the transaction can then only be rolled back.
///
/// Two errors leave the transaction as it was. One is the refusal of a payload that the feature
/// `validation` finds not to fit its schema. The other is a [`sqlx::Error::Encode`], for a value
/// that does not serialize.
pub async fn publish(transaction: &mut PgConnection, event: NewEvent) -> sqlx::Result<i64> {
    append(transaction, into_arguments(event)?).await
}

/// Appends all of the events in order, or none, and returns an `event_id` for each. An event that
/// is a repeat gets the id of the first. An empty list sends nothing to the database.
///
/// Each event is checked and traced as by [`publish`]. One statement appends them all, and it locks
/// their aggregates in sorted order, so two such calls cannot deadlock on those.
///
/// ```no_run
/// # use outboxd_client::{NewEvent, publish_many};
/// # use serde_json::json;
/// # async fn example(pool: sqlx::PgPool) -> sqlx::Result<()> {
/// let events = (1..=3).map(|id| NewEvent::new("order.closed", "order", id, json!({})));
/// let mut transaction = pool.begin().await?;
/// let event_ids = publish_many(&mut transaction, events).await?;
/// transaction.commit().await
/// # }
/// ```
///
/// # Errors
///
/// The errors are those of [`publish`], and the message names the event, counting from 0:
/// `invalid_argument: events[3]: ...`. Only the refusal of a `start_task` or a `start_flow` does
/// not.
///
/// The number of events has no limit, but PostgreSQL takes less than 256 MiB of them as `jsonb`. If
/// their JSON text is already that long, they are refused with `payload_too_large`, and the
/// transaction is left as it was.
pub async fn publish_many(
    transaction: &mut PgConnection,
    events: impl IntoIterator<Item = NewEvent>,
) -> sqlx::Result<Vec<i64>> {
    let batch = prepare_batch(events)?;
    if batch.is_empty() {
        return Ok(Vec::new());
    }
    append_many(transaction, batch).await
}

/// As [`publish`], for arguments that inherit nothing.
pub async fn append(connection: &mut PgConnection, event: Arguments) -> sqlx::Result<i64> {
    #[cfg(feature = "validation")]
    let published = crate::validation::check_and_publish(connection, event);
    #[cfg(not(feature = "validation"))]
    let published = crate::statements::call_publish(connection, &event);
    published.await
}

/// As [`publish_many`], for arguments that inherit nothing.
pub async fn append_many(
    connection: &mut PgConnection,
    events: Vec<Arguments>,
) -> sqlx::Result<Vec<i64>> {
    #[cfg(feature = "validation")]
    let json = crate::validation::check_batch(connection, events).await?;
    #[cfg(not(feature = "validation"))]
    let json = crate::arguments::to_json_array(&events)?;
    check_size(json.len())?;
    call_publish_many(connection, &json).await
}

fn check_size(json_bytes: usize) -> sqlx::Result<()> {
    if json_bytes <= MAX_BATCH_BYTES {
        return Ok(());
    }
    Err(Refusal::PayloadTooLarge.because(format!(
        "these events are {json_bytes} bytes of JSON; one batch must be under 256 MiB"
    )))
}

fn prepare_batch(events: impl IntoIterator<Item = NewEvent>) -> sqlx::Result<Vec<Arguments>> {
    let mut batch = Vec::new();
    for (index, event) in events.into_iter().enumerate() {
        let mut event = into_arguments(event).map_err(|error| name_event(index, error))?;
        check_element(index, &event)?;
        // PostgreSQL would round a time that it reads from JSON, whereas `publish` cuts it.
        event.occurred_at = event.occurred_at.map(stored_time);
        batch.push(event);
    }
    Ok(batch)
}

/// Refuses an event for what `publish` refuses, but SQL's `publish_many` would accept or would
/// refuse without naming the event.
fn check_element(index: usize, event: &Arguments) -> sqlx::Result<()> {
    let documents = [
        ("metadata", &event.metadata),
        ("actor_metadata", &event.actor_metadata),
    ];
    for (name, json) in documents {
        // In an element of a batch, `null` would stand for an argument that is left out.
        if json.as_deref() == Some("null") {
            let cause = format!("events[{index}]: {name} must be a JSON object");
            return Err(Refusal::InvalidArgument.because(cause));
        }
    }
    let json = serde_json::to_string(event)
        .map_err(|error| name_event(index, sqlx::Error::Encode(error.into())))?;
    if has_nul(&json) {
        let message = format!("events[{index}]: PostgreSQL cannot store the character U+0000");
        return Err(database_error("22P05", message));
    }
    Ok(())
}

/// Adds the event's index to the error of a value that did not serialize.
fn name_event(index: usize, error: sqlx::Error) -> sqlx::Error {
    match error {
        sqlx::Error::Encode(cause) => {
            sqlx::Error::Encode(format!("events[{index}]: {cause}").into())
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_of_256_mib_is_refused_as_too_large() {
        check_size((256 << 20) - 1).unwrap();
        let error = check_size(256 << 20).unwrap_err();
        let sqlstate = error.as_database_error().unwrap().code();
        assert_eq!(sqlstate.as_deref(), Some("OB002"));
    }
}
