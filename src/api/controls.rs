//! Pausing and resuming pools and destinations.

use serde_json::json;

use super::Problem;
use super::auth::{Admin, FleetAdmin};
use super::input::{Nothing, Segment};
use super::write::{Call, Changed, Reply, Write};
use crate::operations::Scope;
use crate::operations::controls::{self, Kind, Name, Switched};

/// Pause a pool, on every worker
#[utoipa::path(
    post,
    path = "/v1/pools/{name}/pause",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn pause_pool(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    pause(call, Kind::Pool, &name).await
}

/// Resume a pool
#[utoipa::path(
    post,
    path = "/v1/pools/{name}/resume",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn resume_pool(
    token: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    resume(call, token.scope(), Kind::Pool, &name).await
}

/// Pause a destination, named as `billing` or `webhook:billing`
#[utoipa::path(
    post,
    path = "/v1/destinations/{name}/pause",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn pause_destination(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    pause(call, Kind::Destination, &name).await
}

/// Resume a destination that is paused, disabled or on a break; a tenant's token cannot lift a pause
#[utoipa::path(
    post,
    path = "/v1/destinations/{name}/resume",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn resume_destination(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    resume(call, token.scope(), Kind::Destination, &name).await
}

async fn pause(call: Call, kind: Kind, text: &str) -> Result<Reply, Problem> {
    let kind = Some(kind);
    call.commit(async |db| {
        let paused = controls::pause(db, Name { kind, text }).await?;
        Ok(reply("paused", paused))
    })
    .await
}

async fn resume(call: Call, scope: Scope<'_>, kind: Kind, text: &str) -> Result<Reply, Problem> {
    let kind = Some(kind);
    call.commit(async |db| {
        let resumed = controls::resume(db, scope, Name { kind, text }).await?;
        Ok(reply("resumed", resumed))
    })
    .await
}

fn reply(action: &'static str, switched: Switched) -> Reply {
    let changed = switched.has_changed;
    let kind = switched.target.kind.name();
    Reply::ok(Changed { changed }).audit(action, json!({kind: switched.target.name}))
}
