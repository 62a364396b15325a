//! The statements of a run's transition. They run in the transaction that [`begin`] opens, which
//! pins their query plans.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use outboxd_contract::{Dispatch, Event};
use outboxd_cpu::ENCODE_BYTE;
use outboxd_flow::{Call, Effect, Entry, Json, Record, State, Wait};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use sqlx::postgres::PgRow;
use sqlx::{Connection as _, Postgres, Transaction};

use super::claims::Lease;
use super::columns::{self, Columns};
use super::{Connection, Error, Result, column};

/// The due time of a timer or a wait that has no deadline.
const NEVER: &str = "9999-01-01T00:00:00Z";
/// The cost of folding one record, apart from its size.
const RECORD_COST: usize = 1500;

/// Begins a transaction for transitions, and also returns the database's time. `lock_timeout` is
/// written as PostgreSQL's setting of that name is, such as `200ms`.
pub(crate) async fn begin<'a>(
    connection: &'a mut Connection,
    lock_timeout: &str,
) -> Result<(Transaction<'a, Postgres>, DateTime<Utc>)> {
    let mut transaction = connection.begin().await?;
    let now = sqlx::query_scalar(sql!("transitions/begin"))
        .bind(lock_timeout)
        .fetch_one(&mut *transaction)
        .await?;
    Ok((transaction, now))
}

/// The run of one `flow_run` dispatch, as [`open`] found it.
#[derive(sqlx::FromRow)]
pub(crate) struct Opened {
    #[sqlx(rename = "id")]
    pub(crate) dispatch_id: i64,
    pub(crate) run_id: i64,
    pub(crate) version: Option<i32>,
    pub(crate) traceparent: Option<String>,
    /// This dispatch has just created the run.
    pub(crate) is_new: bool,
    /// Another transaction holds the run's lock.
    pub(crate) is_busy: bool,
}

/// Locks each dispatch, and locks the run that it wakes or creates the run that it starts. A
/// dispatch whose lease is lost is left out.
pub(crate) async fn open(
    connection: &mut Connection,
    dispatches: &[Arc<Dispatch>],
) -> Result<Vec<Opened>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.open_turns($1, $2, $3)")
        .bind(column(dispatches, |dispatch| dispatch.id))
        .bind(column(dispatches, |dispatch| dispatch.lease_token))
        .bind(column(dispatches, |dispatch| {
            dispatch.traceparent.as_deref()
        }));
    Ok(query.fetch_all(connection).await?)
}

/// What never changes about a run.
#[derive(sqlx::FromRow)]
pub(crate) struct Identity {
    pub(crate) run_id: i64,
    pub(crate) event_id: i64,
    pub(crate) flow: String,
    pub(crate) version: i32,
    pub(crate) traceparent: Option<String>,
}

/// Locks the first `limit` runs among `ids`. It waits for any of them that is in a transition.
pub(crate) async fn lock(
    connection: &mut Connection,
    ids: RangeInclusive<i64>,
    limit: i64,
) -> Result<Vec<Identity>> {
    let query = sqlx::query_as(sql!("transitions/lock_runs"))
        .bind(ids.start())
        .bind(ids.end())
        .bind(limit);
    Ok(query.fetch_all(connection).await?)
}

/// Reads one event.
pub(crate) async fn event(connection: &mut Connection, id: i64) -> Result<Event> {
    let any_type = None::<Vec<String>>;
    let any_tenant = None::<String>;
    let query = sqlx::query(sql!("events/read_batch"))
        .persistent(false)
        .bind(id - 1)
        .bind(id)
        .bind(any_type)
        .bind(any_tenant)
        .try_map(|row: PgRow| columns::event(&mut Columns::of(&row)));
    Ok(query.fetch_one(connection).await?)
}

/// One record of a run's history, as it is stored.
#[derive(sqlx::FromRow)]
struct HistoryRow {
    run_id: i64,
    seq: i32,
    kind: String,
    schema_version: i32,
    payload: String,
    recorded_at: DateTime<Utc>,
}

/// A run's records from its last checkpoint on, not yet parsed.
pub(crate) struct History {
    run_id: i64,
    rows: Vec<HistoryRow>,
}

impl History {
    /// The cost of [`Self::fold`], and of a checkpoint of the state.
    pub(crate) fn cost(&self) -> usize {
        let cost_of = |row: &HistoryRow| RECORD_COST + row.payload.len() * ENCODE_BYTE;
        self.rows.iter().map(cost_of).sum()
    }

