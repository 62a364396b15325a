//! Endpoints that are made at run time.

use std::time::Duration;

use axum::Json;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, Reader};
use super::dispatches::STRETCH;
use super::input::{self, ByName, Nothing, Params, Segment, page};
use super::write::{Changed, Reply, Write, no_key};
use super::{Answer, Api, Problem, Shared};
use crate::config::{Token, values};
use crate::policy::sealing;
use crate::store::endpoints::{self, Hidden, Row};
use crate::store::{Connection, dispatches};

/// The most earlier secrets that sign beside the current one.
const MAX_RETIRING: usize = 3;

/// The most endpoints, and the most subscriptions, that a tenant's token may make.
pub(super) const QUOTA: i64 = 50;

pub(super) fn within_quota(count: usize) -> Result<(), Problem> {
    let refusal = || {
        Problem::conflict(
            "quota_reached",
            format!("a tenant has at most {QUOTA} of these"),
        )
    };
    ((count as i64) < QUOTA).then_some(()).ok_or_else(refusal)
}

page!(Endpoints { endpoints: Row });

/// List the endpoints that were made through the API
#[utoipa::path(get, path = "/v1/endpoints", params(ByName), responses((status = 200, body = Endpoints)))]
pub(super) async fn list_endpoints(
    token: Reader,
    api: Shared,
    Params(page): Params<ByName>,
) -> Answer<Endpoints> {
    let (limit, tenant) = (input::limit(page.limit)?, token.tenant_for(page.tenant_id)?);
    let mut endpoints = api
        .readers
        .run(async |db| endpoints::list(db, None, tenant.as_deref(), &page.after, limit + 1).await)
        .await?;
    Ok(Json(Endpoints {
        more: input::cut(&mut endpoints, limit),
        endpoints,
    }))
}

