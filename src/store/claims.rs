//! Finding due work and leasing it.

use std::time::Duration;

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use outboxd_contract::{Dispatch, Step};
use sqlx::postgres::PgRow;

use super::columns::{Columns, event};
use super::{Connection, Result, column};
use crate::policy::names::{Destination, PoolName};
use crate::policy::retry::RetryOverride;

/// The right to settle one dispatch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, sqlx::FromRow)]
pub(crate) struct Lease {
    /// The dispatch's id.
    pub(crate) id: i64,
    /// The random token of the claim that leased the dispatch.
    pub(crate) token: i64,
}

impl Lease {
    /// The lease under which `dispatch` is being attempted.
    pub(crate) fn of(dispatch: &Dispatch) -> Self {
        Self {
            id: dispatch.id,
            token: dispatch.lease_token,
        }
    }
}

/// Names a lane within a pool. The default sorts before every lane.
#[derive(Default)]
pub(crate) struct LaneKey {
    pub(crate) destination: String,
    pub(crate) tenant: String,
}

/// A place in a lane's order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, sqlx::FromRow)]
pub(crate) struct Position {
    pub(crate) next_attempt_at: DateTime<Utc>,
    pub(crate) id: i64,
}

/// The first queued row of a lane. A lane is the rows of one pool, destination and tenant.
#[derive(sqlx::FromRow)]
pub(crate) struct LaneFront {
    pub(crate) destination: String,
    pub(crate) tenant: String,
    #[sqlx(flatten)]
    pub(crate) position: Position,
    /// The time until the row is due, by the database's clock, or a negative number once it is due.
    /// It counts any break that the destination asked for.
    pub(crate) due_in_seconds: f64,
    /// The lane's work is paused or disabled.
    pub(crate) is_stopped: bool,
    pub(crate) is_throttled: bool,
    /// The current revision of the subscriptions.
    pub(crate) revision: i64,
}

/// Reads the first row of up to `max_lanes` lanes, in order of destination and tenant, starting
/// with the lane after `after`.
pub(crate) async fn survey(
    connection: &mut Connection,
    pool: &PoolName,
    after: &LaneKey,
    max_lanes: usize,
) -> Result<Vec<LaneFront>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.survey($1, $2, $3, $4)")
        .bind(pool.as_ref())
        .bind(&after.destination)
        .bind(&after.tenant)
        .bind(max_lanes as i32);
    Ok(query.fetch_all(connection).await?)
}

/// What a claim wants of one lane: up to `count` rows, starting at `from`.
pub(crate) struct LaneClaim {
    pub(crate) destination: Destination,
    pub(crate) tenant: String,
    pub(crate) from: Position,
    pub(crate) count: usize,
}

/// The arguments of one claim.
pub(crate) struct Claim<'a> {
    pub(crate) pool: &'a PoolName,
    pub(crate) worker: &'a str,
    pub(crate) lease: Duration,
    /// The revision of the subscriptions that the worker has read. If the database has another,
    /// the claim takes nothing.
    pub(crate) revision: i64,
    /// The claim stops after the row that brings it to this size.
    pub(crate) max_bytes: usize,
    /// The claim passes over larger rows.
    pub(crate) max_row_bytes: Option<usize>,
    pub(crate) lanes: &'a [LaneClaim],
}

/// A row that a claim has leased.
pub(crate) struct Claimed {
    /// The index of the row's lane in [`Claim::lanes`].
    pub(crate) lane_index: usize,
    pub(crate) lease: Lease,
    pub(crate) position: Position,
    pub(crate) bytes: usize,
    pub(crate) is_last_attempt: bool,
    pub(crate) subscription_id: Option<i64>,
    pub(crate) is_ordered: bool,
    /// How long the row had been due when it was claimed.
    pub(crate) due_seconds: f64,
    /// The retry settings of the flow's step that the row carries out, if it has any.
    pub(crate) retry: Option<Box<RetryOverride>>,
    /// The dispatch, or why its row cannot be understood.
    pub(crate) dispatch: std::result::Result<Box<Dispatch>, String>,
}

/// Leases due rows of many lanes in one statement, all under one new token.
pub(crate) async fn claim(connection: &mut Connection, claim: &Claim<'_>) -> Result<Vec<Claimed>> {
    const STATEMENT: &str =
        "SELECT * FROM outboxd.claim($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)";
    let token = fastrand::i64(..);
    let query = sqlx::query(STATEMENT)
        .bind(claim.pool.as_ref())
        .bind(claim.worker)
        .bind(token)
        .bind(claim.lease.as_secs_f64())
        .bind(claim.revision)
        .bind(claim.max_bytes as i64)
        .bind(claim.max_row_bytes.map_or(i32::MAX, |bytes| bytes as i32))
        .bind(column(claim.lanes, |lane| lane.destination.as_ref()))
        .bind(column(claim.lanes, |lane| lane.tenant.as_str()))
        .bind(column(claim.lanes, |lane| lane.from.next_attempt_at))
        .bind(column(claim.lanes, |lane| lane.from.id))
        .bind(column(claim.lanes, |lane| lane.count as i32))
        .try_map(|row: PgRow| read_claimed(Columns::of(&row), token));
    // No row is used before the statement has ended, because until then it may yet fail.
    Ok(query.fetch(connection).try_collect().await?)
}

