//! Every route of the spec is closed to no token, to the wrong role and to another tenant.

use serde_json::{Value, json};

use crate::support::api::{Answer, Api, LOOPBACK, TOKENS, order, rows_of};
use crate::support::flow::config;
use crate::support::{Receiver, Sandbox, assert_has, hook};

/// Every route of the spec under `/v1`, as `METHOD /path`, with the ids and names of the tenant
/// `acme` filled in.
async fn routes(api: &Api, [event, dispatch, run]: [&str; 3]) -> Vec<String> {
    let spec = api.token("").get("/openapi.json").await;
    let fill = |path: &str| {
        let id = if path.starts_with("/v1/events") {
            event
        } else if path.starts_with("/v1/runs") {
            run
        } else {
            dispatch
        };
        let name = if path.starts_with("/v1/pools") {
            "events_change"
        } else {
            "acme-hook"
        };
        let path = path.replace("{id}", id).replace("{name}", name);
        path.replace("/timeline", "/timeline?aggregate_type=order&aggregate_id=1")
    };
    let mut routes = Vec::new();
    for (path, methods) in spec["paths"].as_object().unwrap() {
        if !path.starts_with("/v1") {
            continue;
        }
        for method in methods.as_object().unwrap().keys() {
            routes.push(format!("{} {}", method.to_uppercase(), fill(path)));
        }
    }
    assert!(routes.len() > 40, "{routes:?}");
    routes
}

/// A body that the route would act on, if the caller were allowed to use it.
fn body(route: &str) -> Value {
    match route.split_once(' ').unwrap() {
        ("POST", "/v1/events") => order(9, None),
        ("POST", "/v1/events/batch") => json!({"events": [order(9, None)]}),
        ("POST", "/v1/dispatches/retry" | "/v1/dispatches/cancel") => json!({"status": "dead"}),
        ("POST", "/v1/endpoints") => {
            json!({"name": "new", "url": "http://127.0.0.1:1", "tenant_id": "acme"})
        }
        ("POST", "/v1/subscriptions") => {
            json!({"name": "new", "events": "*", "webhook": "acme-hook"})
        }
        ("POST", "/v1/runs") => json!({"flow": "f"}),
        ("POST", path) if path.ends_with("/replay") => json!({"all": true}),
        ("PATCH", path) if path.starts_with("/v1/endpoints") => {
            json!({"url": "http://127.0.0.1:1"})
        }
        ("PATCH", _) => json!({"enabled": false}),
        _ => json!({}),
    }
}

/// Calls one route with no token, with each wrong role, and as the tenant `zenith`.
async fn assert_route_is_guarded(api: &Api, route: &str) {
    let is_read = route.starts_with("GET");
    let body = body(route).to_string();
    let status = async |token: &str| {
        let response = api.token(token).open(route, body.clone()).await;
        response.status().as_u16()
    };
    assert_eq!(status("").await, 401, "{route}");
    assert_eq!(status("wrong").await, 401, "{route}");
    if route == "GET /v1/whoami" {
        return;
    }
    if !route.starts_with("POST /v1/events") {
        assert_eq!(status("publish").await, 403, "{route}");
    }
    let as_reader = status("read").await;
    if is_read {
        assert!([200, 404].contains(&as_reader), "{route}: {as_reader}");
    } else {
        assert_eq!(as_reader, 403, "{route}");
    }
    if route.ends_with("/stream") {
        return;
    }
    let answer = api.token("zenith").send(route, body.clone()).await;
    assert_reaches_no_other_tenant(route, &answer);
    let hid_one_item = is_read && !route.ends_with("/replay") && answer.status == 404;
    if hid_one_item {
        assert_eq!(
            status("acme").await,
            200,
            "its own tenant cannot use {route}"
        );
    }
}

/// The answer to `zenith` lists only that tenant's rows, changes nothing, or is a refusal.
fn assert_reaches_no_other_tenant(route: &str, answer: &Answer) {
    match answer.status {
        200 if route.starts_with("GET") => {
            let page = answer.json(200);
            for row in rows_of(&page).expect(route) {
                assert_eq!(row["tenant_id"], "zenith", "{route}: {page}");
            }
        }
        200 => assert_eq!(answer.json(200)["count"], 0, "{route}"),
        422 => assert_eq!(route, "POST /v1/subscriptions", "{answer:?}"),
        status => assert!([403, 404].contains(&status), "{route}: {answer:?}"),
    }
}

#[tokio::test]
async fn with_no_token_configured_everything_is_refused() {
    let sandbox = Sandbox::new("").await;
    let (_worker, api) = sandbox.api().await;
    for route in routes(&api, ["1"; 3]).await {
        let detail = api.send(&route, "{}").await.problem(401, "unauthorized");
        assert_has(&detail, "no token is configured");
    }
}

