//! Consumers. Their cursors span all tenants.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{FleetAdmin, FleetReader};
use super::input::{self, ByName, More, Nothing, Params, Segment};
use super::write::{Changed, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::store::consumers::{self, Obstacle, Overview, Row};
use crate::store::{self, Id};

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Consumers {
    consumers: Vec<Row>,
    held_back_by: Vec<Obstacle>,
    #[serde(flatten)]
    more: More,
}

/// List consumers with their lag, and the transactions that hold them back
#[utoipa::path(get, path = "/v1/consumers", params(ByName), responses((status = 200, body = Consumers)))]
pub(super) async fn list_consumers(
    _: FleetReader,
    api: Shared,
    Params(page): Params<ByName>,
) -> Answer<Consumers> {
    let limit = input::limit(page.limit)?;
    let Overview {
        mut consumers,
        held_back_by,
    } = api
        .readers
        .run(async |db| consumers::overview(db).await)
        .await?;
    consumers.retain(|row| row.consumer > page.after && page.tenant_id.is_none());
    Ok(Json(Consumers {
        more: input::cut(&mut consumers, limit),
        consumers,
        held_back_by,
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

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Place {
    last_event_id: Id,
}

/// Move a consumer's cursor
#[utoipa::path(post, path = "/v1/consumers/{name}/reset", params(("name" = String, Path)), request_body = Reset, responses((status = 200, body = Place)))]
pub(super) async fn reset_consumer(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(reset, call): Write<Reset>,
) -> Result<Reply, Problem> {
    let after = match (reset.after_event_id, reset.latest) {
        (Some(_), true) => return Err(Problem::invalid("give after_event_id or latest, not both")),
        (after, latest) => (!latest).then_some(after.map_or(0, |id| id.0)),
    };
    call.commit(async |db| {
        let last_event_id = consumers::reset(db, &name, after).await.map_err(problem)?;
        Ok(Reply::ok(Place { last_event_id }).audit(
            "consumer_reset",
            json!({"consumer": name, "last_event_id": last_event_id}),
        ))
    })
    .await
}

/// Forget a consumer that no worker runs
#[utoipa::path(delete, path = "/v1/consumers/{name}", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn remove_consumer(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        consumers::remove(db, &name).await.map_err(problem)?;
        Ok(Reply::ok(Changed { changed: true })
            .audit("consumer_removed", json!({"consumer": name})))
    })
    .await
}

fn problem(error: store::Error) -> Problem {
    if error
        .to_string()
        .starts_with("invalid_argument: there is no consumer")
    {
        Problem::not_found("such consumer")
    } else {
        error.into()
    }
}
