//! How much work waits, and why.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::destinations::{self, Reason};
use super::stalls::{self, Stall};
use super::{Connection, Id, Result, schedules};

/// How many rows of each kind a bounded count reads for one destination, and for all together.
const MAX_ROWS_PER_DESTINATION: usize = 10_000;
const MAX_ROWS: usize = 200_000;

/// How much of the queue may be read to count it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precision {
    /// As much as it takes.
    Exact,
    /// A fixed amount. Counts that would take more are estimated.
    Bounded,
}

impl Precision {
    /// `Exact` if that is cheap, or if the user has asked for it.
    pub(crate) async fn choose(connection: &mut Connection, wants_exact: bool) -> Result<Self> {
        if wants_exact {
            return Ok(Self::Exact);
        }
        let is_small: bool = sqlx::query_scalar("SELECT outboxd.is_queue_small()")
            .fetch_one(connection)
            .await?;
        Ok(if is_small { Self::Exact } else { Self::Bounded })
    }
}

// Unfinished dispatches, counted by their state.
#[derive(Default, Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct Counts {
    pub(crate) due: i64,
    /// Delays and retries that are not yet due.
    pub(crate) scheduled: i64,
    /// Behind an earlier row of their ordering key.
    pub(crate) blocked: i64,
    pub(crate) in_flight: i64,
    pub(crate) dead: i64,
    pub(crate) held: i64,
    /// How long the oldest due row has been due.
    pub(crate) oldest_due_seconds: Option<f64>,
    /// The names of the counts that are estimates. It is left out if all are exact.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) estimated: Vec<String>,
}

impl Counts {
    pub(crate) fn add(&mut self, other: &Self) {
        self.due += other.due;
        self.scheduled += other.scheduled;
        self.blocked += other.blocked;
        self.in_flight += other.in_flight;
        self.dead += other.dead;
        self.held += other.held;
        self.oldest_due_seconds = match (self.oldest_due_seconds, other.oldest_due_seconds) {
            (Some(own), Some(others)) => Some(own.max(others)),
            (own, others) => own.or(others),
        };
        self.estimated.extend_from_slice(&other.estimated);
        self.estimated.sort();
        self.estimated.dedup();
    }

    /// Whether the count of this name is an estimate.
    pub(crate) fn estimates(&self, name: &str) -> bool {
        self.estimated.iter().any(|estimated| estimated == name)
    }
}

#[derive(Serialize, sqlx::FromRow)]
pub(crate) struct Pool {
    pub(crate) pool: String,
    /// How many live workers run this pool.
    pub(crate) workers: i64,
    pub(crate) paused: bool,
    #[serde(flatten)]
    #[sqlx(skip)]
    pub(crate) counts: Counts,
}

// What holds a destination's backlog up, if anything does.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, sqlx::Type, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[schema(as = DestinationState)]
pub(crate) enum State {
    Ok,
    Disabled,
    Paused,
    PoolPaused,
    /// Its pool has live workers, and none of them has a handler for it.
    Unknown,
    NoWorker,
    /// Its due rows do not move, although there is room for them.
    Stalled,
    BreakerOpen,
    /// It asked for a break, or is at its rate.
    Throttled,
    Recovering,
}

/// The unfinished rows of one destination in one pool.
#[derive(Serialize, sqlx::FromRow)]
pub(crate) struct Backlog {
    pub(crate) destination: String,
    /// `None` for a paused or disabled destination that has no rows.
    pub(crate) pool: Option<String>,
    pub(crate) state: State,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub(crate) counts: Counts,
    /// Ordering keys whose head is dead or held.
    pub(crate) stuck_keys: i64,
    /// The oldest of those heads, and its key.
    pub(crate) first_stuck_id: Option<Id>,
    pub(crate) first_stuck_key: Option<String>,
    pub(crate) disabled_reason: Option<String>,
    /// What is left of the wait that the destination asked for, as by `Retry-After`.
    pub(crate) throttled_seconds: Option<f64>,
}

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub(crate) struct Worker {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) pools: Vec<String>,
    pub(crate) started_at: DateTime<Utc>,
    pub(crate) seen_at: DateTime<Utc>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Schedule {
    pub(crate) event_type: String,
    /// A slot has come, and has no event yet.
    pub(crate) is_due: bool,
    pub(crate) next_slot: Option<DateTime<Utc>>,
}

#[derive(Serialize)]
pub(crate) struct Status {
    pub(crate) pools: Vec<Pool>,
    pub(crate) destinations: Vec<Backlog>,
    /// Only the workers that are alive.
    pub(crate) workers: Vec<Worker>,
    pub(crate) schedules: Vec<Schedule>,
    pub(crate) stalls: Vec<Stall>,
    /// Set if `destinations` has only those that matter most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) partial: Option<Partial>,
}

#[derive(Serialize)]
pub(crate) struct Partial {
    /// The reasons that too many destinations have for all to be listed.
    pub(crate) left_out: Vec<Reason>,
}

/// The rows of one pool, or some of them.
#[derive(sqlx::FromRow)]
struct PoolCounts {
    pool: String,
    #[sqlx(flatten)]
    counts: Counts,
}

