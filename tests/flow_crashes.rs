//! Runs survive their workers.

use std::collections::{HashMap, HashSet};

use nix::sys::signal::Signal;
use outboxd::{Task, Verdict};
use serde_json::Value;

use crate::support::flow::{config, echo};
use crate::support::{Receiver, Sandbox, Smtp, eventually};

const RUNS: usize = 1000;
const FLOW: &str = r#"steps:
  - {id: first, webhook: hook, body: {run: "{{ run.id }}", step: 1}}
  - id: side
    parallel:
      - id: mail
        email: {to: a@example.com, subject: "{{ run.id }}", text: t}
        if: payload.n % 10 == 0
      - {id: work, task: work}
      - {id: nap, sleep: 50ms}
      - {id: ask, approval: {timeout: 100ms, on_timeout: continue}, if: payload.n > 10}
      - {id: really, approval: {}, if: payload.n <= 10}
      - {id: hear, wait_for: {event: ping, match: {run: "{{ run.id }}"}, timeout: 1h}}
      - {id: tell, publish: {type: ping, payload: {run: "{{ run.id }}"}}}
  - id: each
    for_each: [2, 3]
    width: 1
    steps: [{id: push, connector: api, body: {run: "{{ run.id }}", step: "{{ item }}"}}]"#;

#[tokio::test]
async fn a_thousand_runs_of_every_kind_of_step_complete_while_workers_are_killed() {
    let receiver = echo().await;
    let smtp = Smtp::start("implicit", &[]).await;
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let settings = "worker: {lease: 4s}\nretry: {initial: 50ms, max_attempts: 100, max: 1s}\n";
    let connector = format!(
        "connectors: {{api: {{kind: http, url: '{}'}}}}\n",
        receiver.url()
    );
    let sandbox = Sandbox::with_flow_in(
        &(config(&receiver.url()) + &smtp.config("") + &connector + settings),
        FLOW,
    )
    .await;
    sandbox.publish_series(RUNS, "'go'", "n", "NULL").await;
    let count = async |sql: &str| {
        sandbox
            .text(&format!("SELECT count(*) FROM outboxd.{sql}"))
            .await
            .parse::<usize>()
            .unwrap()
    };

    let chaos = async {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut workers = vec![sandbox.worker().await, sandbox.worker().await];
        let mut kills = 0;
        let is_over =
            async || count("run_summary WHERE status NOT IN ('running', 'waiting')").await == RUNS;
        while !is_over().await {
            let goal = count("flow_run_events").await + random.usize(200..2500);
            let has_progressed = async || {
                let awaiting_approval = "SELECT run_id
                                         FROM outboxd.run_summary
                                         WHERE 'side.really' = ANY (current_steps)";
                for (run_id,) in sandbox.rows::<(i64,)>(awaiting_approval).await {
                    sandbox.run(&format!("runs approve {run_id}")).await.ok();
                }
                count("flow_run_events").await >= goal || is_over().await
            };
            eventually("the runs move on", has_progressed).await;
            workers
                .swap_remove(random.usize(..2))
                .end(Signal::SIGKILL)
                .await;
            workers.push(sandbox.worker().await);
            kills += 1;
        }
        assert!(kills >= 8, "{kills} kills");
    };
    // The binary has no handler for the task. This worker has one, and runs only the task's own
    // pool, so it runs no transition.
    let work = async |task: Task<Value>| Ok(Verdict::delivered_with(&task.payload["n"]));
    let tasks = sandbox
        .embedded(settings)
        .task("work", work)
        .pin("work", "own")
        .pool("own");
    let script = async {
        sandbox
            .wait_for("SELECT count(*) FROM outboxd.task_pools", "1")
            .await;
        chaos.await;
    };
    tasks.run(script).await.unwrap();

    assert_eq!(count("run_summary WHERE status = 'completed'").await, RUNS);
    assert!(
        count("dispatch_attempts WHERE error LIKE '%lease%'").await > 0,
        "no kill hit any work"
    );
    assert_eq!(
        count(
            "events WHERE event_type IN ('ping', 'workflow.run_started', 'workflow.run_completed')"
        )
        .await,
        3 * RUNS
    );
    let twice = "flow_run_events
                 WHERE kind IN ('STEP_STARTED', 'STEP_COMPLETED')
                 GROUP BY run_id, kind, payload ->> 'step'
                 HAVING count(*) > 1";
    let query = format!("SELECT run_id FROM outboxd.{twice}");
    assert_eq!(sandbox.text(&query).await, "");
    assert_each_call_has_one_id_and_comes_in_order(&receiver);
    assert_eq!(smtp.subjects().len(), RUNS / 10);

    assert!(count("flow_run_events WHERE kind = 'CHECKPOINT_WRITTEN'").await >= RUNS);
    assert_rebuild_restores_the_summary(&sandbox).await;
}

/// A repeated call has the id of the first, and no call comes once its run has moved on.
fn assert_each_call_has_one_id_and_comes_in_order(receiver: &Receiver) {
    let mut reached = HashMap::new();
    let mut ids = HashSet::new();
    for request in receiver.requests() {
        let json = request.json();
        let headers = &request.headers;
        let id = headers.get("webhook-id").or(headers.get("idempotency-key"));
        let data = json.get("data").unwrap_or(&json);
        let step = data["step"].as_i64().unwrap();
        let previous_step = reached.insert(data["run"].to_string(), step).unwrap_or(1);
        assert!(previous_step <= step, "a completed step ran again: {data}");
        ids.insert(id.cloned());
    }
    assert_eq!(ids.len(), 3 * RUNS);
}

async fn assert_rebuild_restores_the_summary(sandbox: &Sandbox) {
    let summary = "SELECT * FROM outboxd.run_summary ORDER BY run_id";
    let live = sandbox.text(summary).await;

    sandbox
        .execute(
            "DELETE FROM outboxd.run_summary WHERE run_id > 2;
             UPDATE outboxd.run_summary SET status = 'failed', run_id = run_id * 2 - 2",
        )
        .await;
    sandbox
        .run_at(&sandbox.role("worker").await, "runs rebuild")
        .await
        .ok();
    assert_eq!(sandbox.text(summary).await, live);
}
