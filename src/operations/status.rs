//! How much work waits, and why: by pool, with the workers and the schedules.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Result;
use crate::store::activity::{self, Point};
use crate::store::stalls::{self, Stall};
use crate::store::status::{self, Precision, Schedule, Status, Worker};
use crate::store::{Connection, gauges};
use crate::telemetry::gauges::PoolReading;

/// Everything. Unless `wants_exact`, a large queue gives estimates, and only the destinations that
/// matter most.
pub(crate) async fn read(db: &mut Connection, wants_exact: bool) -> Result<Status> {
    let precision = Precision::choose(db, wants_exact).await?;
    Ok(status::read(db, precision).await?)
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Fleet {
    /// Their counts are exact up to 100,000, and estimated past that.
    pools: Vec<PoolReading>,
    workers: Vec<Worker>,
    schedules: Vec<Schedule>,
    /// The parts of workers that keep failing, and the due work that does not move.
    stalls: Vec<Stall>,
}

/// The pools as the metrics see them. This stays cheap however long the queue is.
pub(crate) async fn fleet(db: &mut Connection) -> Result<Fleet> {
    let names = status::pool_names(db).await?;
    let mut pools = gauges::of_pools(db, &names).await?;
    pools.sort_by_key(|pool| {
        let position = names.iter().position(|name| *name == pool.name);
        position.unwrap_or(usize::MAX)
    });
    let workers = status::live_workers(db).await?;
    let schedules = status::schedules(db).await?;
    let stalls = stalls::list(db).await?;
    Ok(Fleet {
        pools,
        workers,
        schedules,
        stalls,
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
