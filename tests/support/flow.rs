//! A sandbox with the flow `f`, which the event `go` starts.

use wiremock::ResponseTemplate;

use super::{NO_POLLING, Receiver, SECRET, Sandbox};

/// A receiver that answers with the `data` that it was sent, and with the status in `data.status`,
/// if any.
pub async fn echo() -> Receiver {
    Receiver::answering(|_, request| {
        // The text is cut out of the body, because parsing it would round its numbers.
        let data = match request.body.split_once(r#""data":"#) {
            Some((_, rest)) => &rest[..rest.len() - 1],
            None => &request.body,
        };
        let status = request.json()["data"]["status"].as_u64().unwrap_or(200);
        ResponseTemplate::new(status as u16).set_body_string(data)
    })
    .await
}

/// A configuration with the endpoint `hook` at `url`, in which the event `go` starts the flow `f`.
pub fn config(url: &str) -> String {
    format!(
        "endpoints: {{hook: {{url: '{url}', secret: '{SECRET}'}}}}\n\
         subscriptions: [{{name: go, events: go, flow: f}}]\n"
    )
}

impl Sandbox {
    /// A sandbox with `config(url)` and the flow `f` applied, whose workers do not poll. `flow` is
    /// the flow's file without its name.
    pub async fn with_flow(url: &str, flow: &str) -> Self {
        Self::with_flow_in(&(config(url) + NO_POLLING), flow).await
    }

    /// Like `with_flow`, but the test gives the whole configuration.
    pub async fn with_flow_in(config: &str, flow: &str) -> Self {
        let sandbox = Self::empty().await;
        sandbox.run("migrate").await.ok();
        sandbox.write("flows/f.yaml", format!("name: f\n{flow}"));
        sandbox.apply(config).await;
        sandbox
    }

    /// Waits until these columns of every run's summary, ordered by id, are as expected.
    pub async fn wait_for_runs(&self, columns: &str, expected: &str) {
        self.wait_for(
            &format!("SELECT {columns} FROM outboxd.run_summary ORDER BY run_id"),
            expected,
        )
        .await;
    }

    /// The kinds and steps of a run's records, without its checkpoints.
    pub async fn history(&self, run_id: i64) -> String {
        self.text(&format!(
            "SELECT string_agg(concat_ws(' ', kind, payload ->> 'step'), ', ' ORDER BY seq)
             FROM outboxd.flow_run_events
             WHERE run_id = {run_id} AND kind <> 'CHECKPOINT_WRITTEN'"
        ))
        .await
    }

    /// The output of this step in each run, a line per run. `path` names a part of the output, with
    /// commas between its keys, or is empty.
    pub async fn outputs(&self, step: &str, path: &str) -> String {
        let completed = format!("kind = 'STEP_COMPLETED' AND payload ->> 'step' = '{step}'");
        self.text(&format!(
            "SELECT payload -> 'output' #>> '{{{path}}}'
             FROM outboxd.flow_run_events
             WHERE {completed}
             ORDER BY run_id"
        ))
        .await
    }
}
