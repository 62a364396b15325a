//! A command and its route apply the same rules.

use serde_json::json;

use crate::support::api::{TOKENS, order};
use crate::support::flow::config;
use crate::support::{Sandbox, assert_has};

/// No worker has a handler for the task, so its dispatches stay queued.
const SUBSCRIPTION: &str = "subscriptions: [{name: orders, events: order.*, task: unhandled}]\n";
const REPLAY: &str = "/v1/subscriptions/orders/replay";

async fn with_subscription() -> Sandbox {
    Sandbox::new(&format!("{SUBSCRIPTION}{TOKENS}")).await
}

async fn with_flow(steps: &str) -> Sandbox {
    Sandbox::with_flow_in(&(config("http://127.0.0.1:1") + TOKENS), steps).await
}

#[tokio::test]
async fn a_refused_change_of_dispatches_names_its_cause() {
    let sandbox = with_subscription().await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish_orders(2).await;
    sandbox.run("dispatches cancel 1").await.ok();

    let cases = [
        ("2 99", json!({"ids": [2, 99]}), "there is no dispatch 99"),
        (
            "1 2",
            json!({"ids": [1, 2]}),
            "dispatch 1 is cancelled; it must be queued, dead or held",
        ),
        (
            "2 --status dead",
            json!({"ids": [2], "status": "dead"}),
            "dispatch 2 is queued; the filters do not match it",
        ),
    ];
    for (arguments, body, cause) in cases {
        let expected = format!("nothing was changed: {cause}");
        let command = sandbox.run(&format!("dispatches cancel {arguments}")).await;
        assert_has(&command.failed(1), &expected);
        let route = api.post("/v1/dispatches/cancel", body).await;
        assert_eq!(route.problem(409, "not_changeable"), expected);
    }
    assert_eq!(sandbox.dispatches("status").await, "cancelled\nqueued");
}

#[tokio::test]
async fn a_refusal_tells_a_tenant_nothing_about_another_tenants_dispatch() {
    let sandbox = with_subscription().await;
    let (_worker, api) = sandbox.api().await;
    let event = order(1, Some("acme"));
    api.post("/v1/events", event).await.json(201);

    let body = json!({"ids": [1]});
    let other = api.token("zenith");
    let answer = other.post("/v1/dispatches/cancel", body.clone()).await;
    assert_eq!(
        answer.problem(409, "not_changeable"),
        "nothing was changed: there is no dispatch 1"
    );

    let owner = api.token("acme");
    let answer = owner.post("/v1/dispatches/cancel", body).await;
    let detail = answer.problem(409, "not_changeable");
    assert_has(&detail, "it goes to no endpoint of this tenant");
    assert_eq!(sandbox.dispatches("status").await, "queued");
}

#[tokio::test]
async fn a_runs_timer_is_left_to_the_run() {
    let sandbox = with_flow("steps: [{id: rest, sleep: 1d}]").await;
    let (_worker, api) = sandbox.api().await;
    sandbox.run("runs start f").await.ok();
    sandbox.wait_for_runs("status", "waiting").await;
    let timer = "SELECT id FROM outboxd.dispatch_queue WHERE run_id = 1";
    let id = sandbox.text(timer).await;

    let expected = format!("nothing was changed: dispatch {id} belongs to run 1");
    let command = sandbox.run(&format!("dispatches retry {id}")).await;
    assert_has(&command.failed(1), &expected);
    let route = api.post("/v1/dispatches/retry", json!({"ids": [id]})).await;
    assert_eq!(route.problem(409, "not_changeable"), expected);
}

#[tokio::test]
async fn a_status_that_cannot_be_changed_is_refused_in_the_same_words() {
    let sandbox = with_subscription().await;
    let (_worker, api) = sandbox.api().await;

    let expected = "a sent dispatch cannot be retried; only a queued, dead or held one";
    let command = sandbox.run("dispatches retry --status dead,SENT").await;
    assert_has(&command.failed(2), expected);
    let body = json!({"status": "dead,SENT"});
    let route = api.post("/v1/dispatches/retry", body).await;
    assert_eq!(route.problem(422, "invalid_argument"), expected);
}

