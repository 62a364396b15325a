//! What the commands do, the API does, and each change leaves an audit event.

use serde_json::json;

use crate::support::api::TOKENS;
use crate::support::flow::config;
use crate::support::{Receiver, Sandbox, assert_has, eventually, hook};

const AUDIT: &str = "SELECT string_agg(event_type, ' ' ORDER BY event_id)
                     FROM outboxd.events
                     WHERE tier = 'audit' AND actor_id = 'admin'";

#[tokio::test]
async fn dead_letters_are_grouped_retried_and_cancelled() {
    let receiver = Receiver::with_statuses(&[500, 500, 500, 200]).await;
    let sandbox = Sandbox::new(&format!(
        "{}{TOKENS}retry: {{max_attempts: 1}}",
        hook(&receiver.url(), "", "")
    ))
    .await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish_orders(3).await;
    sandbox
        .wait_for_dispatches("status", "dead\ndead\ndead")
        .await;
    let group = api.get("/v1/dispatches/dead-letters").await["groups"][0].clone();
    assert_eq!(group["count"], 3);
    assert_eq!(group["destination"], "webhook:hook");
    assert_eq!(
        api.list("/v1/dispatches?status=dead&limit=1&before_id=3", "id")
            .await,
        "2"
    );
    assert_has(
        &api.get("/v1/dispatches/1").await["failed_attempts"].to_string(),
        "HTTP 500",
    );
    assert_eq!(api.list("/v1/destinations", "dead").await, "3");

    api.post("/v1/dispatches/cancel", json!({}))
        .await
        .problem(422, "invalid_argument");
    api.post("/v1/dispatches/cancel", json!({"ids": ["1", "99"]}))
        .await
        .problem(409, "not_changeable");
    api.post("/v1/dispatches/cancel", json!({"ids": ["1"]}))
        .await
        .json(200);
    let answer = api.post("/v1/pools/events_outbound/pause", json!({})).await;
    assert_eq!(answer.json(200)["changed"], true);
    assert_has(&api.list("/v1/pools", "paused").await, "true");
    let answer = api
        .post(
            "/v1/dispatches/retry",
            json!({"status": "dead", "cause": group["cause"]}),
        )
        .await;
    assert_eq!(answer.json(200)["count"], 2);
    api.post("/v1/pools/events_outbound/resume", json!({}))
        .await
        .json(200);
    sandbox
        .wait_for_dispatches("status", "cancelled\nsent\nsent")
        .await;
    assert_eq!(
        sandbox.text(AUDIT).await,
        "operator.dispatches_cancelled operator.paused operator.dispatches_retried operator.resumed"
    );
    eventually("the charts show it", async || {
        let rates = api.list("/v1/pools/activity", "sent_per_second").await;
        rates
            .split(' ')
            .any(|rate| rate.parse().is_ok_and(|rate: f64| rate > 0.0))
    })
    .await;
}

#[tokio::test]
async fn a_replay_goes_on_after_its_request_and_a_cursor_is_moved() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish_orders(3000).await;
    api.post(
        "/v1/subscriptions",
        json!({"name": "late", "events": "order.*", "task": "t"}),
    )
    .await
    .json(201);
    let replay = "/v1/subscriptions/late/replay";
    let answer = api
        .post(replay, json!({"all": true, "dry_run": true}))
        .await;
    assert_eq!(answer.json(200)["finished"], true);
    assert_eq!(sandbox.dispatches("id").await, "");
    let answer = api.post(replay, json!({"from_id": "501"})).await;
    assert_eq!(answer.json(200)["finished"], false);
    sandbox
        .wait_for(
            "SELECT count(*), min(event_id) FROM outboxd.outbox_dispatches",
            "2500|501",
        )
        .await;
    assert_eq!(api.get(replay).await["finished"], true);
    let answer = api.send(&format!("DELETE {replay}"), "").await;
    assert_eq!(answer.json(200)["count"], 2500);

    sandbox
        .execute("SELECT outboxd.consumer_read('reader', 1)")
        .await;
    let answer = api
        .post("/v1/consumers/reader/reset", json!({"after_event_id": "7"}))
        .await;
    assert_eq!(answer.json(200)["last_event_id"], "7");
    assert_eq!(
        api.get("/v1/consumers").await["consumers"][0]["last_event_id"],
        "7"
    );
    api.send("DELETE /v1/consumers/reader", "").await.json(200);
    api.send("DELETE /v1/consumers/reader", "")
        .await
        .problem(404, "not_found");
}

#[tokio::test]
async fn a_run_is_started_decided_retried_and_cancelled() {
    let sandbox = Sandbox::with_flow_in(
        &(config("http://127.0.0.1:1") + TOKENS),
        "steps: [{id: ask, approval: {timeout: 1h}}, {id: rest, sleep: 1d}]",
    )
    .await;
    let (_worker, api) = sandbox.api().await;
    let answer = api.post("/v1/runs", json!({"flow": "f"})).await;
    assert_eq!(answer.json(201)["run_id"], "1");
    sandbox.wait_for_runs("status", "waiting").await;
    assert_eq!(api.list("/v1/runs?approvals=true", "run_id").await, "1");
    for (verb, status) in [
        ("defer", "waiting"),
        ("reject", "failed"),
        ("retry", "waiting"),
        ("approve", "waiting"),
        ("cancel", "cancelled"),
    ] {
        let answer = api
            .post(&format!("/v1/runs/1/{verb}"), json!({"reason": "why"}))
            .await;
        assert_eq!(answer.json(200)["status"], status);
    }
    api.post("/v1/runs/1/approve", json!({}))
        .await
        .problem(409, "wrong_run_state");
    let answer = api.post("/v1/runs/rebuild", json!({})).await;
    assert_eq!(answer.json(200)["after_id"], "1");
    let run = api.get("/v1/runs/1").await;
    assert_eq!(run["status"], "cancelled");
    assert_eq!(run["steps"][1]["kind"], "sleep");
    let actions =
        "run_started run_deferred run_rejected run_retried run_approved run_cancelled runs_rebuilt";
    assert_eq!(sandbox.text(AUDIT).await.replace("operator.", ""), actions);
}
