//! A step that fails ends its run with the reason, and the run can be undone, retried or cancelled.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::flows::bodies;
use crate::support::flow::config;
use crate::support::{Collector, Manual, Receiver, Sandbox, assert_has, eventually};

#[tokio::test]
async fn a_failed_run_compensates_and_is_retried_from_its_failed_step() {
    let flow = r#"steps:
      - {id: reserve, webhook: hook, body: {do: reserve}}
      - {id: pay, webhook: hook, body: {do: pay}, retry: {max_attempts: 2, initial: 10ms}}
on_failure:
      - {id: broken, webhook: hook, body: "{{ steps.pay.body }}"}
      - id: release
        webhook: hook
        body: {undo: "{{ error.step }}", why: "{{ error.message }}"}
        if: steps.reserve"#;
    let receiver = Receiver::with_statuses(&[200, 500, 503, 200]).await;
    let sandbox = Sandbox::with_flow(&receiver.url(), flow).await;
    let collector = Collector::start(&[]).await;
    let worker = sandbox
        .worker_with(collector.variables("http/protobuf"))
        .await;
    sandbox.publish("go", "{}").await;
    sandbox
        .wait_for_runs(
            "status, failed_step, error",
            "failed|pay|HTTP 503; on_failure.broken failed too",
        )
        .await;
    let history = sandbox.history(1).await;
    assert_has(
        &history,
        "STEP_STARTED pay, RETRY_SCHEDULED pay, STEP_FAILED pay, STEP_FAILED on_failure.broken",
    );
    let output = sandbox.run("runs show 1").await.ok();
    assert_has(&output, "failed: body: there is no `steps.pay.body`");
    assert_eq!(
        bodies(&receiver)[3],
        json!({"undo": "pay", "why": "HTTP 503"})
    );
    let dead = sandbox
        .text(
            "SELECT id
             FROM outboxd.outbox_dispatches
             WHERE status = 'dead' AND run_id = 1 AND step = 'pay'",
        )
        .await;
    let stderr = sandbox
        .run(&format!("dispatches retry {dead}"))
        .await
        .failed(1);
    assert_has(&stderr, "belongs to run 1");
    let stderr = sandbox.run("runs cancel 1").await.failed(1);
    assert_has(&stderr, "already failed");

    sandbox.run("runs retry 1 --by ann").await.ok();
    sandbox.wait_for_runs("status, error", "completed|").await;
    let requests = receiver.requests();
    assert_eq!(requests.len(), 5);
    assert_eq!(requests[4].id(), requests[1].id());
    assert_eq!(requests[4].body, requests[1].body);
    sandbox.wait_until_all_sent().await;
    let stderr = sandbox.run("runs retry 1").await.failed(1);
    assert_has(&stderr, "only a failed run");
    let told = "SELECT string_agg(event_type, ' ' ORDER BY event_id)
                FROM outboxd.events
                WHERE event_id > 1";
    assert_eq!(
        sandbox.text(told).await,
        "workflow.run_started workflow.run_failed workflow.run_retried workflow.run_completed"
    );

    collector.wait_for_spans(9).await;
    worker.end(Signal::SIGTERM).await;
    let trace = sandbox.run("runs show 1 --json").await.json()["trace_id"]
        .as_str()
        .unwrap()
        .to_owned();
    for request in &requests {
        assert_has(&request.headers["traceparent"], &trace);
    }
    let traces: Vec<Value> = collector
        .spans()
        .iter()
        .map(|span| span["traceId"].clone())
        .collect();
    assert!(traces.len() > 8, "{traces:?}");
    for id in &traces {
        assert_eq!(*id, traces[0]);
    }
}

#[tokio::test]
async fn a_failed_branch_ends_the_waits_beside_it_and_lets_the_calls_finish() {
    let flow = "steps:
      - id: all
        parallel:
          - {id: slow, steps: [{id: call, webhook: hook, body: {is: slow}}, {id: after, webhook: hook}]}
          - {id: ask, approval: {timeout: 1d}}
          - {id: bad, webhook: hook, body: {is: bad}, retry: {max_attempts: 1}}";
    let receiver = Manual::start().await;
    let sandbox = Sandbox::with_flow(&receiver.url(), flow).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    let mut calls = vec![receiver.next().await, receiver.next().await];
    calls.sort_by_key(|call| call.request.json()["data"]["is"] == "bad");
    calls.pop().unwrap().answer(500).await;
    sandbox
        .wait_for_runs(
            "status, current_steps, approvals",
            "running|{all.slow.call}|",
        )
        .await;
    calls.pop().unwrap().answer(200).await;
    sandbox
        .wait_for_runs("status, failed_step", "failed|all.bad")
        .await;
    let history = sandbox.history(1).await;
    assert_has(
        &history,
        "STEP_CANCELLED all.ask, STEP_COMPLETED all.slow.call, \
         STEP_CANCELLED all.slow, STEP_FAILED all",
    );
    let query = "SELECT step, status FROM outboxd.dispatch_queue";
    assert_eq!(sandbox.text(query).await, "all.bad|dead");

    sandbox.run("runs retry 1").await.ok();
    sandbox
        .wait_for_runs("current_steps", "{all.ask,all.bad,all.slow.after}")
        .await;
    let in_flight = [receiver.next().await, receiver.next().await];
    sandbox.run("runs cancel 1 --reason enough").await.ok();
    for call in in_flight {
        call.answer(500).await;
    }
    sandbox
        .wait_for(
            "SELECT step, status FROM outboxd.dispatch_queue",
            "all.bad|dead",
        )
        .await;
    let history = sandbox.history(1).await;
    assert!(history.ends_with("RUN_CANCELLED"), "{history}");
    let query = "SELECT status FROM outboxd.outbox_dispatches WHERE step = 'all.slow.after'";
    assert_eq!(sandbox.text(query).await, "cancelled");
}

