//! Leasing due rows.

use std::time::Duration;

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use outboxd_contract::{Dispatch, Step};

use super::columns::{Columns, event};
use super::schema::VERSION;
use super::{Connection, Result, column};
use crate::policy::names::PoolName;
use crate::policy::pool::{LaneClaim, Plan, Position, Route};
use crate::policy::retry::RetryOverride;

const UNREADABLE: &str = "its event or its target has text that cannot be converted to UTF-8";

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

/// The arguments of one claim.
pub(crate) struct Claim<'a, R> {
    pub(crate) pool: &'a PoolName,
    pub(crate) worker: &'a str,
    pub(crate) lease: Duration,
    pub(crate) plan: &'a Plan<R>,
    /// For each lane whose endpoint was made at run time, the sealed definition that the worker has.
    pub(crate) seals: Vec<Option<&'a [u8]>>,
}

/// What a claim says of a lane, besides giving its rows.
pub(crate) enum Remark {
    /// The pool or the destination is paused or disabled.
    Stopped,
    /// The destination has asked for a break, of which this much is left.
    Break { seconds: f64 },
    /// The first due row that the claim has left in the lane.
    Left(Position),
}

/// A row that a claim has leased.
pub(crate) struct Claimed {
    /// The index of the row's lane in the plan.
    pub(crate) lane_index: usize,
    pub(crate) lease: Lease,
    pub(crate) position: Position,
    pub(crate) bytes: usize,
    pub(crate) is_last_attempt: bool,
    /// One more expired lease would make it dead. A worker holds only one such row at a time.
    pub(crate) is_suspect: bool,
    pub(crate) subscription_id: Option<i64>,
    /// The digest of its subscription's rule, if that has one.
    pub(crate) rule_digest: Option<i64>,
    /// Its endpoint is no longer as the worker has it.
    pub(crate) is_endpoint_changed: bool,
    pub(crate) is_ordered: bool,
    /// How long the row had been due when it was claimed.
    pub(crate) due_seconds: f64,
    /// The retry settings of the flow's step that the row carries out, if it has any.
    pub(crate) retry: Option<Box<RetryOverride>>,
    /// The dispatch, or why its row cannot be understood.
    pub(crate) dispatch: std::result::Result<Box<Dispatch>, String>,
}

/// Leases due rows of many lanes in one statement, all under one new token. Returns them, and the
/// remarks with the index of the lane of each.
pub(crate) async fn claim<R: Route>(
    connection: &mut Connection,
    claim: &Claim<'_, R>,
) -> Result<(Vec<Claimed>, Vec<(usize, Remark)>)> {
    const STATEMENT: &str =
        "SELECT * FROM outboxd.claim_lanes($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)";
    let token = fastrand::i64(..);
    let lanes = &claim.plan.lanes;
    let query = sqlx::query(STATEMENT)
        .bind(claim.pool.as_ref())
        .bind(claim.worker)
        .bind(token)
        .bind(claim.lease.as_secs_f64())
        .bind(VERSION)
        .bind(claim.plan.max_bytes as i64)
        .bind(column(lanes, |lane| lane.route.destination().as_ref()))
        .bind(column(lanes, |lane| &*lane.tenant))
        .bind(column(lanes, |lane| lane.from.next_attempt_at))
        .bind(column(lanes, |lane| lane.from.id))
        .bind(column(lanes, |lane| lane.count as i32))
        .bind(column(lanes, |lane| {
            lane.max_row_bytes.map(|bytes| bytes as i32)
        }))
        .bind(&claim.seals);

    // No row is used before the statement has ended, because until then it may yet fail.
    let mut claimed = Vec::new();
    let mut remarks = Vec::new();
    let mut rows = query.fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let mut columns = Columns::of(&row);
        let lane_index: i32 = columns.take()?;
        let lane_index = lane_index as usize;
        let remark: Option<&str> = columns.take()?;
        let break_seconds: Option<f64> = columns.take()?;
        match remark {
            None => claimed.push(read_claimed(columns, lane_index, token)?),
            Some("unreadable") => claimed.push(Claimed {
                dispatch: Err(UNREADABLE.to_owned()),
                ..read_claimed(columns, lane_index, token)?
            }),
            Some(remark) => {
                remarks.push((lane_index, read_remark(remark, break_seconds, columns)?))
            }
        }
    }
    Ok((claimed, remarks))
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

/// For each lane, the place of a row near its end that has never been tried, if there is one.
pub(crate) async fn newest_untried<R: Route>(
    connection: &mut Connection,
    pool: &PoolName,
    lanes: &[&LaneClaim<R>],
) -> Result<Vec<Option<Position>>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.newest_untried($1, $2, $3)")
        .bind(pool.as_ref())
        .bind(column(lanes, |lane| lane.route.destination().as_ref()))
        .bind(column(lanes, |lane| &*lane.tenant));
    let rows: Vec<(i32, DateTime<Utc>, i64)> = query.fetch_all(connection).await?;
    let mut positions = vec![None; lanes.len()];
    for (lane_index, next_attempt_at, id) in rows {
        positions[lane_index as usize] = Some(Position {
            next_attempt_at,
            id,
        });
    }
    Ok(positions)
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

/// `columns` are what is left of the remark's row.
fn read_remark(
    remark: &str,
    seconds: Option<f64>,
    mut columns: Columns<'_>,
) -> sqlx::Result<Remark> {
    let remark = match remark {
        "break" => Remark::Break {
            seconds: seconds.unwrap_or_default(),
        },
        "left" => {
            let id = columns.take()?;
            let next_attempt_at = columns.take()?;
            Remark::Left(Position {
                next_attempt_at,
                id,
            })
        }
        _ => Remark::Stopped,
    };
    Ok(remark)
}

/// Reads a leased row of `outboxd.claim_lanes`. The order of the statements is the order of the
/// columns.
fn read_claimed(mut columns: Columns<'_>, lane_index: usize, token: i64) -> sqlx::Result<Claimed> {
    let id: i64 = columns.take()?;
    let next_attempt_at = columns.take()?;
    let bytes: i32 = columns.take()?;
    let attempts: i32 = columns.take()?;
    let max_attempts: i32 = columns.take()?;
    let is_suspect = columns.take()?;
    let subscription_id = columns.take()?;
    let rule_digest = columns.take()?;
    let is_endpoint_changed = columns.take()?;
    let is_ordered = columns.take()?;
    let due_seconds = columns.take()?;
    let lease = Lease { id, token };

    // A dispatch that cannot be read must not fail the claim of the others.
    let (dispatch, retry) = match read_dispatch(&mut columns, lease, attempts.unsigned_abs()) {
        Ok((dispatch, retry)) => (Ok(dispatch), retry),
        Err(error) => (Err(why_unreadable(&error)), None),
    };
    Ok(Claimed {
        lane_index,
        lease,
        position: Position {
            next_attempt_at,
            id,
        },
        bytes: bytes as usize,
        is_last_attempt: attempts >= max_attempts,
        is_suspect,
        subscription_id,
        rule_digest,
        is_endpoint_changed,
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