pub(crate) async fn read(connection: &mut Connection, precision: Precision) -> Result<Status> {
    let (destinations, totals, partial) = match precision {
        Precision::Exact => {
            let backlogs = all_backlogs(connection).await?;
            let totals = add_up_by_pool(&backlogs);
            (backlogs, totals, None)
        }
        Precision::Bounded => {
            let notable = destinations::notable(connection).await?;
            let backlogs = backlogs_of(connection, &notable.names, precision).await?;
            let totals = estimate_pools(connection).await?;
            let left_out = notable.left_out;
            (backlogs, totals, Some(Partial { left_out }))
        }
    };
    let pools_with_work: Vec<&str> = totals.keys().map(String::as_str).collect();
    let mut pools = pools(connection, &pools_with_work).await?;
    for pool in &mut pools {
        if let Some(counts) = totals.get(&pool.pool) {
            pool.counts.add(counts);
        }
    }
    let schedules = schedules(connection).await?;
    let workers = live_workers(connection).await?;
    let stalls = stalls::list(connection).await?;
    Ok(Status {
        pools,
        destinations,
        workers,
        schedules,
        stalls,
        partial,
    })
}

fn add_up_by_pool(backlogs: &[Backlog]) -> HashMap<String, Counts> {
    let mut totals: HashMap<String, Counts> = HashMap::new();
    for backlog in backlogs {
        if let Some(pool) = &backlog.pool {
            totals.entry(pool.clone()).or_default().add(&backlog.counts);
        }
    }
    totals
}

async fn estimate_pools(connection: &mut Connection) -> Result<HashMap<String, Counts>> {
    let rows: Vec<PoolCounts> = sqlx::query_as("SELECT * FROM outboxd.estimate_pools()")
        .fetch_all(connection)
        .await?;
    Ok(rows.into_iter().map(|row| (row.pool, row.counts)).collect())
}

/// This reads the whole queue.
pub(crate) async fn all_backlogs(connection: &mut Connection) -> Result<Vec<Backlog>> {
    list_backlogs(connection, None, None).await
}

/// The backlogs of these destinations, each of which must be named only once.
pub(crate) async fn backlogs_of(
    connection: &mut Connection,
    names: &[String],
    precision: Precision,
) -> Result<Vec<Backlog>> {
    let share = MAX_ROWS / names.len().max(1);
    let max_rows = match precision {
        Precision::Exact => None,
        Precision::Bounded => Some(share.clamp(1, MAX_ROWS_PER_DESTINATION) as i64),
    };
    list_backlogs(connection, Some(names), max_rows).await
}

async fn list_backlogs(
    connection: &mut Connection,
    names: Option<&[String]>,
    max_rows: Option<i64>,
) -> Result<Vec<Backlog>> {
    let sql = r#"SELECT * FROM outboxd.list_backlogs($1, $2)
                 ORDER BY destination COLLATE "C", pool COLLATE "C""#;
    Ok(sqlx::query_as(sql)
        .bind(names)
        .bind(max_rows)
        .fetch_all(connection)
        .await?)
}

/// How many of a pool's rows a worker could claim now, up to 100,000. It is never an estimate.
pub(crate) async fn count_claimable(connection: &mut Connection, pool: &str) -> Result<i64> {
    let sql = "SELECT due FROM outboxd.count_due($1, 100000, 0, 2147483647)";
    let query = sqlx::query_scalar(sql).bind(pool);
    Ok(query.fetch_one(connection).await?)
}

/// Every pool that is defined or served, and those that `also` names. Their counts are zero.
async fn pools(connection: &mut Connection, also: &[&str]) -> Result<Vec<Pool>> {
    Ok(sqlx::query_as(sql!("status/list_pools"))
        .bind(also)
        .fetch_all(connection)
        .await?)
}

/// Every pool that is defined or served, the built-in ones first.
pub(crate) async fn pool_names(connection: &mut Connection) -> Result<Vec<String>> {
    let pools = pools(connection, &[]).await?;
    Ok(pools.into_iter().map(|pool| pool.pool).collect())
}

pub(crate) async fn live_workers(connection: &mut Connection) -> Result<Vec<Worker>> {
    let sql = "SELECT name, version, pools, started_at, seen_at
               FROM outboxd.workers
               WHERE alive_until > now()
               ORDER BY started_at, name";
    Ok(sqlx::query_as(sql).fetch_all(connection).await?)
}

/// Leaves out any schedule that this program cannot read or work out.
pub(crate) async fn schedules(connection: &mut Connection) -> Result<Vec<Schedule>> {
    let rows = schedules::list(connection).await?;
    Ok(rows.into_iter().filter_map(Schedule::of).collect())
}

impl Schedule {
    fn of(row: schedules::Row) -> Option<Self> {
        let schedule = row.schedule().ok()?;
        let slots = schedule.slots(row.since, row.last_slot, row.now).ok()?;
        Some(Self {
            event_type: row.event_type,
            is_due: !slots.due.is_empty(),
            next_slot: slots.next,
        })
    }
}
