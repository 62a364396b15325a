//! Pools, workers and destinations.

use std::collections::BTreeMap;

use axum::Json;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, FleetAdmin, FleetReader, Reader};
use super::input::{self, ByName, Nothing, Params, Segment, page};
use super::write::{Call, Changed, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::store::activity::{self, Point};
use crate::store::controls::{self, Subject};
use crate::store::status::{self, Counts, Slots, State, Worker};
use crate::store::{self, Connection, endpoints, gauges};
use crate::telemetry::gauges::PoolReading;

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Fleet {
    /// Their counts are exact up to 100,000, and estimated past that.
    pools: Vec<PoolReading>,
    workers: Vec<Worker>,
    schedules: Vec<Slots>,
}

/// List the pools, with the live workers and the schedules
#[utoipa::path(get, path = "/v1/pools", responses((status = 200, body = Fleet)))]
pub(super) async fn list_pools(_: FleetReader, api: Shared) -> Answer<Fleet> {
    let read = api.readers.run(async |db| {
        let names = status::pool_names(db).await?;
        let mut pools = gauges::of_pools(db, &names).await?;
        pools.sort_by_key(|pool| {
            names
                .iter()
                .position(|name| *name == pool.name)
                .unwrap_or(usize::MAX)
        });
        Ok(Fleet {
            pools,
            workers: status::workers(db).await?,
            schedules: status::schedules(db).await?,
        })
    });
    Ok(Json(read.await?))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Lately {
    #[param(minimum = 1, maximum = 60)]
    minutes: Option<u8>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Activity {
    now: DateTime<Utc>,
    /// Ten seconds in which a pool did nothing and had nothing due have no point.
    points: Vec<Point>,
}

/// Get each pool's throughput, backlog and latency over the last minutes
#[utoipa::path(get, path = "/v1/pools/activity", params(Lately), responses((status = 200, body = Activity)))]
pub(super) async fn get_activity(
    _: FleetReader,
    api: Shared,
    Params(lately): Params<Lately>,
) -> Answer<Activity> {
    let (now, points) = api
        .readers
        .run(async |db| activity::recent(db, lately.minutes.unwrap_or(10).into()).await)
        .await?;
    Ok(Json(Activity { now, points }))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Destination {
    destination: String,
    state: State,
    disabled_reason: Option<String>,
    /// Ordering keys whose head is dead or held.
    stuck_keys: i64,
    #[serde(flatten)]
    counts: Counts,
}

page!(Destinations {
    destinations: Destination
});

/// List destinations with their health and their backlog; of a tenant, only its own endpoints
#[utoipa::path(get, path = "/v1/destinations", params(ByName), responses((status = 200, body = Destinations)))]
pub(super) async fn list_destinations(
    token: Reader,
    api: Shared,
    Params(page): Params<ByName>,
) -> Answer<Destinations> {
    let (limit, tenant) = (input::limit(page.limit)?, token.tenant_for(page.tenant_id)?);
    let (names, backlogs) = api
        .readers
        .run(async |db| {
            Ok((
                known(db, tenant.as_deref()).await?,
                status::backlogs(db).await?,
            ))
        })
        .await?;
    let well = |destination| Destination {
        destination,
        state: State::Ok,
        disabled_reason: None,
        stuck_keys: 0,
        counts: Counts::default(),
    };
    let mut all: BTreeMap<String, Destination> = names
        .into_iter()
        .map(|subject| (subject.name.clone(), well(subject.name)))
        .collect();
    for backlog in backlogs {
        if tenant.is_some() && !all.contains_key(&backlog.destination) {
            continue;
        }
        let entry = all
            .entry(backlog.destination)
            .or_insert_with_key(|name| well(name.clone()));
        entry.counts.add(&backlog.counts);
        (entry.stuck_keys, entry.disabled_reason) = (
            entry.stuck_keys + backlog.stuck_keys,
            backlog.disabled_reason,
        );
        if entry.state == State::Ok {
            entry.state = backlog.state;
        }
    }
    let mut destinations = all
        .into_values()
        .filter(|row| row.destination > page.after)
        .collect();
    Ok(Json(Destinations {
        more: input::cut(&mut destinations, limit),
        destinations,
    }))
}

async fn known(db: &mut Connection, tenant: Option<&str>) -> store::Result<Vec<Subject>> {
    if tenant.is_none() {
        return Ok(controls::subjects(db, false)
            .await?
            .into_iter()
            .filter(|subject| !subject.is_pool)
            .collect());
    }
    let own = endpoints::list(db, None, tenant, "", i64::MAX)
        .await?
        .into_iter();
    Ok(own
        .map(|row| Subject {
            is_pool: false,
            name: format!("webhook:{}", row.name),
        })
        .collect())
}

/// Pause a pool, on every worker
#[utoipa::path(post, path = "/v1/pools/{name}/pause", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn pause_pool(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    set_paused(call, (&name, true), None, true).await
}

/// Resume a pool
#[utoipa::path(post, path = "/v1/pools/{name}/resume", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn resume_pool(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    set_paused(call, (&name, true), None, false).await
}

/// Pause a destination, named as `billing` or `webhook:billing`
#[utoipa::path(post, path = "/v1/destinations/{name}/pause", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn pause_destination(
    _: FleetAdmin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    set_paused(call, (&name, false), None, true).await
}

/// Resume a destination that is paused, disabled or on a break; a tenant's token cannot lift a pause
#[utoipa::path(post, path = "/v1/destinations/{name}/resume", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn resume_destination(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    set_paused(call, (&name, false), token.tenant.as_deref(), false).await
}

async fn set_paused(
    call: Call,
    (name, is_pool): (&str, bool),
    tenant: Option<&str>,
    is_paused: bool,
) -> Result<Reply, Problem> {
    let kind = if is_pool { "pool" } else { "destination" };
    call.commit(async |db| {
        let named = match tenant {
            Some(_) => known(db, tenant)
                .await?
                .into_iter()
                .filter(|own| own.name == name || own.short_name() == name)
                .collect(),
            None => controls::find(db, name, Some(is_pool)).await?.0,
        };
        let subject = match named.as_slice() {
            [subject] => subject,
            [] => return Err(Problem::not_found(&format!("such {kind}"))),
            [first, ..] => {
                return Err(Problem::invalid(format!(
                    "several have that name; write it in full, as {}",
                    first.name
                )));
            }
        };
        if tenant.is_some() && controls::is_paused(db, &subject.name).await? {
            return Err(Problem::forbidden("an operator has paused it"));
        }
        let changed = controls::set_paused(db, subject, is_paused).await?;
        Ok(Reply::ok(Changed { changed }).audit(
            if is_paused { "paused" } else { "resumed" },
            json!({kind: subject.name}),
        ))
    })
    .await
}
