//! The statements of a run's turn. They run in the transaction that `begin` gives, which pins their plans.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use outboxd_contract::Event;
use outboxd_flow::{Call, Effect, Entry, Json, Record, State};
use serde_json::{Value, json};
use sqlx::postgres::PgRow;
use sqlx::{Connection as _, Postgres, Transaction};

use super::claims::Lease;
use super::columns::{self, Columns};
use super::{Connection, Error, Result, column};

/// Where a timer with no time stands in the queue.
const NEVER: &str = "9999-01-01T00:00:00Z";

/// Also gives the database's time. `patience` is the longest wait for a lock.
pub(crate) async fn begin<'a>(
    connection: &'a mut Connection,
    patience: &str,
) -> Result<(Transaction<'a, Postgres>, DateTime<Utc>)> {
    let mut transaction = connection.begin().await?;
    let (now,) = sqlx::query_as(sql!("transitions/begin"))
        .bind(patience)
        .fetch_one(&mut *transaction)
        .await?;
    Ok((transaction, now))
}

#[derive(sqlx::FromRow)]
pub(crate) struct Opened {
    /// The dispatch's.
    pub(crate) id: i64,
    pub(crate) run_id: i64,
    pub(crate) version: Option<i32>,
    pub(crate) traceparent: Option<String>,
    pub(crate) is_new: bool,
    pub(crate) is_busy: bool,
}

/// Leaves out the dispatches whose lease is lost.
pub(crate) async fn open(
    connection: &mut Connection,
    dispatches: &[(Lease, Option<&str>)],
) -> Result<Vec<Opened>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.open_turns($1, $2, $3)")
        .bind(column(dispatches, |row| row.0.id));
    Ok(query
        .bind(column(dispatches, |row| row.0.token))
        .bind(column(dispatches, |row| row.1))
        .fetch_all(connection)
        .await?)
}

#[derive(sqlx::FromRow)]
pub(crate) struct Identity {
    pub(crate) run_id: i64,
    pub(crate) event_id: i64,
    pub(crate) flow: String,
    pub(crate) version: i32,
    pub(crate) traceparent: Option<String>,
}

