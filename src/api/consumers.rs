//! Consumers. Their cursors span all tenants.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{FleetAdmin, FleetReader};
use super::input::{self, ByName, More, Nothing, Params, Segment};
use super::write::{Changed, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::operations::consumers::{self, Position};
use crate::store::Id;
use crate::store::consumers::{OpenPublisher, Row};

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Consumers {
    consumers: Vec<Row>,
    held_back_by: Vec<OpenPublisher>,
    #[serde(flatten)]
    more: More,
}

/// List consumers with their lag, and the transactions that hold them back
#[utoipa::path(
    get,
    path = "/v1/consumers",
    params(ByName),
    responses((status = 200, body = Consumers))
)]
pub(super) async fn list_consumers(
    _: FleetReader,
    api: Shared,
    Params(query): Params<ByName>,
) -> Answer<Consumers> {
    let limit = input::limit(query.limit)?;
    let overview = api.read(async |db| consumers::overview(db).await).await?;

    let mut rows = overview.consumers;
    rows.retain(|row| row.consumer > query.after);
    if query.tenant_id.is_some() {
        // No consumer belongs to a tenant.
        rows.clear();
    }
    let more = input::cut(&mut rows, limit);
    Ok(Json(Consumers {
        consumers: rows,
        held_back_by: overview.held_back_by,
        more,
    }))
}

/// With neither, it starts again, which rebuilds a projection.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Reset {
    after_event_id: Option<Id>,
    #[serde(default)]
    latest: bool,
}

impl Reset {
    fn position(&self) -> Result<Position, Problem> {
        match self.after_event_id {
            Some(_) if self.latest => {
                Err(Problem::invalid("give after_event_id or latest, not both"))
            }
            Some(Id(event_id)) => Ok(Position::After(event_id)),
            None if self.latest => Ok(Position::Latest),
            None => Ok(Position::After(0)),
        }
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Place {
    last_event_id: Id,
}

/// Move a consumer's cursor
#[utoipa::path(
    post,
    path = "/v1/consumers/{name}/reset",
    params(("name" = String, Path)),
    request_body = Reset,
    responses((status = 200, body = Place))
)]
pub(super) async fn reset_consumer(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(reset, call): Write<Reset>,
) -> Result<Reply, Problem> {
    let position = reset.position()?;
    call.commit(async |db| {
        let last_event_id = consumers::reset(db, &name, position).await?;
        let details = json!({"consumer": name, "last_event_id": last_event_id});
        Ok(Reply::ok(Place { last_event_id }).audit("consumer_reset", details))
    })
    .await
}

/// Forget a consumer that no worker runs
#[utoipa::path(
    delete,
    path = "/v1/consumers/{name}",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn remove_consumer(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        consumers::remove(db, &name).await?;
        let details = json!({"consumer": name});
        Ok(Reply::ok(Changed { changed: true }).audit("consumer_removed", details))
    })
    .await
}
