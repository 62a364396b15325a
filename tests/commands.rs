//! An operator can see every dispatch, and act on those that no worker holds.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::receiver::Call;
use crate::support::{Manual, Receiver, Running, Sandbox, assert_has, assert_lacks, hook};

/// Dispatches 1 to 6: sent, dead, processing, queued and due, queued for later, held.
async fn one_in_each_state() -> (Sandbox, Running, Call) {
    let receiver = Manual::start().await;
    let endpoint = "concurrency: 1, timeout: 1h, retry: {max_attempts: 1}";
    let tasks = concat!(
        "  - {name: a, events: other, task: a}\n",
        "  - {name: b, events: other, task: b, delay: 1h}\n",
        "  - {name: c, events: other, task: c}\n",
        "max_fanout: 2",
    );
    let config = hook(&receiver.url(), endpoint, "") + tasks;
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish_orders(3).await;
    sandbox
        .execute("SELECT outboxd.publish('other', 't', '1', '{}', tenant_id => E'ac\\x1bme')")
        .await;
    let worker = sandbox.worker().await;
    receiver.next().await.answer(200).await;
    receiver.next().await.answer(500).await;
    let call = receiver.next().await;
    sandbox
        .wait_for_dispatches("status", "sent\ndead\nprocessing\nqueued\nqueued\nheld")
        .await;
    (sandbox, worker, call)
}

#[tokio::test]
async fn status_counts_each_pool() {
    let (sandbox, _worker, _call) = one_in_each_state().await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET next_attempt_at = now() - interval '2 h 5 min'
             WHERE id = 4",
        )
        .await;
    let status = sandbox.run("status --json").await.json();
    let counts = |pool: &Value| {
        let keys = [
            "pool",
            "workers",
            "due",
            "in_flight",
            "scheduled",
            "dead",
            "held",
        ];
        json!(keys.map(|key| pool[key].clone()))
    };
    let expected = [
        json!(["events_inbound", 1, 0, 0, 0, 0, 0]),
        json!(["events_change", 1, 1, 0, 1, 0, 1]),
        json!(["events_outbound", 1, 0, 1, 0, 1, 0]),
    ];
    let pools = status["pools"].as_array().unwrap();
    assert_eq!(pools.iter().map(counts).collect::<Vec<_>>(), expected);
    let text = sandbox.run("status").await.ok();
    assert_has(&text, "2h 5m");
    assert_has(&text, "dispatches list --status dead,held");
}

#[tokio::test]
async fn list_filters_and_pages_and_show_gives_the_attempts() {
    let (sandbox, _worker, _call) = one_in_each_state().await;
    let cases = [
        ("--limit 2", "6 5"),
        ("--before 3", "2 1"),
        ("--status DEAD,held", "6 2"),
        ("--destination hook", "3 2 1"),
        ("--destination task:a", "4"),
        ("--pool events_change --event-id 4 --status queued", "5 4"),
        ("--tenant nobody", ""),
    ];
    for (filters, expected) in cases {
        let rows = sandbox
            .run(&format!("dispatches list --json {filters}"))
            .await
            .json();
        let rows = rows.as_array().unwrap();
        let ids: Vec<_> = rows.iter().map(|row| row["id"].as_str().unwrap()).collect();
        assert_eq!(ids.join(" "), expected, "{filters}");
    }
    let output = sandbox.run("dispatches list").await.ok();
    assert_has(&output, "order.created  webhook:hook  dead");
    let output = sandbox.run("dispatches show 2 --json").await.json();
    assert_eq!(output["failed_attempts"][0]["error"], "HTTP 500");
    let output = sandbox.run("dispatches show 4").await.ok();
    assert_has(&output, "tenant        ac me\n");
    let stderr = sandbox.run("dispatches show 99").await.failed(1);
    assert_has(&stderr, "there is no dispatch 99");
}

#[tokio::test]
async fn retry_and_cancel_change_named_rows_all_or_none() {
    let (sandbox, _worker, _call) = one_in_each_state().await;
    let before = sandbox.dispatches("status").await;
    let stderr = sandbox.run("dispatches cancel 2 3").await.failed(1);
    assert_has(&stderr, "nothing was changed: dispatch 3 is processing");
    let stderr = sandbox.run("dispatches retry 6 1").await.failed(1);
    assert_has(&stderr, "nothing was changed: dispatch 1 is sent");
    let stderr = sandbox.run("dispatches retry 6 99").await.failed(1);
    assert_has(&stderr, "there is no dispatch 99");
    let stderr = sandbox.run("dispatches cancel").await.failed(2);
    assert_has(&stderr, "name dispatch ids, or a filter");
    let stderr = sandbox
        .run("dispatches retry --status sent")
        .await
        .failed(2);
    assert_has(&stderr, "a sent dispatch cannot be retried");
    assert_eq!(sandbox.dispatches("status").await, before);

    let output = sandbox
        .run("dispatches cancel --destination hook --json")
        .await
        .json();
    assert_eq!(output, json!({"cancelled": 1}));
    let output = sandbox.run("dispatches retry 5 6").await.ok();
    assert_eq!(output, "2 dispatches retried.\n");
    let after = "sent|t\ncancelled|t\nprocessing|t\nqueued|t\nqueued|t\nqueued|t";
    assert_eq!(
        sandbox.dispatches("status, next_attempt_at <= now()").await,
        after
    );
}

#[tokio::test]
async fn tail_follows_events_and_their_outcomes() {
    let receiver = Receiver::with_statuses(&[503, 200]).await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "retry: {initial: 1h}", "")).await;
    sandbox.publish("old.one", "{}").await;
    sandbox.publish("old.two", "{}").await;
    let mut text = sandbox.start("tail -n 1");
    let mut json = sandbox.start("tail --json --type order.*");
    let _worker = sandbox.worker().await;
    text.says("old.two").await;
    sandbox.publish("order.created", r#"{"n": 19.90}"#).await;
    text.says("failed    dispatch 1 of event 3 to webhook:hook, attempt 1 of 10")
        .await;
    sandbox.run("dispatches retry 1").await.ok();
    text.says("sent      dispatch 1 of event 3 to webhook:hook, on attempt 2")
        .await;
    json.says(r#""status":"sent""#).await;

    assert_lacks(&text.end(Signal::SIGINT).await.ok(), "old.one");
    let lines = json.end(Signal::SIGINT).await.ok();
    assert!(
        lines.starts_with(r#"{"kind":"event","event_id":"3""#),
        "{lines}"
    );
    assert_has(&lines, r#""payload":{"n": 19.90}"#);
}
