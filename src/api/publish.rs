//! The routes that publish events.

use chrono::Datelike;
use outboxd_client::internal::{Argument, Arguments, SqlType};
use serde::{Deserialize, Serialize};
use utoipa::openapi::schema::{
    AdditionalProperties, KnownFormat, Object, OneOf, Schema, SchemaFormat, SchemaType, Type,
};
use utoipa::openapi::{Ref, RefOr};

use super::Problem;
use super::auth::Publisher;
use super::write::{Call, Reply, Write};
use crate::ledger::publish::{append, append_many};
use crate::store::Id;

const MAX_EVENTS: usize = 1000;

/// One event in a request. Its keys are the arguments of the SQL function `publish`.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct NewEvent(Arguments);

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEvents {
    #[schema(max_items = 1000)]
    events: Vec<NewEvent>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Published {
    pub(super) event_id: Id,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct PublishedMany {
    event_ids: Vec<Id>,
}

/// Publish an event
#[utoipa::path(
    post,
    path = "/v1/events",
    request_body = NewEvent,
    responses((status = 201, body = Published))
)]
pub(super) async fn publish_event(
    _: Publisher,
    Write(event, mut call): Write<NewEvent>,
) -> Result<Reply, Problem> {
    let event = event.into_arguments(&call).map_err(Problem::invalid)?;
    call.narrow_scope([
        event.tenant_id.clone(),
        event.actor_type.clone(),
        event.actor_id.clone(),
    ]);
    call.append(async |db| {
        let event_id = Id(append(db, event).await?);
        Ok(Reply::created(Published { event_id }))
    })
    .await
}

/// Publish several events, in order, all or none
#[utoipa::path(
    post,
    path = "/v1/events/batch",
    request_body = NewEvents,
    responses((status = 201, body = PublishedMany))
)]
pub(super) async fn publish_events(
    _: Publisher,
    Write(batch, call): Write<NewEvents>,
) -> Result<Reply, Problem> {
    if batch.events.len() > MAX_EVENTS {
        return Err(Problem::invalid("events: a batch has at most 1000"));
    }
    let mut events = Vec::with_capacity(batch.events.len());
    for (index, event) in batch.events.into_iter().enumerate() {
        let event = event
            .into_arguments(&call)
            .map_err(|cause| Problem::invalid(format!("events[{index}]: {cause}")))?;
        events.push(event);
    }
    call.append(async |db| {
        let event_ids = append_many(db, events).await?;
        Ok(Reply::created(PublishedMany { event_ids }))
    })
    .await
}

impl NewEvent {
    /// The arguments, with the defaults that come from the request's headers.
    fn into_arguments(self, call: &Call) -> Result<Arguments, &'static str> {
        let Self(mut event) = self;
        if let Some(time) = event.occurred_at
            && !(1..=9999).contains(&time.year())
        {
            return Err("occurred_at must be in the years 1 to 9999");
        }
        if event.request_id.is_none() {
            event.request_id = call.request_id.clone();
        }
        if event.traceparent.is_none() {
            event.traceparent = call.traceparent.clone();
        }
        Ok(event)
    }
}

impl utoipa::ToSchema for NewEvent {}

impl utoipa::PartialSchema for NewEvent {
    fn schema() -> RefOr<Schema> {
        let mut object = Object::builder()
            .description(Some("The arguments of the SQL function `publish`."))
            .additional_properties(Some(AdditionalProperties::FreeForm(false)));
        for argument in Arguments::ALL {
            object = object.property(argument.name, property(argument));
            if argument.is_required {
                object = object.required(argument.name);
            }
        }
        object.into()
    }
}

/// The OpenAPI schema of one argument.
fn property(argument: &Argument) -> RefOr<Schema> {
    let (json_type, format) = match argument.sql_type {
        SqlType::Text => (Type::String, None),
        SqlType::Integer => (Type::Integer, Some(KnownFormat::Int32)),
        SqlType::Timestamptz => (Type::String, Some(KnownFormat::DateTime)),
        SqlType::Jsonb => (Type::Object, None),
        SqlType::Bigint => {
            let id = Ref::from_schema_name("Id");
            let null = Object::with_type(Type::Null);
            return OneOf::builder().item(id).item(null).into();
        }
    };
    let schema_type = if argument.is_required {
        SchemaType::Type(json_type)
    } else {
        SchemaType::Array(vec![json_type, Type::Null])
    };
    let mut schema = Object::with_type(schema_type);
    schema.format = format.map(SchemaFormat::KnownFormat);
    schema.description = description(argument.name).map(str::to_owned);
    schema.example = example(argument.name).map(Into::into);
    Schema::Object(schema).into()
}

fn description(argument: &str) -> Option<&'static str> {
    match argument {
        "aggregate_id" => Some("A string or a number."),
        "request_id" => Some("By default, the header `X-Request-Id`."),
        "traceparent" => Some("By default, the header of that name."),
        _ => None,
    }
}

fn example(argument: &str) -> Option<&'static str> {
    match argument {
        "event_type" => Some("order.created"),
        "aggregate_type" => Some("order"),
        "aggregate_id" => Some("42"),
        _ => None,
    }
}
