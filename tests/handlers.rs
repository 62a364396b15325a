//! What one attempt does costs that dispatch alone.

use std::sync::Arc;

use outboxd::{Task, TaskResult, Verdict};
use tokio::sync::Barrier;

use crate::support::{Sandbox, assert_has};

const EVENTS: usize = 5;

/// Every first attempt is in flight at once, and then does as its number says.
async fn misbehave(task: Task<serde_json::Value>, barrier: Arc<Barrier>) -> TaskResult {
    if task.attempt == 1 {
        barrier.wait().await;
    }
    match (task.dispatch_id, task.attempt) {
        (1, 1) | (2, _) => panic!("a bug"),
        (3, _) => Ok(Verdict::delivered_with("\0")),
        _ => Ok(Verdict::delivered_with(task.payload)),
    }
}

#[tokio::test]
async fn a_panic_costs_one_attempt_of_one_dispatch_and_a_bad_result_loses_no_outcome() {
    let config = "retry: {initial: 10ms, max_attempts: 3}\n\
                  subscriptions: [{name: all, events: '*', task: work}]";
    let sandbox = Sandbox::new(config).await;
    sandbox.publish_orders(EVENTS).await;
    let barrier = Arc::new(Barrier::new(EVENTS));
    let worker = sandbox
        .embedded(config)
        .task("work", move |task| misbehave(task, Arc::clone(&barrier)));
    let expected = [
        r#"sent|2|{"n": 1}"#,
        "dead|3|",
        "sent|1|",
        r#"sent|1|{"n": 4}"#,
        r#"sent|1|{"n": 5}"#,
    ]
    .join("\n");
    worker
        .run(sandbox.wait_for_dispatches("status, attempts, result", &expected))
        .await
        .unwrap();
    assert_has(
        &sandbox
            .text("SELECT error FROM outboxd.dispatch_attempts WHERE dispatch_id = 1")
            .await,
        "the handler panicked: a bug (at tests/handlers.rs:",
    );
}