#[tokio::test]
async fn a_rejection_is_not_asked_again_by_a_group_and_nothing_is_undone_twice() {
    let flow = "steps: [{id: group, retry: {initial: 1ms}, steps: [{id: ask, approval: {}}]}]
on_failure: [{id: undo, webhook: hook}, {id: second, webhook: hook, if: \"'bob' in error.message\"}]";
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::with_flow(&receiver.url(), flow).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    for (by, requests) in [("ann", 1), ("bob", 2)] {
        sandbox.wait_for_runs("current_steps", "{group.ask}").await;
        sandbox.run(&format!("runs reject 1 --by {by}")).await.ok();
        sandbox
            .wait_for_runs("status, error", &format!("failed|rejected by {by}"))
            .await;
        assert_eq!(receiver.requests().len(), requests);
        sandbox.run("runs retry 1").await.ok();
    }
}

#[tokio::test]
async fn a_failure_deep_in_one_branch_halts_the_others_at_once() {
    let flow = r#"steps:
      - id: outer
        parallel:
          - {id: ask, approval: {}}
          - id: inner
            parallel: [{id: slow, webhook: hook}, {id: bad, sleep: {until: "{{ payload.gone }}"}}]
          - {id: late, webhook: hook}"#;
    let receiver = Manual::start().await;
    let sandbox = Sandbox::with_flow(&receiver.url(), flow).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    sandbox
        .wait_for_runs("current_steps", "{outer.inner.slow}")
        .await;
    receiver.next().await.answer(200).await;
    sandbox
        .wait_for_runs("status, failed_step", "failed|outer.inner.bad")
        .await;
    let stderr = sandbox.run("runs retry 1").await.failed(1);
    assert_has(&stderr, "has failed again, at outer.inner.bad");
}

#[tokio::test]
async fn an_error_at_run_time_fails_its_step_with_the_reason() {
    let flow = r#"steps:
      - {id: test, sleep: 0s, if: payload.case == 1 and payload.total.cents > 5}
      - {id: each, for_each: "payload.list or []", steps: [{id: skip, sleep: 0s, if: "false"}]}
      - {id: late, sleep: {until: "{{ payload.at | default('2020-01-01T00:00:00+01:00') }}"}}
      - id: tell
        publish:
          type: told
          aggregate_type: order
          aggregate_id: "{{ payload.id }}"
          payload: "{{ payload }}""#;
    let sandbox = Sandbox::with_flow_in(&config("http://127.0.0.1:1"), flow).await;
    sandbox.write(
        "events/told.yaml",
        "{type: told, payload: {properties: {id: {type: integer}}}}",
    );
    sandbox.run("apply").await.ok();
    let cases = [
        (
            json!({"case": 1}),
            "test|if: `payload.case == 1 and payload.total.cents > 5` uses a value that is missing",
        ),
        (
            json!({"case": 2, "list": "a"}),
            "each|for_each: `payload.list or []` is a string, not a list",
        ),
        (
            json!({"case": 3, "list": vec![0; 1001]}),
            "each|for_each: 1001 items in 2003 bytes; \
             the limits are 1,000 and 1 MiB, and 8 MiB for the run",
        ),
        (
            json!({"case": 4, "at": "soon"}),
            "late|until: `payload.at | default('2020-01-01T00:00:00+01:00')` \
             is not a time with its offset, such as 2026-01-31T09:30:00Z",
        ),
        (
            json!({"case": 5}),
            "tell|publish: the event has no `payload.id`",
        ),
        (
            json!({"case": 6, "id": "x"}),
            r#"tell|invalid_payload: payload.id: it is not of type "integer" (told, version 1)"#,
        ),
        (json!({"case": 7, "id": 7, "list": vec![0; 1000]}), "|"),
    ];
    for (payload, _) in &cases {
        sandbox.publish("go", &payload.to_string()).await;
    }
    // An application holds the aggregate of the event that the last run publishes. That run waits,
    // and no other does.
    let mut open = sandbox.db.begin().await.unwrap();
    sqlx::query("SELECT outboxd.publish('mine', 'order', '7', '{}')")
        .execute(&mut *open)
        .await
        .unwrap();
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_runs(
            "failed_step, error",
            &cases.map(|(_, outcome)| outcome).join("\n"),
        )
        .await;
    sandbox
        .wait_for(
            "SELECT last_error FROM outboxd.dispatch_queue WHERE run_id = 7",
            "another transaction holds the event's aggregate",
        )
        .await;
    open.commit().await.unwrap();
    eventually("it completes", async || {
        sandbox
            .run("runs list --status completed --json")
            .await
            .json()[0]["run_id"]
            == "7"
    })
    .await;
}
