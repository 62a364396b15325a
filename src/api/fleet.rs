//! The state of pools, workers and destinations.

use axum::Json;
use serde::Deserialize;

use super::auth::{FleetReader, Reader};
use super::input::{self, ByName, Params, page};
use super::{Answer, Shared};
use crate::operations::status::{self, Activity, Destination, Fleet};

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

page!(Destinations {
    destinations: Destination
});

/// List destinations with their health and their backlog; of a tenant, only its own endpoints
#[utoipa::path(
    get,
    path = "/v1/destinations",
    params(ByName),
    responses((status = 200, body = Destinations))
)]
pub(super) async fn list_destinations(
    token: Reader,
    api: Shared,
    Params(query): Params<ByName>,
) -> Answer<Destinations> {
    let limit = input::limit(query.limit)?;
    let page = api
        .read(async |db| {
            status::destinations(db, token.scope(), query.tenant_id, &query.after, limit).await
        })
        .await?;
    Ok(Json(page.into()))
}
