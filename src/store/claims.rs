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
    pub(crate) id: i64,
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

/// The first queued row of a lane: the rows of one pool, destination and tenant.
#[derive(sqlx::FromRow)]
pub(crate) struct LaneHead {
    pub(crate) destination: String,
    pub(crate) tenant: String,
    #[sqlx(flatten)]
    pub(crate) position: Position,
    /// By the database's clock, and counting any break that the destination asked for; negative once it is due.
    pub(crate) due_in_seconds: f64,
    /// Paused or disabled.
    pub(crate) is_stopped: bool,
    pub(crate) is_throttled: bool,
    /// Of the subscriptions.
    pub(crate) revision: i64,
}

/// Up to `max_lanes` heads, in order of destination and tenant, starting after the given pair.
pub(crate) async fn survey(
    connection: &mut Connection,
    pool: &PoolName,
    after: &(String, String),
    max_lanes: usize,
) -> Result<Vec<LaneHead>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.survey($1, $2, $3, $4)")
        .bind(pool.as_ref())
        .bind(&after.0)
        .bind(&after.1)
        .bind(max_lanes as i32);
    Ok(query.fetch_all(connection).await?)
}

/// What a claim wants of one lane.
pub(crate) struct LaneClaim {
    pub(crate) destination: Destination,
    pub(crate) tenant: String,
    pub(crate) from: Position,
    pub(crate) count: usize,
}

pub(crate) struct Claim<'a> {
    pub(crate) pool: &'a PoolName,
    pub(crate) worker: &'a str,
    pub(crate) lease: Duration,
    pub(crate) revision: i64,
    pub(crate) max_bytes: usize,
    pub(crate) max_row_bytes: Option<usize>,
    pub(crate) asks: &'a [LaneClaim],
}

pub(crate) struct Claimed {
    /// Which of the asks it answers.
    pub(crate) ask: usize,
    pub(crate) lease: Lease,
    pub(crate) position: Position,
    pub(crate) bytes: usize,
    pub(crate) is_last_attempt: bool,
    pub(crate) subscription_id: Option<i64>,
    pub(crate) is_ordered: bool,
    /// How long it had been due.
    pub(crate) due_seconds: f64,
    /// Of a flow's step.
    pub(crate) retry: Option<Box<RetryOverride>>,
    /// Or why its row cannot be understood.
    pub(crate) dispatch: std::result::Result<Box<Dispatch>, String>,
}

pub(crate) async fn claim(connection: &mut Connection, claim: &Claim<'_>) -> Result<Vec<Claimed>> {
    let (token, asks) = (fastrand::i64(..), claim.asks);
    let rows = sqlx::query(
        "SELECT * FROM outboxd.claim($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
    )
    .bind(claim.pool.as_ref())
    .bind(claim.worker)
    .bind(token)
    .bind(claim.lease.as_secs_f64())
    .bind(claim.revision)
    .bind(claim.max_bytes as i64)
    .bind(claim.max_row_bytes.map_or(i32::MAX, |bytes| bytes as i32))
    .bind(column(asks, |ask| ask.destination.as_ref()))
    .bind(column(asks, |ask| ask.tenant.as_str()))
    .bind(column(asks, |ask| ask.from.next_attempt_at))
    .bind(column(asks, |ask| ask.from.id))
    .bind(column(asks, |ask| ask.count as i32))
    .try_map(|row: PgRow| claimed(Columns::of(&row), token));
    // No row is used before the statement has ended: until then it may yet fail.
    Ok(rows.fetch(connection).try_collect().await?)
}

/// Of these leases of one claim, cancels those whose `payload.idempotency_key` another dispatch has, and gives their ids.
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

/// The place of a row near the end of a lane that has never been tried.
pub(crate) async fn newest_untried(
    connection: &mut Connection,
    pool: &PoolName,
    ask: &LaneClaim,
) -> Result<Option<Position>> {
    let query = sqlx::query_as(sql!("claims/newest_untried"))
        .persistent(false)
        .bind(pool.as_ref());
    Ok(query
        .bind(ask.destination.as_ref())
        .bind(&ask.tenant)
        .fetch_optional(connection)
        .await?)
}

/// The column `input`.
#[derive(serde::Deserialize)]
struct StepInput {
    /// The run's, in place of its event's.
    traceparent: Option<String>,
    /// Of a call; the first two are JSON text.
    body: Option<String>,
    variables: Option<String>,
    retry: Option<Box<RetryOverride>>,
    /// Of a dispatch that wakes its run. It becomes the data.
    signal: Option<outboxd_flow::Json>,
}

fn claimed(mut columns: Columns<'_>, token: i64) -> sqlx::Result<Claimed> {
    let (ask, id): (i32, i64) = (columns.take()?, columns.take()?);
    let position = Position {
        next_attempt_at: columns.take()?,
        id,
    };
    let (bytes, attempts, max_attempts): (i32, i32, i32) =
        (columns.take()?, columns.take()?, columns.take()?);
    let (subscription_id, is_ordered, due_seconds) =
        (columns.take()?, columns.take()?, columns.take()?);
    let mut retry = None;
    let mut dispatch = || -> sqlx::Result<Box<Dispatch>> {
        let (uid, target, progress) = (columns.take()?, columns.take()?, columns.take()?);
        let (run_id, key, input): (Option<i64>, Option<String>, Option<&str>) =
            (columns.take()?, columns.take()?, columns.take()?);
        let mut dispatch = Box::new(Dispatch::new(
            id,
            uid,
            attempts.unsigned_abs(),
            target,
            event(&mut columns)?,
        ));
        (dispatch.progress, dispatch.lease_token) = (progress, token);
        if let (Some(run_id), Some(key), Some(input)) = (run_id, key, input) {
            let input: StepInput =
                serde_json::from_str(input).map_err(|error| sqlx::Error::Decode(error.into()))?;
            (dispatch.event.traceparent, retry) = (input.traceparent, input.retry);
            if let Some(data) = input
                .body
                .or(input.signal.map(|signal| signal.get().to_owned()))
            {
                dispatch.set_data(data);
            }
            dispatch.step = Some(Box::new(Step {
                run_id,
                key,
                variables: input.variables,
            }));
        }
        Ok(dispatch)
    };
    let dispatch = dispatch();
    Ok(Claimed {
        ask: ask as usize,
        lease: Lease { id, token },
        position,
        bytes: bytes as usize,
        is_last_attempt: attempts >= max_attempts,
        subscription_id,
        is_ordered,
        due_seconds,
        retry,
        dispatch: dispatch.map_err(|error| match error {
            sqlx::Error::RowNotFound => "its event is not in outboxd.events".to_owned(),
            other => format!("its row cannot be read: {other}"),
        }),
    })
}

/// The parts of a subscription that a worker applies.
#[derive(sqlx::FromRow)]
pub(crate) struct Rules {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) map: Option<String>,
    pub(crate) retry: Option<String>,
    /// The target, if it is a mail.
    pub(crate) mail: Option<String>,
    pub(crate) dedupe: bool,
}

/// Of every subscription that has any, removed ones included.
pub(crate) async fn rules(connection: &mut Connection) -> Result<Vec<Rules>> {
    Ok(sqlx::query_as(sql!("claims/subscription_rules"))
        .fetch_all(connection)
        .await?)
}
