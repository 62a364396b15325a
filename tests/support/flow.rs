//! A sandbox with the flow `f`, which the event `go` starts.

use wiremock::ResponseTemplate;

use super::{NO_POLLING, Receiver, SECRET, Sandbox};

/// Answers with the `data` that it was sent, and with the status in `data.status`, if any.
pub async fn echo() -> Receiver {
    Receiver::answering(|_, request| {
        let data = request
            .body
            .split_once(r#""data":"#)
            .map_or(&*request.body, |(_, rest)| &rest[..rest.len() - 1]);
        let status = request.json()["data"]["status"].as_u64().unwrap_or(200);
        ResponseTemplate::new(status as u16).set_body_string(data)
    })
    .await
}

pub fn config(url: &str) -> String {
    format!(
        "endpoints: {{hook: {{url: '{url}', secret: '{SECRET}'}}}}\n\
         subscriptions: [{{name: go, events: go, flow: f}}]\n"
    )
}

impl Sandbox {
    /// `flow` is all of its file but the name. Nothing polls.
    pub async fn with_flow(url: &str, flow: &str) -> Self {
        Self::with_flow_in(&(config(url) + NO_POLLING), flow).await
    }

    pub async fn with_flow_in(config: &str, flow: &str) -> Self {
        let sandbox = Self::empty().await;
        sandbox.run("migrate").await.ok();
        sandbox.write("flows/f.yaml", format!("name: f\n{flow}"));
        sandbox.apply(config).await;
        sandbox
    }

    /// These columns of every run's summary, by id.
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

    /// What each run's step of this key gave, at a path.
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
