//! The state of pools, workers and destinations.

use axum::Json;
use serde::Deserialize;

use super::auth::{FleetReader, Reader};
use super::input::{self, Params, page};
use super::{Answer, Shared};
use crate::operations::destinations::{self, Destination, Query};
use crate::operations::status::{self, Activity, Fleet};

const DEFAULT_MINUTES: u8 = 10;

/// List the pools, with the live workers and the schedules
#[utoipa::path(get, path = "/v1/pools", responses((status = 200, body = Fleet)))]
pub(super) async fn list_pools(_: FleetReader, api: Shared) -> Answer<Fleet> {
    let fleet = api.read(async |db| status::fleet(db).await).await?;
    Ok(Json(fleet))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Period {
    #[param(minimum = 1, maximum = 60)]
    minutes: Option<u8>,
}

/// Get each pool's throughput, backlog and latency over the last minutes
#[utoipa::path(
    get,
    path = "/v1/pools/activity",
    params(Period),
    responses((status = 200, body = Activity))
)]
pub(super) async fn get_activity(
    _: FleetReader,
    api: Shared,
    Params(period): Params<Period>,
) -> Answer<Activity> {
    let minutes = period.minutes.unwrap_or(DEFAULT_MINUTES);
    let activity = api
        .read(async |db| status::activity(db, minutes).await)
        .await?;
    Ok(Json(activity))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Search {
    /// The last name of the page before.
    #[serde(default)]
    after: String,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    tenant_id: Option<String>,
    /// Only the destinations whose full names start with this, such as `webhook:acme`.
    #[serde(default)]
    prefix: String,
    /// Only the destinations that need attention.
    #[serde(default)]
    troubled: bool,
    /// Estimate no count, however large the queue is.
    #[serde(default)]
    exact: bool,
}

page!(Destinations {
    destinations: Destination
});

/// List destinations with their health and their backlog; of a tenant, only its own endpoints
#[utoipa::path(
    get,
    path = "/v1/destinations",
    params(Search),
    responses((status = 200, body = Destinations))
)]
pub(super) async fn list_destinations(
    token: Reader,
    api: Shared,
    Params(search): Params<Search>,
) -> Answer<Destinations> {
    let query = Query {
        limit: input::limit(search.limit)?,
        tenant: search.tenant_id,
        prefix: search.prefix,
        only_troubled: search.troubled,
        wants_exact: search.exact,
        after: search.after,
    };
    let page = api
        .read(async |db| destinations::list(db, token.scope(), query).await)
        .await?;
    Ok(Json(page.into()))
}
