//! Flows' definitions: their part of `apply`, and their versions for runs.

use std::collections::BTreeMap;
use std::time::Duration;

use outboxd_flow::definition::{Action, Flow, Step, Template, Timeout};
use serde_json::json;

use super::changes::{self, Change, Fields, Options};
use super::{Connection, Error, Result};

const KIND: &str = "flow";

/// `None` if there is no such version. Without one, it is that of new runs.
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
    let refusal = |_| {
        Error::Schema(format!(
            "this release cannot read the flow {flow}; a later one applied it"
        ))
    };
    json.map(|json| serde_json::from_str(&json).map_err(refusal))
        .transpose()
}

/// Every flow that was ever applied, as a removed one may still have runs.
pub(crate) async fn names(connection: &mut Connection) -> Result<Vec<String>> {
    Ok(
        sqlx::query_scalar("SELECT flow FROM outboxd.flows ORDER BY flow")
            .fetch_all(connection)
            .await?,
    )
}

pub(super) async fn apply(
    connection: &mut Connection,
    flows: &BTreeMap<String, Flow>,
    options: Options,
) -> Result<Vec<Change>> {
    let stored: Vec<(String, String)> = sqlx::query_as(
        "SELECT flow, definition
         FROM outboxd.flows JOIN outboxd.flow_versions USING (flow, version)
         WHERE removed_at IS NULL",
    )
    .fetch_all(&mut *connection)
    .await?;
    let (mut stored, mut changes): (BTreeMap<_, _>, _) = (stored.into_iter().collect(), Vec::new());
    for (name, flow) in flows {
        let old = stored.remove(name).map(|json| {
            serde_json::from_str(&json)
                .as_ref()
                .map(fields)
                .unwrap_or_default()
        });
        let Some(change) = changes::of(KIND, name, old.as_ref(), &fields(flow)) else {
            continue;
        };
        changes.push(change);
        if !options.dry_run {
            let waits = flow
                .all_steps()
                .into_iter()
                .filter_map(|step| match &step.action {
                    Action::WaitFor(wait) => Some(
                        wait.event_types
                            .iter()
                            .map(|name| (name.as_str(), json!(wait.paths).to_string())),
                    ),
                    _ => None,
                });
            let (event_types, paths): (Vec<&str>, Vec<String>) = waits.flatten().unzip();
            let query = sqlx::query(sql!("flows/apply_flow"))
                .bind(name)
                .bind(json!(flow).to_string());
            query
                .bind(event_types)
                .bind(paths)
                .execute(&mut *connection)
                .await?;
        }
    }
    for name in stored.into_keys() {
        if options.prune && !options.dry_run {
            sqlx::query("UPDATE outboxd.flows SET removed_at = now() WHERE flow = $1")
                .bind(&name)
                .execute(&mut *connection)
                .await?;
        }
        changes.push(Change::leftover(KIND, name, options.prune));
    }
    Ok(changes)
}

/// Each step's keys, and the order of them all. Two flows that differ have different fields.
fn fields(flow: &Flow) -> Fields {
    fn outline(steps: &[Step]) -> String {
        let name = |step: &Step| match step.action.inner() {
            [] => step.id.clone(),
            inner => format!("{} ({})", step.id, outline(inner)),
        };
        steps.iter().map(name).collect::<Vec<_>>().join(", ")
    }
    let own = [
        ("description", flow.description.clone().unwrap_or_default()),
        ("order", outline(&flow.steps)),
        ("on_failure", outline(&flow.on_failure)),
    ];
    let own = own
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| (name.to_owned(), text));
    own.chain(flow.all_steps().into_iter().flat_map(step_fields))
        .collect()
}

fn step_fields(step: &Step) -> impl Iterator<Item = (String, String)> {
    let span = |millis: &i64| {
        humantime::format_duration(Duration::from_millis(millis.unsigned_abs())).to_string()
    };
    let source = |template: &Template| template.source().to_owned();
    let goes_on = |goes_on: bool| goes_on.then(|| "continue".to_owned());
    let limit = |timeout: &Timeout| {
        [
            ("timeout", timeout.millis.as_ref().map(span)),
            ("on_timeout", goes_on(timeout.goes_on)),
        ]
    };
    let retry = step.retry.as_ref().map(|retry| {
        format!(
            "{} attempts, after {}",
            retry.max_attempts,
            Vec::from_iter(retry.delays_ms.iter().map(span)).join(", ")
        )
    });
    let mut keys = vec![
        ("", Some(step.action.kind().to_owned())),
        ("if", step.condition.clone()),
        ("retry", retry),
    ];
    match &step.action {
        Action::Call(callee) => keys.extend([
            (
                "to",
                (callee.kind != "publish").then(|| callee.target.to_string()),
            ),
            ("body", callee.body.as_ref().map(source)),
            ("retry", callee.retry.as_ref().map(ToString::to_string)),
        ]),
        Action::Sleep { millis } => keys.push(("for", Some(span(millis)))),
        Action::SleepUntil(time) => keys.push(("until", Some(source(time)))),
        Action::WaitFor(wait) => {
            let paths = json!(Vec::from_iter(wait.paths.iter().map(|path| path.join("."))));
            let matched =
                (!wait.paths.is_empty()).then(|| format!("{paths} = {}", wait.values.source()));
            keys.extend(
                [
                    ("event", Some(wait.event_types.join(", "))),
                    ("match", matched),
                ]
                .into_iter()
                .chain(limit(&wait.timeout)),
            );
        }
        Action::Approval {
            timeout,
            message,
            goes_on_if_rejected,
        } => {
            keys.extend([
                ("message", message.as_ref().map(source)),
                ("on_reject", goes_on(*goes_on_if_rejected)),
            ]);
            keys.extend(limit(timeout));
        }
        Action::ForEach(each) => keys.extend([
            ("items", Some(source(&each.items))),
            ("as", Some(each.name.clone())),
            ("width", Some(each.width.to_string())),
        ]),
        Action::Steps(_) | Action::Parallel(_) => {}
    }
    keys.into_iter().filter_map(|(key, text)| {
        Some((
            format!("step {} {key}", step.id).trim_end().to_owned(),
            text?,
        ))
    })
}
