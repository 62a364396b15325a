//! How much work waits, and why: by pool and by destination, with the workers and the schedules.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Page, Result, Scope, controls};
use crate::store::activity::{self, Point};
use crate::store::controls::{Kind, Search};
use crate::store::status::{self, Backlog, Counts, Schedule, State, Status, Worker};
use crate::store::{self, Connection, gauges};
use crate::telemetry::gauges::PoolReading;

/// Everything, with exact counts. This reads the whole queue.
pub(crate) async fn read(db: &mut Connection) -> Result<Status> {
    Ok(status::read(db).await?)
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Fleet {
    /// Their counts are exact up to 100,000, and estimated past that.
    pools: Vec<PoolReading>,
    workers: Vec<Worker>,
    schedules: Vec<Schedule>,
}

/// The pools as the metrics see them. Unlike `read`, this stays cheap however long the queue is.
pub(crate) async fn fleet(db: &mut Connection) -> Result<Fleet> {
    let names = status::pool_names(db).await?;
    let mut pools = gauges::of_pools(db, &names).await?;
    pools.sort_by_key(|pool| {
        let position = names.iter().position(|name| *name == pool.name);
        position.unwrap_or(usize::MAX)
    });
    let workers = status::live_workers(db).await?;
    let schedules = status::schedules(db).await?;
    Ok(Fleet {
        pools,
        workers,
        schedules,
    })
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Activity {
    now: DateTime<Utc>,
    /// Ten seconds in which a pool did nothing and had nothing due have no point.
    points: Vec<Point>,
}

/// Each pool's throughput, backlog and latency over the last `minutes`.
pub(crate) async fn activity(db: &mut Connection, minutes: u8) -> Result<Activity> {
    let (now, points) = activity::recent(db, minutes.into()).await?;
    Ok(Activity { now, points })
}

// A destination, with its backlogs in all pools added up.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Destination {
    destination: String,
    state: State,
    disabled_reason: Option<String>,
    /// Ordering keys whose head is dead or held.
    stuck_keys: i64,
    #[serde(flatten)]
    counts: Counts,
}

impl Destination {
    fn idle(name: &str) -> Self {
        Self {
            destination: name.to_owned(),
            state: State::Ok,
            disabled_reason: None,
            stuck_keys: 0,
            counts: Counts::default(),
        }
    }

    /// Adds its backlog in one more pool. Of the pools' states, the first that is not `Ok` is kept.
    fn add(&mut self, backlog: Backlog) {
        self.counts.add(&backlog.counts);
        self.stuck_keys += backlog.stuck_keys;
        self.disabled_reason = backlog.disabled_reason;
        if self.state == State::Ok {
            self.state = backlog.state;
        }
    }
}

/// The destinations whose names come after `after`. With a tenant, only that tenant's endpoints.
pub(crate) async fn destinations(
    db: &mut Connection,
    scope: Scope<'_>,
    tenant: Option<String>,
    after: &str,
    limit: i64,
) -> Result<Page<Destination>> {
    let tenant = scope.tenant_filter(tenant)?;
    let defined = match &tenant {
        Some(tenant) => controls::endpoints_of(db, tenant).await?,
        None => store::controls::list(db, Search::Defined).await?,
    };
    let mut by_name = BTreeMap::new();
    for target in defined {
        if target.kind == Kind::Destination {
            let destination = Destination::idle(&target.name);
            by_name.insert(target.name, destination);
        }
    }

    for backlog in status::backlogs(db).await? {
        if tenant.is_some() && !by_name.contains_key(&backlog.destination) {
            continue;
        }
        // A destination that was removed is listed for as long as it has a backlog.
        by_name
            .entry(backlog.destination.clone())
            .or_insert_with_key(|name| Destination::idle(name))
            .add(backlog);
    }

    let rows = by_name
        .into_values()
        .filter(|row| row.destination.as_str() > after);
    Ok(Page::first(rows.collect(), limit))
}