/// Get an endpoint
#[utoipa::path(get, path = "/v1/endpoints/{name}", params(("name" = String, Path)), responses((status = 200, body = Row)))]
pub(super) async fn get_endpoint(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<Row> {
    api.readers
        .run(async |db| Ok(find(db, &token, &name).await))
        .await?
        .map(Json)
}

pub(super) async fn find(db: &mut Connection, token: &Token, name: &str) -> Result<Row, Problem> {
    endpoints::list(db, Some(name), token.tenant.as_deref(), "", 1)
        .await?
        .pop()
        .ok_or_else(|| Problem::not_found("such endpoint"))
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEndpoint {
    #[schema(pattern = "^[A-Za-z0-9_.-]{1,128}$")]
    name: String,
    /// It may hold a user name and password.
    url: String,
    /// Then it gets only that tenant's events. By default, the token's.
    #[serde(alias = "tenant")]
    tenant_id: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct EndpointWithSecret {
    #[serde(flatten)]
    endpoint: Row,
    /// It is shown only this once.
    secret: String,
}

/// Make an endpoint, with a secret of its own
#[utoipa::path(post, path = "/v1/endpoints", request_body = NewEndpoint, responses((status = 201, body = EndpointWithSecret)))]
pub(super) async fn create_endpoint(
    token: Admin,
    api: Shared,
    Write(new, call): Write<NewEndpoint>,
) -> Result<Reply, Problem> {
    let (name, origin) = (
        values::name(&new.name).map_err(Problem::of("name"))?,
        origin(&api, &new.url)?,
    );
    let tenant = token
        .tenant_for(new.tenant_id)?
        .as_deref()
        .map(values::label)
        .transpose()
        .map_err(Problem::of("tenant_id"))?;
    let hidden = Hidden {
        url: new.url,
        secret: new_secret(),
        retiring: Vec::new(),
    };
    let sealed = api
        .keys
        .as_ref()
        .and_then(|keys| hidden.seal(keys, &name, tenant.as_deref()))
        .ok_or_else(no_key)?;
    call.commit(async |db| {
        let revision = endpoints::revise(db).await?;
        if token.tenant.is_some() {
            within_quota(
                endpoints::list(db, None, token.tenant.as_deref(), "", QUOTA)
                    .await?
                    .len(),
            )?;
        }
        let added =
            endpoints::add(db, &name, tenant.as_deref(), &origin, &sealed, revision).await?;
        let endpoint = added.filter(|_| !api.endpoints.contains(&format!("webhook:{name}")));
        let endpoint = endpoint.ok_or_else(|| {
            Problem::conflict(
                "name_taken",
                "an endpoint has that name; names are shared by all tenants",
            )
        })?;
        let audit = json!(endpoint);
        Ok(Reply::created(EndpointWithSecret {
            endpoint,
            secret: hidden.secret,
        })
        .with_secret()
        .audit("endpoint_created", audit))
    })
    .await
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct EndpointChange {
    url: String,
}

/// Change an endpoint's URL, for its backlog too
#[utoipa::path(patch, path = "/v1/endpoints/{name}", params(("name" = String, Path)), request_body = EndpointChange, responses((status = 200, body = Row)))]
pub(super) async fn change_endpoint(
    token: Admin,
    api: Shared,
    Segment(name): Segment<String>,
    Write(change, call): Write<EndpointChange>,
) -> Result<Reply, Problem> {
    let origin = origin(&api, &change.url)?;
    call.commit(async |db| {
        let row = reseal(db, &api, &token, &name, |row, hidden| {
            (row.origin, hidden.url) = (origin, change.url)
        })
        .await?;
        Ok(Reply::ok(&row).audit("endpoint_changed", json!(row)))
    })
    .await
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rotation {
    /// How long the secrets before go on signing too, at most; 24h by default, and up to 30d.
    overlap: Option<String>,
}

/// Give an endpoint a new secret
#[utoipa::path(post, path = "/v1/endpoints/{name}/rotate", params(("name" = String, Path)), request_body = Rotation, responses((status = 200, body = EndpointWithSecret)))]
pub(super) async fn rotate_secret(
    token: Admin,
    api: Shared,
    Segment(name): Segment<String>,
    Write(rotation, call): Write<Rotation>,
) -> Result<Reply, Problem> {
    let overlap = values::duration(
        rotation.overlap.as_deref().unwrap_or("24h"),
        Duration::ZERO..=values::DAY * 30,
    );
    let (overlap, secret) = (overlap.map_err(Problem::of("overlap"))?, new_secret());
    let rotate = |row: &mut Row, hidden: &mut Hidden| {
        let latest = row.now + overlap;
        hidden.retiring.insert(
            0,
            (
                std::mem::replace(&mut hidden.secret, secret.clone()),
                latest,
            ),
        );
        hidden
            .retiring
            .iter_mut()
            .for_each(|(_, until)| *until = latest.min(*until));
        hidden.retiring.retain(|(_, until)| *until > row.now);
        hidden.retiring.truncate(MAX_RETIRING);
    };
    call.commit(async |db| {
        let (endpoint, audit) = (
            reseal(db, &api, &token, &name, rotate).await?,
            json!({"name": name, "overlap_seconds": overlap.as_secs()}),
        );
        Ok(Reply::ok(EndpointWithSecret {
            endpoint,
            secret: secret.clone(),
        })
        .with_secret()
        .audit("secret_rotated", audit))
    })
    .await
}

/// Remove an endpoint and its subscriptions, and cancel its backlog
#[utoipa::path(delete, path = "/v1/endpoints/{name}", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn remove_endpoint(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        let (revision, row) = (endpoints::revise(db).await?, find(db, &token, &name).await?);
        // Any that are left end dead, with the reason.
        let (destination, stretch) = (Some(format!("webhook:{name}")), Some((0, STRETCH)));
        let backlog = dispatches::Filter {
            destination,
            tenant: row.tenant_id.clone(),
            stretch,
            ..Default::default()
        };
        dispatches::act(db, dispatches::Action::Cancel, &backlog).await?;
        endpoints::update(
            db,
            &Row {
                sealed: None,
                revision,
                ..row
            },
        )
        .await?;
        Ok(Reply::ok(Changed { changed: true }).audit("endpoint_removed", json!({"name": name})))
    })
    .await
}

async fn reseal(
    db: &mut Connection,
    api: &Api,
    token: &Token,
    name: &str,
    change: impl FnOnce(&mut Row, &mut Hidden),
) -> Result<Row, Problem> {
    let (revision, mut row) = (endpoints::revise(db).await?, find(db, token, name).await?);
    let keys = api.keys.as_ref().ok_or_else(no_key)?;
    let mut hidden = row.open(keys).ok_or_else(no_key)?;
    change(&mut row, &mut hidden);
    (row.sealed, row.revision) = (
        Some(
            hidden
                .seal(keys, name, row.tenant_id.as_deref())
                .ok_or_else(no_key)?,
        ),
        revision,
    );
    endpoints::update(db, &row).await?;
    Ok(row)
}

/// A refusal never quotes the URL. A host name is judged each time that it is dialled.
fn origin(api: &Api, url: &str) -> Result<String, Problem> {
    if url.len() > 4096 {
        return Err(Problem::invalid("url: it is over 4096 bytes"));
    }
    let endpoint = outboxd_webhook::Endpoint::new(
        url,
        Vec::new(),
        outboxd_webhook::Format::Standard,
        Duration::ZERO,
    );
    let origin = endpoint.map_err(Problem::of("url"))?.origin();
    api.reach
        .check(&origin.parse().map_err(Problem::of("url"))?)
        .map_err(Problem::of("url"))?;
    Ok(origin)
}

fn new_secret() -> String {
    format!("whsec_{}", STANDARD.encode(sealing::random_key()))
}