#[tokio::test]
async fn a_tree_is_found_by_its_events_uid() {
    let sandbox = with_subscription().await;
    let (_worker, api) = sandbox.api().await;
    let event = order(1, Some("acme"));
    api.post("/v1/events", event).await.json(201);
    let uid = sandbox.text("SELECT uid FROM outboxd.events").await;

    let by_id = api.get("/v1/events/1/tree").await;
    let command = sandbox.run(&format!("events tree {uid} --json")).await;
    assert_eq!(command.json(), by_id);
    let path = format!("/v1/events/{uid}/tree");
    assert_eq!(api.get(&path).await, by_id);

    let other = api.token("zenith");
    let answer = other.send(&format!("GET {path}"), "").await;
    assert_eq!(answer.problem(404, "not_found"), "there is no such event");
}

#[tokio::test]
async fn a_replay_whose_window_ends_before_it_starts_is_refused() {
    let sandbox = with_subscription().await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish_orders(2).await;

    let expected = "the window ends before it starts";
    let cases = [
        ("--from-id 2 --to-id 1", json!({"from_id": 2, "to_id": 1})),
        (
            "--since 1h --until 2h",
            json!({"since": "1h", "until": "2h"}),
        ),
    ];
    for (flags, body) in cases {
        let command = sandbox.run(&format!("replay orders {flags}")).await;
        assert_has(&command.failed(2), expected);
        let route = api.post(REPLAY, body).await;
        assert_eq!(route.problem(422, "invalid_argument"), expected);
    }

    let one_event = api.post(REPLAY, json!({"from_id": 2, "to_id": 2})).await;
    assert_eq!(one_event.json(200)["queued"], 1);
}

#[tokio::test]
async fn the_replay_of_a_removed_subscription_can_be_cancelled() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish_orders(2).await;
    for name in ["first", "second"] {
        let new = json!({"name": name, "events": "order.*", "task": "unhandled"});
        api.post("/v1/subscriptions", new).await.json(201);
        sandbox.run(&format!("replay {name} --all")).await.ok();
        let remove = format!("DELETE /v1/subscriptions/{name}");
        api.send(&remove, "").await.json(200);
    }

    let command = sandbox.run("replay first --cancel --json").await;
    assert_eq!(command.json()["cancelled"], 2);
    let route = api.send("DELETE /v1/subscriptions/second/replay", "").await;
    assert_eq!(route.json(200)["count"], 2);

    // With nothing left to cancel, the name is unknown.
    let command = sandbox.run("replay first --cancel").await;
    assert_has(&command.failed(1), "there is no subscription first");
    let route = api.send("DELETE /v1/subscriptions/second/replay", "").await;
    assert_eq!(
        route.problem(404, "not_found"),
        "there is no such subscription"
    );
}

#[tokio::test]
async fn a_run_that_cannot_be_shown_says_why() {
    let sandbox = with_flow("steps: [{id: ask, approval: {}}]").await;
    let (_worker, api) = sandbox.api().await;
    let other_tenant = api.token("zenith");
    sandbox.run("pause flow:f").await.ok();
    sandbox.run("runs start f --tenant acme").await.ok();

    let expected = "run 1 has not started: its dispatch is queued";
    let pairs = [
        ("runs show 1", "GET /v1/runs/1"),
        ("runs approve 1", "POST /v1/runs/1/approve"),
    ];
    for (command, route) in pairs {
        assert_has(&sandbox.run(command).await.failed(1), expected);
        let answer = api.send(route, "").await;
        assert_eq!(answer.problem(404, "not_found"), expected);
    }
    let answer = other_tenant.send("GET /v1/runs/1", "").await;
    assert_eq!(answer.problem(404, "not_found"), "there is no such run");

    sandbox.run("resume flow:f").await.ok();
    sandbox.wait_for_runs("status", "waiting").await;
    sandbox.execute("DELETE FROM outboxd.run_summary").await;

    let expected = "run 1 has no summary";
    assert_has(&sandbox.run("runs show 1").await.failed(1), expected);
    let answer = api.send("GET /v1/runs/1", "").await;
    assert_has(&answer.problem(404, "not_found"), expected);
    let answer = other_tenant.send("GET /v1/runs/1", "").await;
    assert_eq!(answer.problem(404, "not_found"), "there is no such run");
}
