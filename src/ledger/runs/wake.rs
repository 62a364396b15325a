//! The turns that `flow_run` dispatches call for, many in one transaction.

use std::collections::{BTreeMap, HashMap};

use outboxd_contract::Dispatch;
use outboxd_flow::definition::Flow;
use outboxd_flow::{Run, Signal};

use super::Subject;
use crate::store::claims::Lease;
use crate::store::transitions::{self, Opened, Writes};
use crate::store::{Connection, Error, Result, flows};

/// Past this many, definitions are read afresh.
const KEPT_VERSIONS: usize = 256;

/// By flow and version. A version never changes.
pub(crate) type Versions = HashMap<(String, i32), Flow>;

/// Each with its dispatch's id and its step.
type Signals<'a> = Vec<(i64, &'a str, Signal)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transition {
    /// Its dispatch is settled.
    Committed,
    /// Its run is in another's turn.
    Busy,
    LeaseLost,
}

/// Gives what became of each dispatch.
pub(crate) async fn make_transitions(
    connection: &mut Connection,
    dispatches: &[&Dispatch],
    versions: &mut Versions,
) -> Result<Vec<Transition>> {
    let lease = |dispatch: &Dispatch| Lease {
        id: dispatch.id,
        token: dispatch.lease_token,
    };
    // Every run of the pool waits meanwhile.
    let (mut db, now) = transitions::begin(connection, "200ms").await?;
    let leases: Vec<_> = dispatches
        .iter()
        .map(|dispatch| (lease(dispatch), dispatch.traceparent.as_deref()))
        .collect();
    let opened: HashMap<i64, Opened> = transitions::open(&mut db, &leases)
        .await?
        .into_iter()
        .map(|row| (row.id, row))
        .collect();

    let (mut starts, mut signals) = (Vec::new(), Vec::new());
    let mut by_run: BTreeMap<i64, (&Dispatch, &Opened, Signals<'_>)> = BTreeMap::new();
    for dispatch in dispatches {
        let Some(row) = opened.get(&dispatch.id).filter(|row| !row.is_busy) else {
            continue;
        };
        if let Some(step) = &dispatch.step {
            let signal =
                serde_json::from_str(dispatch.data()).map_err(|_| unreadable(row, "its signal"))?;
            by_run
                .entry(row.run_id)
                .or_insert((dispatch, row, Vec::new()))
                .2
                .push((dispatch.id, &step.key, signal));
            signals.push(dispatch.id);
        } else {
            starts.push((lease(dispatch), row.run_id));
            by_run.extend(
                row.is_new
                    .then_some((row.run_id, (*dispatch, row, Vec::new()))),
            );
        }
    }
    let old: Vec<i64> = by_run
        .iter()
        .filter(|(_, (_, row, _))| !row.is_new)
        .map(|(run_id, _)| *run_id)
        .collect();
    let mut states = transitions::states(&mut db, &old).await?;
    let timers = by_run.iter().flat_map(|(run_id, (.., signals))| {
        signals
            .iter()
            .filter(|(.., signal)| matches!(signal, Signal::Due(_)))
            .map(|(_, step, _)| (*run_id, *step))
    });
    let awaited = transitions::awaited(&mut db, &timers.collect::<Vec<_>>()).await?;

    let mut writes = Writes::default();
    for (run_id, (dispatch, row, mut signals)) in by_run {
        let version = row.version.unwrap_or_default();
        let flow = definition(&mut db, versions, dispatch, version).await?;
        let mut run = match states.remove(&run_id) {
            Some(state) => Run::resume(flow, &dispatch.event, run_id, state, now),
            None if row.is_new => Run::start(flow, version, &dispatch.event, run_id, now),
            None => return Err(unreadable(row, "its history")),
        };
        signals.sort_by_key(|(id, ..)| *id);
        for (_, step, mut signal) in signals {
            if let Signal::Due(event) = &mut signal {
                *event = awaited.get(&(run_id, step.to_owned())).cloned();
            }
            run.signal(step, signal);
        }
        Subject {
            run_id,
            event: &dispatch.event,
            traceparent: row.traceparent.as_deref(),
        }
        .finish(run, &mut writes);
    }
    transitions::close(&mut db, &starts, &signals).await?;
    writes.write(&mut db).await?;
    db.commit().await?;
    let turn = |row: &Opened| {
        if row.is_busy {
            Transition::Busy
        } else {
            Transition::Committed
        }
    };
    Ok(dispatches
        .iter()
        .map(|dispatch| opened.get(&dispatch.id).map_or(Transition::LeaseLost, turn))
        .collect())
}

async fn definition<'a>(
    db: &mut Connection,
    versions: &'a mut Versions,
    dispatch: &Dispatch,
    version: i32,
) -> Result<&'a Flow> {
    let target: serde_json::Value = serde_json::from_str(&dispatch.target).unwrap_or_default();
    let key = (
        target["flow"].as_str().unwrap_or_default().to_owned(),
        version,
    );
    if !versions.contains_key(&key) {
        let flow = flows::version(db, &key.0, Some(version)).await?;
        if versions.len() >= KEPT_VERSIONS {
            versions.clear();
        }
        versions.extend(flow.map(|flow| (key.clone(), flow)));
    }
    versions.get(&key).ok_or_else(|| {
        Error::Schema(format!(
            "version {version} of the flow {} is missing",
            key.0
        ))
    })
}

fn unreadable(row: &Opened, what: &str) -> Error {
    Error::Schema(format!("run {}: {what} cannot be read", row.run_id))
}