#[tokio::test]
async fn each_route_refuses_no_token_the_wrong_role_and_another_tenant() {
    let receiver = Receiver::with_statuses(&[500]).await;
    let keys = format!(
        "{}{TOKENS}{LOOPBACK}retry: {{max_attempts: 1}}",
        config(&receiver.url())
    );
    let sandbox = Sandbox::with_flow_in(&keys, "steps: [{id: ask, approval: {}}]").await;
    let (_worker, api) = sandbox.api().await;
    api.token("acme")
        .subscribe("acme-hook", &receiver.url())
        .await;
    let event = api
        .post("/v1/events", order(1, Some("acme")))
        .await
        .json(201);
    api.post("/v1/events", order(1, None)).await.json(201);
    let run = api
        .post("/v1/runs", json!({"flow": "f", "tenant_id": "acme"}))
        .await
        .json(201);
    sandbox.wait_for_dispatches("status", "dead\nsent").await;
    api.post(
        "/v1/subscriptions/acme-hook/replay",
        json!({"from_id": "1", "missing": true}),
    )
    .await
    .json(200);
    let ids = [
        event["event_id"].as_str().unwrap(),
        "1",
        run["run_id"].as_str().unwrap(),
    ];
    let everything = "SELECT (SELECT string_agg(q::text, '') FROM outboxd.dispatch_queue q),
                          (SELECT string_agg(e::text, '') FROM outboxd.endpoints e),
                          (SELECT string_agg(s::text, '' ORDER BY id) FROM outboxd.subscriptions s),
                          (SELECT string_agg(r::text, '') FROM outboxd.run_summary r),
                          (SELECT count(*)
                           FROM outboxd.events
                           WHERE tenant_id IS DISTINCT FROM 'zenith')";
    let before = sandbox.text(everything).await;

    for route in routes(&api, ids).await {
        assert_route_is_guarded(&api, &route).await;
    }
    assert_eq!(sandbox.text(everything).await, before);

    let acme = api.token("acme");
    assert_eq!(
        acme.list("/v1/events?event_types=order.*", "tenant_id")
            .await,
        "acme"
    );
    assert_eq!(
        acme.list(
            "/v1/events/timeline?aggregate_type=order&aggregate_id=1",
            "tenant_id"
        )
        .await,
        "acme"
    );
    assert_eq!(
        acme.list("/v1/destinations", "destination").await,
        "webhook:acme-hook"
    );
    acme.send("GET /v1/events?tenant_id=zenith", "")
        .await
        .problem(403, "forbidden");
    acme.post("/v1/events", order(2, Some("acme")))
        .await
        .problem(403, "forbidden");
    acme.post("/v1/destinations/hook/resume", json!({}))
        .await
        .problem(404, "not_found");
    acme.post(
        "/v1/subscriptions",
        json!({"name": "s", "events": "*", "webhook": "hook"}),
    )
    .await
    .problem(422, "invalid_argument");
    acme.post(
        "/v1/subscriptions",
        json!({"name": "s", "events": "*", "flow": "f"}),
    )
    .await
    .problem(403, "forbidden");
}

#[tokio::test]
async fn a_tenant_cannot_undo_the_operators_work_or_take_what_all_share() {
    let config = format!(
        "{}{TOKENS}{LOOPBACK}max_fanout: 1",
        hook("http://127.0.0.1:1", "", "delay: 1d")
    );
    let sandbox = Sandbox::new(&format!("{TOKENS}{LOOPBACK}")).await;
    let (_worker, api) = sandbox.api().await;
    let acme = api.token("acme");
    acme.subscribe("own", "http://127.0.0.1:1").await;
    sandbox.apply(&config).await;
    api.post("/v1/events", order(1, Some("acme")))
        .await
        .json(201);
    let answer = acme
        .post("/v1/dispatches/cancel", json!({"status": "queued,held"}))
        .await;
    assert_eq!(answer.json(200)["count"], 1);
    assert_eq!(
        sandbox.dispatches("destination, status").await,
        "webhook:hook|queued\nwebhook:own|cancelled"
    );

    api.post("/v1/destinations/own/pause", json!({}))
        .await
        .json(200);
    acme.send("DELETE /v1/endpoints/own", "").await.json(200);
    acme.subscribe("own", "http://127.0.0.1:1").await;
    acme.post("/v1/destinations/own/resume", json!({}))
        .await
        .problem(403, "forbidden");
    acme.post("/v1/runs/1/approve", json!({}))
        .await
        .problem(403, "forbidden");
    acme.send("PATCH /v1/subscriptions/own", r#"{"filter": "$.a"}"#)
        .await
        .problem(403, "forbidden");
    acme.post("/v1/dispatches/retry", json!({"cause": "x".repeat(3000)}))
        .await
        .problem(422, "invalid_argument");

    let mut streams = Vec::new();
    for caller in [&acme; 9].into_iter().chain([&api]) {
        streams.push(caller.open("GET /v1/events/stream", "").await);
    }
    assert_eq!(streams[7].status(), 200);
    assert_eq!(streams[8].status(), 429);
    assert_eq!(streams[9].status(), 200);
    for n in 1..=50 {
        let made = acme
            .post(
                "/v1/subscriptions",
                json!({"name": format!("s{n}"), "events": "a", "webhook": "own"}),
            )
            .await;
        assert_eq!(made.status, if n < 50 { 201 } else { 409 });
    }
}