    /// The state that the records add up to.
    pub(crate) fn fold(&self) -> Result<State> {
        let mut entries = Vec::with_capacity(self.rows.len());
        for row in &self.rows {
            let record = Record::decode(&row.kind, row.schema_version, &row.payload)
                .map_err(|cause| unreadable(self.run_id, &cause))?;
            entries.push(Entry {
                seq: row.seq,
                at: row.recorded_at,
                record,
            });
        }
        entries.sort_by_key(|entry| entry.seq);
        State::fold(entries).map_err(|cause| unreadable(self.run_id, &cause))
    }
}

/// Reads the history of each run, and returns them by run id.
pub(crate) async fn histories(
    connection: &mut Connection,
    run_ids: &[i64],
) -> Result<HashMap<i64, History>> {
    let mut histories = HashMap::new();
    let mut rows = sqlx::query_as::<_, HistoryRow>(sql!("transitions/load_histories"))
        .bind(run_ids)
        .fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let history = histories.entry(row.run_id).or_insert(History {
            run_id: row.run_id,
            rows: Vec::new(),
        });
        history.rows.push(row);
    }
    Ok(histories)
}

fn unreadable(run_id: i64, cause: &str) -> Error {
    Error::Schema(format!("run {run_id}: {cause}"))
}

/// By run id and step, the event that the step waited for.
pub(crate) type AwaitedEvents = HashMap<(i64, String), AwaitedEvent>;

#[derive(Clone, sqlx::FromRow)]
pub(crate) struct AwaitedEvent {
    run_id: i64,
    step: String,
    pub(crate) event_id: i64,
    /// The step's output, as JSON text.
    pub(crate) output: String,
}

/// Finds the event that each step waits for, if it has come. `steps` are pairs of run id and step.
pub(crate) async fn awaited(
    connection: &mut Connection,
    steps: &[(i64, &str)],
) -> Result<AwaitedEvents> {
    if steps.is_empty() {
        return Ok(HashMap::new());
    }
    let rows: Vec<AwaitedEvent> = sqlx::query_as(sql!("transitions/find_awaited"))
        .bind(column(steps, |(run_id, _)| *run_id))
        .bind(column(steps, |(_, step)| *step))
        .fetch_all(connection)
        .await?;
    let mut awaited = HashMap::with_capacity(rows.len());
    for row in rows {
        awaited.insert((row.run_id, row.step.clone()), row);
    }
    Ok(awaited)
}

/// What a batch of transitions has to write. Each field holds the rows of one statement.
#[derive(Default)]
pub(crate) struct Writes {
    records: Rows,
    summaries: Rows,
    withdrawals: Rows,
    dispatches: Rows,
    waits: Rows,
    events: Rows,
}

/// Each row becomes JSON text when it is added, so that sending the rows only copies them.
#[derive(Default)]
struct Rows(Vec<Box<RawValue>>);

impl Rows {
    fn push(&mut self, row: Value) {
        let json = to_raw_value(&row).expect("any value can be written as JSON");
        self.0.push(json);
    }
}

impl Writes {
    /// Adds all that another transition has to write.
    pub(crate) fn extend(&mut self, other: Self) {
        self.records.0.extend(other.records.0);
        self.summaries.0.extend(other.summaries.0);
        self.withdrawals.0.extend(other.withdrawals.0);
        self.dispatches.0.extend(other.dispatches.0);
        self.waits.0.extend(other.waits.0);
        self.events.0.extend(other.events.0);
    }

    /// Adds the run's row of `run_summary`.
    pub(crate) fn summarize(&mut self, run_id: i64, state: &State) {
        let start = &state.start;
        let failure = state.failure();
        let approvals = Some(state.approvals()).filter(|approvals| !approvals.is_empty());
        self.summaries.push(json!({
            "run_id": run_id,
            "flow": start.flow,
            "status": state.status(),
            "version": start.version,
            "event_id": start.event_id,
            "tenant_id": start.tenant_id,
            "started_at": state.started_at,
            "updated_at": state.updated_at,
            "last_seq": state.seq,
            "current_steps": Vec::from_iter(state.current_steps()),
            "approvals": approvals,
            "failed_step": failure.map(|failure| &failure.step),
            "error": failure.map(|failure| &failure.error),
        }));
    }

