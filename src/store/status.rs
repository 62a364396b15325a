//! How much work waits, and why.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Id, Result, schedules};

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
}

pub(crate) async fn read(connection: &mut Connection) -> Result<Status> {
    let destinations = backlogs(connection).await?;
    let pools_with_work: Vec<&str> = destinations
        .iter()
        .filter_map(|backlog| backlog.pool.as_deref())
        .collect();
    let mut pools = pools(connection, &pools_with_work).await?;
    for pool in &mut pools {
        for backlog in &destinations {
            if backlog.pool.as_ref() == Some(&pool.pool) {
                pool.counts.add(&backlog.counts);
            }
        }
    }
    let schedules = schedules(connection).await?;
    let workers = live_workers(connection).await?;
    Ok(Status {
        pools,
        destinations,
        workers,
        schedules,
    })
}

/// This reads the whole queue.
pub(crate) async fn backlogs(connection: &mut Connection) -> Result<Vec<Backlog>> {
    Ok(sqlx::query_as(sql!("status/list_backlogs"))
        .fetch_all(connection)
        .await?)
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