/// Locks up to `limit` runs, from an id on, and waits for any that is in a turn.
pub(crate) async fn lock(
    connection: &mut Connection,
    ids: std::ops::RangeInclusive<i64>,
    limit: i64,
) -> Result<Vec<Identity>> {
    Ok(sqlx::query_as(sql!("transitions/lock_runs"))
        .bind(ids.start())
        .bind(ids.end())
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

pub(crate) async fn event(connection: &mut Connection, id: i64) -> Result<Event> {
    let query = sqlx::query(sql!("events/read_batch"))
        .persistent(false)
        .bind(id - 1)
        .bind(id)
        .bind(None::<Vec<String>>)
        .bind(None::<String>);
    Ok(query
        .try_map(|row: PgRow| columns::event(&mut Columns::of(&row)))
        .fetch_one(connection)
        .await?)
}

/// Folds each run from its last checkpoint.
pub(crate) async fn states(
    connection: &mut Connection,
    run_ids: &[i64],
) -> Result<HashMap<i64, State>> {
    let mut histories: HashMap<i64, Vec<Entry>> = HashMap::new();
    let refusal = |run_id, cause| Error::Schema(format!("run {run_id}: {cause}"));
    let mut rows = sqlx::query_as(sql!("transitions/load_histories"))
        .bind(run_ids)
        .fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let (run_id, seq, kind, version, payload, at): (i64, _, String, _, String, _) = row;
        let record =
            Record::decode(&kind, version, &payload).map_err(|cause| refusal(run_id, cause))?;
        histories
            .entry(run_id)
            .or_default()
            .push(Entry { seq, at, record });
    }
    let fold = |(run_id, mut entries): (i64, Vec<Entry>)| {
        entries.sort_by_key(|entry| entry.seq);
        State::fold(entries)
            .map(|state| (run_id, state))
            .map_err(|cause| refusal(run_id, cause))
    };
    histories.into_iter().map(fold).collect()
}

/// For each of these steps that waits for an event that has come: that event, as the step's output.
pub(crate) async fn awaited(
    connection: &mut Connection,
    steps: &[(i64, &str)],
) -> Result<HashMap<(i64, String), (i64, Json)>> {
    if steps.is_empty() {
        return Ok(HashMap::new());
    }
    let query = sqlx::query_as(sql!("transitions/find_awaited"))
        .bind(column(steps, |step| step.0))
        .bind(column(steps, |step| step.1));
    let rows: Vec<(i64, String, i64, String)> = query.fetch_all(connection).await?;
    Ok(rows
        .into_iter()
        .map(|(run_id, step, event_id, json)| ((run_id, step), (event_id, Json::parse(json))))
        .collect())
}

/// What some turns have to write, as the rows of each statement.
#[derive(Default)]
pub(crate) struct Writes {
    records: Vec<Value>,
    summaries: Vec<Value>,
    withdrawals: Vec<Value>,
    dispatches: Vec<Value>,
    waits: Vec<Value>,
    /// Arguments of `publish`.
    pub(crate) events: Vec<Value>,
}

impl Writes {
    pub(crate) fn summarize(&mut self, run_id: i64, state: &State) {
        let (start, failure) = (&state.start, state.failure());
        self.summaries.push(json!({
            "run_id": run_id, "flow": start.flow, "status": state.status(), "version": start.version,
            "event_id": start.event_id, "tenant_id": start.tenant_id, "started_at": state.started_at,
            "updated_at": state.updated_at, "last_seq": state.seq, "current_steps": Vec::from_iter(state.current_steps()),
            "approvals": Some(state.approvals()).filter(|approvals| !approvals.is_empty()),
            "failed_step": failure.map(|failure| &failure.step), "error": failure.map(|failure| &failure.error),
        }));
    }

    pub(crate) fn append(&mut self, run_id: i64, Entry { seq, at, record }: &Entry) {
        let (kind, version, payload) = record.encode();
        self.records.push(
            json!({"run_id": run_id, "seq": seq, "kind": kind, "version": version, "payload": payload.get(), "at": at}),
        );
    }

    /// `bytes` is what the run takes in a worker's memory.
    pub(crate) fn effect(&mut self, run_id: i64, step: &str, effect: &Effect<'_>, bytes: usize) {
        let time = |until: &Option<DateTime<Utc>>| until.map_or(json!(NEVER), |until| json!(until));
        let (rows, mut row) = match effect {
            Effect::Withdraw => (&mut self.withdrawals, json!({})),
            Effect::Timer(until) => (
                &mut self.dispatches,
                json!({"type": "flow_run", "fields": r#""signal":{"due":null}"#, "due": time(until)}),
            ),
            Effect::Call(Call {
                dispatch_type,
                target,
                retry,
                body,
                variables,
            }) => {
                let input =
                    json!({"body": body.as_ref().map(Json::get), "variables": variables, "retry": retry}).to_string();
                let (fields, attempts) = (
                    &input[1..input.len() - 1],
                    retry.map(|retry| &retry["max_attempts"]),
                );
                (
                    &mut self.dispatches,
                    json!({"type": dispatch_type, "target": target, "fields": fields, "attempts": attempts}),
                )
            }
            Effect::Wait(wait) => {
                let (paths, until) = (json!(wait.paths).to_string(), time(&wait.until));
                let row = json!({"types": wait.event_types, "paths": paths, "matched": wait.values.get(), "taken": wait.taken, "until": until});
                (&mut self.waits, row)
            }
        };
        (row["run_id"], row["step"], row["bytes"]) = (json!(run_id), json!(step), json!(bytes));
        rows.push(row);
    }

    pub(crate) async fn write(self, connection: &mut Connection) -> Result<()> {
        for (sql, rows) in [
            (sql!("transitions/append_run_records"), self.records),
            (sql!("transitions/write_run_summaries"), self.summaries),
            (
                "SELECT count(outboxd.withdraw_step(run_id, step)) FROM jsonb_to_recordset($1) s (run_id bigint, step text)",
                self.withdrawals,
            ),
            (sql!("transitions/queue_steps"), self.dispatches),
            (sql!("transitions/begin_waits"), self.waits),
            ("SELECT * FROM outboxd.publish_own($1)", self.events),
        ] {
            if !rows.is_empty() {
                sqlx::query(sql)
                    .bind(Value::Array(rows))
                    .execute(&mut *connection)
                    .await?;
            }
        }
        Ok(())
    }
}

/// Ends the dispatches of these turns. A start is `sent`, with its run as the result. A signal leaves no trace.
pub(crate) async fn close(
    connection: &mut Connection,
    starts: &[(Lease, i64)],
    signals: &[i64],
) -> Result<()> {
    if !starts.is_empty() {
        let query = sqlx::query("SELECT outboxd.record_sent($1, $2, $3)")
            .bind(column(starts, |row| row.0.id))
            .bind(column(starts, |row| row.0.token));
        query
            .bind(column(starts, |row| {
                json!({"run_id": row.1.to_string()}).to_string()
            }))
            .execute(&mut *connection)
            .await?;
    }
    if !signals.is_empty() {
        sqlx::query(sql!("transitions/delete_signals"))
            .bind(signals)
            .execute(connection)
            .await?;
    }
    Ok(())
}
