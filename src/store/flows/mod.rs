//! Flows' definitions: their part of `apply`, and their versions for runs.

mod fields;

use std::collections::BTreeMap;

use outboxd_flow::definition::{Action, Flow};
use serde_json::json;

use super::changes::{Change, Fields, Options};
use super::{Connection, Error, Result};

const KIND: &str = "flow";

/// Reads one version of a flow, or without a `version` the one that new runs get. Returns `None` if
/// there is no such version.
pub(crate) async fn version(
    connection: &mut Connection,
    flow: &str,
    version: Option<i32>,
) -> Result<Option<Flow>> {
    let json: Option<String> = sqlx::query_scalar(sql!("flows/flow_version"))
        .bind(flow)
        .bind(version)
        .fetch_optional(connection)
        .await?;
    let Some(json) = json else {
        return Ok(None);
    };
    match serde_json::from_str(&json) {
        Ok(definition) => Ok(Some(definition)),
        Err(_) => Err(Error::Schema(format!(
            "this release cannot read the flow {flow}; a later one applied it"
        ))),
    }
}

/// The name of every flow that was ever applied, because a removed flow may still have runs.
pub(crate) async fn names(connection: &mut Connection) -> Result<Vec<String>> {
    let query = sqlx::query_scalar("SELECT flow FROM outboxd.flows ORDER BY flow");
    Ok(query.fetch_all(connection).await?)
}

/// Those of these names that a flow has, or once had.
pub(crate) async fn existing(connection: &mut Connection, names: &[&str]) -> Result<Vec<String>> {
    let query = sqlx::query_scalar("SELECT flow FROM outboxd.flows WHERE flow = ANY ($1)");
    Ok(query.bind(names).fetch_all(connection).await?)
}

/// Stores each flow that has changed as the version for new runs, and returns the difference.
pub(super) async fn apply(
    connection: &mut Connection,
    flows: &BTreeMap<String, Flow>,
    options: Options,
) -> Result<Vec<Change>> {
    let mut stored = stored(connection).await?;
    let mut changes = Vec::new();
    for (name, flow) in flows {
        let old = stored.remove(name);
        let Some(change) = Change::between(KIND, name, old.as_ref(), &fields::of(flow)) else {
            continue;
        };
        changes.push(change);
        if !options.dry_run {
            write(connection, name, flow).await?;
        }
    }
    for name in stored.into_keys() {
        if options.removes_leftovers() {
            sqlx::query("UPDATE outboxd.flows SET removed_at = now() WHERE flow = $1")
                .bind(&name)
                .execute(&mut *connection)
                .await?;
        }
        changes.push(Change::leftover(KIND, name, options));
    }
    Ok(changes)
}

/// The fields of each flow's current version. A flow that this release cannot read has none, so it
/// counts as changed.
async fn stored(connection: &mut Connection) -> Result<BTreeMap<String, Fields>> {
    let rows: Vec<(String, String)> = sqlx::query_as(
        "SELECT flow, definition
         FROM outboxd.flows JOIN outboxd.flow_versions USING (flow, version)
         WHERE removed_at IS NULL",
    )
    .fetch_all(connection)
    .await?;
    let mut stored = BTreeMap::new();
    for (name, json) in rows {
        let flow = serde_json::from_str::<Flow>(&json);
        stored.insert(name, flow.as_ref().map(fields::of).unwrap_or_default());
    }
    Ok(stored)
}

/// Stores the flow, and what its steps wait for, so that `publish` notes those events.
async fn write(connection: &mut Connection, name: &str, flow: &Flow) -> Result<()> {
    let mut event_types: Vec<&str> = Vec::new();
    let mut paths: Vec<String> = Vec::new();
    for step in flow.all_steps() {
        let Action::WaitFor(wait) = &step.action else {
            continue;
        };
        for event_type in &wait.event_types {
            event_types.push(event_type);
            paths.push(json!(wait.paths).to_string());
        }
    }
    sqlx::query(sql!("flows/apply_flow"))
        .bind(name)
        .bind(json!(flow).to_string())
        .bind(event_types)
        .bind(paths)
        .execute(connection)
        .await?;
    Ok(())
}