    /// Adds a record to the run's history.
    pub(crate) fn append(&mut self, run_id: i64, entry: &Entry) {
        let stored = entry.record.to_stored();
        self.records.push(json!({
            "run_id": run_id,
            "seq": entry.seq,
            "kind": stored.kind,
            "version": stored.version,
            "payload": stored.payload.get(),
            "at": entry.at,
        }));
    }

    /// Adds an event, given as the arguments of `publish`.
    pub(crate) fn publish(&mut self, arguments: Value) {
        self.events.push(arguments);
    }

    /// Adds what a step calls for. `bytes` is how much of a worker's memory the run takes.
    pub(crate) fn effect(&mut self, run_id: i64, step: &str, effect: &Effect<'_>, bytes: usize) {
        let (rows, mut row) = match effect {
            Effect::Withdraw => (&mut self.withdrawals, json!({})),
            Effect::Timer(until) => (&mut self.dispatches, timer_row(*until)),
            Effect::Call(call) => (&mut self.dispatches, call_row(call)),
            Effect::Wait(wait) => (&mut self.waits, wait_row(wait)),
        };
        row["run_id"] = json!(run_id);
        row["step"] = json!(step);
        row["bytes"] = json!(bytes);
        rows.push(row);
    }

    /// Runs each statement that has rows.
    pub(crate) async fn write(self, connection: &mut Connection) -> Result<()> {
        let statements = [
            (sql!("transitions/append_run_records"), self.records),
            (sql!("transitions/write_run_summaries"), self.summaries),
            (sql!("transitions/withdraw_steps"), self.withdrawals),
            (sql!("transitions/queue_steps"), self.dispatches),
            (sql!("transitions/begin_waits"), self.waits),
            ("SELECT * FROM outboxd.publish_own($1)", self.events),
        ];
        for (statement, Rows(rows)) in statements {
            if !rows.is_empty() {
                sqlx::query(statement)
                    .bind(sqlx::types::Json(rows))
                    .execute(&mut *connection)
                    .await?;
            }
        }
        Ok(())
    }
}

/// A timer is a signal that is due later.
fn timer_row(until: Option<DateTime<Utc>>) -> Value {
    json!({
        "type": "flow_run",
        "fields": r#""signal":{"due":null}"#,
        "due": time_or_never(until),
    })
}

fn call_row(call: &Call<'_>) -> Value {
    let input = json!({
        "body": call.body.as_ref().map(Json::get),
        "variables": call.variables,
        "retry": call.retry,
    });
    let input = input.to_string();
    // `queue_step` takes the object's members without its braces.
    let fields = &input[1..input.len() - 1];
    json!({
        "type": call.dispatch_type,
        "target": call.target,
        "fields": fields,
        "attempts": call.retry.map(|retry| &retry["max_attempts"]),
    })
}

fn wait_row(wait: &Wait<'_>) -> Value {
    json!({
        "types": wait.event_types,
        "paths": json!(wait.paths).to_string(),
        "matched": wait.values.get(),
        "taken": wait.taken,
        "until": time_or_never(wait.until),
    })
}

fn time_or_never(time: Option<DateTime<Utc>>) -> Value {
    match time {
        Some(time) => json!(time),
        None => json!(NEVER),
    }
}

/// A dispatch that starts a flow, and the run that it led to.
pub(crate) struct Start {
    pub(crate) lease: Lease,
    pub(crate) run_id: i64,
}

/// Ends the dispatches that called for these transitions. A start becomes `sent`, with its run's id
/// as the result. A signal is deleted, and leaves nothing in the history of dispatches.
pub(crate) async fn close(
    connection: &mut Connection,
    starts: &[Start],
    signal_ids: &[i64],
) -> Result<()> {
    if !starts.is_empty() {
        let result = |start: &Start| json!({"run_id": start.run_id.to_string()}).to_string();
        sqlx::query("SELECT outboxd.record_sent($1, $2, $3)")
            .bind(column(starts, |start| start.lease.id))
            .bind(column(starts, |start| start.lease.token))
            .bind(column(starts, result))
            .execute(&mut *connection)
            .await?;
    }
    if !signal_ids.is_empty() {
        sqlx::query(sql!("transitions/delete_signals"))
            .bind(signal_ids)
            .execute(connection)
            .await?;
    }
    Ok(())
}
