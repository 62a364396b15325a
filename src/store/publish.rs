//! Appending to the ledger.

use serde_json::value::RawValue;
use uuid::Uuid;

use super::event_types::Versions;
use super::{Connection, Error, Id, Result};

/// Publishes a JSON array of events.
pub(crate) async fn publish_many(connection: &mut Connection, events: &str) -> Result<Vec<Id>> {
    Ok(
        sqlx::query_scalar("SELECT * FROM outboxd.publish_many($1::text::jsonb)")
            .bind(events)
            .fetch_all(connection)
            .await?,
    )
}

/// The same, for outboxd's own events, which the rules for applications do not bind.
pub(crate) async fn publish_own(connection: &mut Connection, events: &str) -> Result<Vec<Id>> {
    let events = serde_json::from_str::<&RawValue>(events)
        .map_err(|error| Error::Driver(error.to_string()))?;
    Ok(sqlx::query_scalar("SELECT * FROM outboxd.publish_own($1)")
        .bind(sqlx::types::Json(events))
        .fetch_all(connection)
        .await?)
}

/// Until the transaction ends, no statement waits long for a lock.
pub(crate) async fn wait_for_no_lock(connection: &mut Connection) -> Result<()> {
    sqlx::query("SELECT set_config('lock_timeout', '20ms', true), set_config('idle_in_transaction_session_timeout', '10s', true)")
        .execute(connection)
        .await?;
    Ok(())
}

/// Fails if `jsonb` cannot hold this JSON.
pub(crate) async fn check_json(connection: &mut Connection, json: &str) -> Result<()> {
    sqlx::query("SELECT jsonb_typeof($1::text::jsonb)")
        .bind(json)
        .execute(connection)
        .await?;
    Ok(())
}

/// The arguments of `publish`. JSON is text.
#[derive(Debug, Clone, Default, serde::Serialize)]
pub(crate) struct Arguments {
    pub(crate) event_type: String,
    pub(crate) aggregate_type: String,
    pub(crate) aggregate_id: String,
    #[serde(skip)]
    pub(crate) payload: String,
    pub(crate) tenant_id: Option<String>,
    pub(crate) uid: Option<String>,
    pub(crate) event_version: Option<i32>,
    pub(crate) tier: Option<String>,
    pub(crate) direction: Option<String>,
    pub(crate) actor_type: Option<String>,
    pub(crate) actor_id: Option<String>,
    pub(crate) actor_name: Option<String>,
    #[serde(skip)]
    pub(crate) actor_metadata: Option<String>,
    pub(crate) source: Option<String>,
    pub(crate) request_id: Option<String>,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) correlation_id: Option<String>,
    pub(crate) causation_id: Option<i64>,
    pub(crate) traceparent: Option<String>,
    #[serde(skip)]
    pub(crate) metadata: Option<String>,
    pub(crate) occurred_at: Option<chrono::DateTime<chrono::Utc>>,
    pub(crate) expected_seq: Option<i64>,
    pub(crate) start_task: Option<String>,
    pub(crate) start_flow: Option<String>,
}

impl Arguments {
    /// As an element for `publish_many`.
    pub(crate) fn to_json(&self) -> String {
        let [metadata, actor] =
            [&self.metadata, &self.actor_metadata].map(|json| json.as_deref().unwrap_or("null"));
        let rest = serde_json::json!(self).to_string();
        format!(
            r#"{{"payload":{},"metadata":{metadata},"actor_metadata":{actor},{}"#,
            self.payload,
            &rest[1..]
        )
    }
}

/// What the caller made of the event's schemas.
pub(crate) struct Checked {
    /// Of the type's declaration; `None` if it is taken to have none.
    pub(crate) revision: Option<Uuid>,
    pub(crate) fits: bool,
    pub(crate) event_version: Option<i32>,
}

#[derive(sqlx::FromRow)]
pub(crate) struct Answer {
    /// `None` unless the event fits, and was checked against the current revision.
    pub(crate) event_id: Option<i64>,
    pub(crate) revision: Option<Uuid>,
    /// If that is another revision.
    pub(crate) schemas: Option<Versions>,
}

/// The connection is an application's, and so is the error.
pub(crate) async fn publish(
    connection: &mut Connection,
    event: &Arguments,
    checked: Checked,
) -> sqlx::Result<Answer> {
    macro_rules! bind {
        ($($field:ident)*) => { sqlx::query_as(sql!("publish/publish"))$(.bind(&event.$field))* };
    }
    let query = bind! {
        event_type aggregate_type aggregate_id payload tenant_id uid tier direction actor_type actor_id actor_name
        actor_metadata source request_id idempotency_key correlation_id causation_id traceparent metadata occurred_at
        expected_seq start_task start_flow
    };
    query
        .bind(checked.event_version)
        .bind(checked.fits)
        .bind(checked.revision)
        .fetch_one(connection)
        .await
}

/// The type's revision, and its schemas unless that is the `known` one.
pub(crate) async fn declaration(
    connection: &mut Connection,
    event_type: &str,
    known: Option<Uuid>,
) -> sqlx::Result<Answer> {
    let event = Arguments {
        event_type: event_type.to_owned(),
        payload: "{}".to_owned(),
        ..Arguments::default()
    };
    publish(
        connection,
        &event,
        Checked {
            revision: known,
            fits: false,
            event_version: None,
        },
    )
    .await
}