/// Cancels each of these dispatches whose `payload.idempotency_key` another dispatch has, and
/// returns their ids. The leases must all come from one claim.
pub(crate) async fn drop_duplicates(
    connection: &mut Connection,
    leases: &[Lease],
) -> Result<Vec<i64>> {
    let Some(first) = leases.first() else {
        return Ok(Vec::new());
    };
    let query = sqlx::query_scalar("SELECT outboxd.drop_duplicates($1, $2)")
        .bind(column(leases, |lease| lease.id))
        .bind(first.token);
    Ok(query.fetch_one(connection).await?)
}

/// Finds a row that has never been tried, near the end of a lane.
pub(crate) async fn newest_untried(
    connection: &mut Connection,
    pool: &PoolName,
    lane: &LaneClaim,
) -> Result<Option<Position>> {
    let query = sqlx::query_as(sql!("claims/newest_untried"))
        .persistent(false)
        .bind(pool.as_ref())
        .bind(lane.destination.as_ref())
        .bind(&lane.tenant);
    Ok(query.fetch_optional(connection).await?)
}

/// The column `input`, which the dispatches of a flow's run have.
#[derive(serde::Deserialize)]
struct StepInput {
    /// The run's trace context, which replaces that of the run's event.
    traceparent: Option<String>,
    /// A step's call has these three. `body` and `variables` are JSON text.
    body: Option<String>,
    variables: Option<String>,
    retry: Option<Box<RetryOverride>>,
    /// A dispatch that wakes its run has a signal, which becomes the dispatch's data.
    signal: Option<outboxd_flow::Json>,
}

/// Reads one row of `outboxd.claim`. The order of the statements is the order of the columns.
fn read_claimed(mut columns: Columns<'_>, token: i64) -> sqlx::Result<Claimed> {
    let lane_index: i32 = columns.take()?;
    let id: i64 = columns.take()?;
    let next_attempt_at = columns.take()?;
    let bytes: i32 = columns.take()?;
    let attempts: i32 = columns.take()?;
    let max_attempts: i32 = columns.take()?;
    let subscription_id = columns.take()?;
    let is_ordered = columns.take()?;
    let due_seconds = columns.take()?;
    let lease = Lease { id, token };

    // A dispatch that cannot be read must not fail the claim of the others.
    let (dispatch, retry) = match read_dispatch(&mut columns, lease, attempts.unsigned_abs()) {
        Ok((dispatch, retry)) => (Ok(dispatch), retry),
        Err(error) => (Err(why_unreadable(&error)), None),
    };
    Ok(Claimed {
        lane_index: lane_index as usize,
        lease,
        position: Position {
            next_attempt_at,
            id,
        },
        bytes: bytes as usize,
        is_last_attempt: attempts >= max_attempts,
        subscription_id,
        is_ordered,
        due_seconds,
        retry,
        dispatch,
    })
}

/// Reads the rest of the row: the dispatch, and the retry settings of its step, if any.
fn read_dispatch(
    columns: &mut Columns<'_>,
    lease: Lease,
    attempt: u32,
) -> sqlx::Result<(Box<Dispatch>, Option<Box<RetryOverride>>)> {
    let uid = columns.take()?;
    let target = columns.take()?;
    let progress = columns.take()?;
    let run_id: Option<i64> = columns.take()?;
    let step_key: Option<String> = columns.take()?;
    let input: Option<&str> = columns.take()?;
    let event = event(columns)?;

    let mut dispatch = Box::new(Dispatch::new(lease.id, uid, attempt, target, event));
    dispatch.progress = progress;
    dispatch.lease_token = lease.token;
    let (Some(run_id), Some(key), Some(input)) = (run_id, step_key, input) else {
        return Ok((dispatch, None));
    };

    let input: StepInput =
        serde_json::from_str(input).map_err(|error| sqlx::Error::Decode(error.into()))?;
    dispatch.event.traceparent = input.traceparent;
    if let Some(body) = input.body {
        dispatch.set_data(body);
    } else if let Some(signal) = input.signal {
        dispatch.set_data(signal.get().to_owned());
    }
    dispatch.step = Some(Box::new(Step {
        run_id,
        key,
        variables: input.variables,
    }));
    Ok((dispatch, input.retry))
}

fn why_unreadable(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::RowNotFound => "its event is not in outboxd.events".to_owned(),
        other => format!("its row cannot be read: {other}"),
    }
}

/// The parts of a subscription that a worker applies.
#[derive(sqlx::FromRow)]
pub(crate) struct SubscriptionRule {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) map: Option<String>,
    pub(crate) retry: Option<String>,
    /// The subscription's target, if it sends a mail.
    pub(crate) mail: Option<String>,
    pub(crate) dedupe: bool,
}

/// Reads the rule of every subscription that has one, removed subscriptions included.
pub(crate) async fn rules(connection: &mut Connection) -> Result<Vec<SubscriptionRule>> {
    let query = sqlx::query_as(sql!("claims/subscription_rules"));
    Ok(query.fetch_all(connection).await?)
}
