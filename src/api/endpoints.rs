//! The routes of endpoints that are made at run time.

use axum::Json;
use serde_json::json;

use super::auth::{Admin, Reader};
use super::input::{self, ByName, Nothing, Params, Segment, page};
use super::write::{Changed, Reply, Write};
use super::{Answer, Api, Problem, Shared};
use crate::operations::endpoints::{
    self, Context, EndpointChange, EndpointWithSecret, NewEndpoint, Rotation,
};
use crate::store::endpoints::Row;

page!(Endpoints { endpoints: Row });

fn context(api: &Api) -> Context<'_> {
    Context {
        keys: api.keys.as_ref(),
        reach: &api.reach,
        configured: &api.endpoints,
    }
}

/// List the endpoints that were made through the API
#[utoipa::path(
    get,
    path = "/v1/endpoints",
    params(ByName),
    responses((status = 200, body = Endpoints))
)]
pub(super) async fn list_endpoints(
    token: Reader,
    api: Shared,
    Params(query): Params<ByName>,
) -> Answer<Endpoints> {
    let limit = input::limit(query.limit)?;
    let page = api
        .read(async |db| {
            endpoints::list(db, token.scope(), query.tenant_id, &query.after, limit).await
        })
        .await?;
    Ok(Json(page.into()))
}

/// Get an endpoint
#[utoipa::path(
    get,
    path = "/v1/endpoints/{name}",
    params(("name" = String, Path)),
    responses((status = 200, body = Row))
)]
pub(super) async fn get_endpoint(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<Row> {
    let row = api
        .read(async |db| endpoints::find(db, token.scope(), &name).await)
        .await?;
    Ok(Json(row))
}

/// Make an endpoint, with a secret of its own
#[utoipa::path(
    post,
    path = "/v1/endpoints",
    request_body = NewEndpoint,
    responses((status = 201, body = EndpointWithSecret))
)]
pub(super) async fn create_endpoint(
    token: Admin,
    api: Shared,
    Write(new, call): Write<NewEndpoint>,
) -> Result<Reply, Problem> {
    let new = new.check(context(&api), token.scope())?;
    call.commit(async |db| {
        let created = endpoints::create(db, context(&api), token.scope(), new).await?;
        let reply = Reply::created(&created).with_secret();
        Ok(reply.audit("endpoint_created", json!(created.endpoint)))
    })
    .await
}

/// Change an endpoint's URL, for its backlog too
#[utoipa::path(
    patch,
    path = "/v1/endpoints/{name}",
    params(("name" = String, Path)),
    request_body = EndpointChange,
    responses((status = 200, body = Row))
)]
pub(super) async fn change_endpoint(
    token: Admin,
    api: Shared,
    Segment(name): Segment<String>,
    Write(change, call): Write<EndpointChange>,
) -> Result<Reply, Problem> {
    let change = change.check(context(&api))?;
    call.commit(async |db| {
        let row = endpoints::change(db, context(&api), token.scope(), &name, change).await?;
        Ok(Reply::ok(&row).audit("endpoint_changed", json!(row)))
    })
    .await
}

/// Give an endpoint a new secret
#[utoipa::path(
    post,
    path = "/v1/endpoints/{name}/rotate",
    params(("name" = String, Path)),
    request_body = Rotation,
    responses((status = 200, body = EndpointWithSecret))
)]
pub(super) async fn rotate_secret(
    token: Admin,
    api: Shared,
    Segment(name): Segment<String>,
    Write(rotation, call): Write<Rotation>,
) -> Result<Reply, Problem> {
    let overlap = rotation.overlap()?;
    call.commit(async |db| {
        let rotated =
            endpoints::rotate_secret(db, context(&api), token.scope(), &name, overlap).await?;
        let audit = json!({"name": name, "overlap_seconds": overlap.as_secs()});
        let reply = Reply::ok(rotated).with_secret();
        Ok(reply.audit("secret_rotated", audit))
    })
    .await
}

/// Remove an endpoint and its subscriptions, and cancel its backlog
#[utoipa::path(
    delete,
    path = "/v1/endpoints/{name}",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn remove_endpoint(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        endpoints::remove(db, token.scope(), &name).await?;
        let reply = Reply::ok(Changed { changed: true });
        Ok(reply.audit("endpoint_removed", json!({"name": name})))
    })
    .await
}
