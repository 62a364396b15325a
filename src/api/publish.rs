//! Publishing.

use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Problem;
use super::auth::Publisher;
use super::write::{Call, Reply, Write};
use crate::ledger::publish::{append, append_many};
use crate::store::Id;
use crate::store::publish::Arguments;

const MAX_EVENTS: usize = 1000;

/// The arguments of the SQL function `publish`.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEvent {
    #[schema(example = "order.created")]
    event_type: String,
    #[schema(example = "order")]
    aggregate_type: String,
    /// A string or a number.
    #[schema(value_type = String, example = "42")]
    aggregate_id: Box<RawValue>,
    #[schema(value_type = Object)]
    payload: Box<RawValue>,
    tenant_id: Option<String>,
    uid: Option<String>,
    event_version: Option<i32>,
    tier: Option<String>,
    direction: Option<String>,
    actor_type: Option<String>,
    actor_id: Option<String>,
    actor_name: Option<String>,
    #[schema(value_type = Option<Object>)]
    actor_metadata: Option<Box<RawValue>>,
    source: Option<String>,
    /// By default, the header `X-Request-Id`.
    request_id: Option<String>,
    idempotency_key: Option<String>,
    correlation_id: Option<String>,
    causation_id: Option<Id>,
    /// By default, the header of that name.
    traceparent: Option<String>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Box<RawValue>>,
    occurred_at: Option<DateTime<Utc>>,
    expected_seq: Option<Id>,
    start_task: Option<String>,
    start_flow: Option<String>,
}

impl NewEvent {
    fn arguments(self, call: &Call) -> Result<Arguments, &'static str> {
        let (id, text) = (self.aggregate_id.get(), |json: Box<RawValue>| {
            String::from(Box::<str>::from(json))
        });
        let number = id
            .starts_with(|c: char| c.is_ascii_digit() || c == '-')
            .then(|| id.to_owned());
        if self
            .occurred_at
            .is_some_and(|time| !(1..=9999).contains(&time.year()))
        {
            return Err("occurred_at must be in the years 1 to 9999");
        }
        Ok(Arguments {
            aggregate_id: number
                .or_else(|| serde_json::from_str(id).ok())
                .ok_or("aggregate_id must be a string or a number")?,
            event_type: self.event_type,
            aggregate_type: self.aggregate_type,
            payload: text(self.payload),
            tenant_id: self.tenant_id,
            uid: self.uid,
            event_version: self.event_version,
            tier: self.tier,
            direction: self.direction,
            actor_type: self.actor_type,
            actor_id: self.actor_id,
            actor_name: self.actor_name,
            actor_metadata: self.actor_metadata.map(text),
            source: self.source,
            request_id: self.request_id.or_else(|| call.request_id.clone()),
            idempotency_key: self.idempotency_key,
            correlation_id: self.correlation_id,
            causation_id: self.causation_id.map(|id| id.0),
            traceparent: self.traceparent.or_else(|| call.traceparent.clone()),
            metadata: self.metadata.map(text),
            occurred_at: self.occurred_at,
            expected_seq: self.expected_seq.map(|seq| seq.0),
            start_task: self.start_task,
            start_flow: self.start_flow,
        })
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Published {
    pub(super) event_id: Id,
}

/// Publish an event
#[utoipa::path(post, path = "/v1/events", request_body = NewEvent, responses((status = 201, body = Published)))]
pub(super) async fn publish_event(
    _: Publisher,
    Write(event, mut call): Write<NewEvent>,
) -> Result<Reply, Problem> {
    let event = event.arguments(&call).map_err(Problem::invalid)?;
    call.narrow_scope([&event.tenant_id, &event.actor_type, &event.actor_id].map(Clone::clone));
    call.append(async |db| {
        Ok(Reply::created(Published {
            event_id: Id(append(db, event).await?),
        }))
    })
    .await
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEvents {
    #[schema(max_items = 1000)]
    events: Vec<NewEvent>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct PublishedMany {
    event_ids: Vec<Id>,
}

/// Publish several events, in order, all or none
#[utoipa::path(post, path = "/v1/events/batch", request_body = NewEvents, responses((status = 201, body = PublishedMany)))]
pub(super) async fn publish_events(
    _: Publisher,
    Write(batch, call): Write<NewEvents>,
) -> Result<Reply, Problem> {
    if batch.events.len() > MAX_EVENTS {
        return Err(Problem::invalid("events: a batch has at most 1000"));
    }
    let arguments = |(index, event): (usize, NewEvent)| {
        event
            .arguments(&call)
            .map_err(Problem::of(&format!("events[{index}]")))
    };
    let events = batch
        .events
        .into_iter()
        .enumerate()
        .map(arguments)
        .collect::<Result<_, _>>()?;
    call.append(async |db| {
        Ok(Reply::created(PublishedMany {
            event_ids: append_many(db, events).await?,
        }))
    })
    .await
}
