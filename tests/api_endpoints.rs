//! Endpoints and subscriptions that are made at run time.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::api::{LOOPBACK, TOKENS, order};
use crate::support::{Manual, NO_POLLING, Receiver, Sandbox, assert_has, assert_lacks, verifies};

#[tokio::test]
async fn a_tenants_endpoint_gets_its_events_from_any_worker_and_its_secret_rotates() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&format!("{TOKENS}{LOOPBACK}{NO_POLLING}")).await;
    let (first, api) = sandbox.api().await;
    let (second, other) = sandbox.api_at(&sandbox.url).await;
    let keyed = api.token("acme").header("idempotency-key", "k");
    let secret = keyed
        .subscribe("hook", &(receiver.url() + "/hidden-path"))
        .await;
    assert_eq!(
        keyed
            .subscribe("hook", &(receiver.url() + "/hidden-path"))
            .await,
        secret
    );
    let first_log = first.end(Signal::SIGTERM).await.stderr;

    let api = other.clone();
    let acme = other.token("acme");
    api.post(
        "/v1/events/batch",
        json!({"events": [order(1, None), order(2, Some("zenith")), order(3, Some("acme"))]}),
    )
    .await
    .json(201);
    let request = receiver.wait_for(1).await.remove(0);
    assert!(verifies(&request, &secret));
    assert_eq!(request.json()["data"]["n"], 3);
    assert_eq!(request.path, "/hidden-path");

    let mut secrets = vec![secret];
    for (overlap, valid) in [("1h", vec![true, true]), ("0s", vec![false, false, true])] {
        let rotated = acme
            .post("/v1/endpoints/hook/rotate", json!({"overlap": overlap}))
            .await
            .json(200);
        secrets.push(rotated["secret"].as_str().unwrap().to_owned());
        // A worker takes a moment to hear of the new secret.
        let request = loop {
            let count = receiver.count();
            api.post("/v1/events", order(4, Some("acme")))
                .await
                .json(201);
            let request = receiver.wait_for(count + 1).await.remove(count);
            assert!(count < 50, "the new secret never signs");
            if verifies(&request, secrets.last().unwrap()) {
                break request;
            }
        };
        assert_eq!(
            secrets
                .iter()
                .map(|secret| verifies(&request, secret))
                .collect::<Vec<_>>(),
            valid
        );
    }

    // `apply --prune` leaves alone what is not from a configuration.
    sandbox.run("apply --prune").await.ok();
    assert_eq!(acme.list("/v1/subscriptions", "name").await, "hook");
    let stored = "SELECT string_agg(encode(sealed, 'escape') || origin, '')
                  FROM outboxd.endpoints
                  UNION ALL SELECT encode(body, 'escape')
                  FROM outboxd.stored_responses
                  UNION ALL SELECT e::text
                  FROM outboxd.events e";
    let seen = format!(
        "{}{}{first_log}{}",
        sandbox.text(stored).await,
        acme.get("/v1/endpoints").await,
        second.stderr()
    );
    for secret in &secrets {
        assert_lacks(&seen, &secret[6..]);
    }
    assert_lacks(&seen, "hidden-path");
}

#[tokio::test]
async fn a_changed_url_serves_the_backlog_and_a_removed_endpoint_takes_its_own_along() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&format!("{TOKENS}{LOOPBACK}")).await;
    let (_worker, api) = sandbox.api().await;
    api.subscribe("hook", "http://127.0.0.1:1").await;
    api.post(
        "/v1/endpoints",
        json!({"name": "hook", "url": receiver.url()}),
    )
    .await
    .problem(409, "name_taken");
    api.post("/v1/destinations/hook/pause", json!({}))
        .await
        .json(200);
    sandbox.publish_orders(1).await;
    api.send(
        "PATCH /v1/endpoints/hook",
        json!({"url": receiver.url()}).to_string(),
    )
    .await
    .json(200);
    api.post("/v1/destinations/hook/resume", json!({}))
        .await
        .json(200);
    sandbox.wait_for_dispatches("status", "sent").await;

    api.post("/v1/destinations/hook/pause", json!({}))
        .await
        .json(200);
    let detail = api
        .send("PATCH /v1/subscriptions/hook", r#"{"filter": "$.n >"}"#)
        .await
        .problem(422, "invalid_filter");
    assert_has(&detail, "jsonpath");
    api.send("PATCH /v1/subscriptions/hook", r#"{"filter": "$.n > 1"}"#)
        .await
        .json(200);
    sandbox.publish_orders(2).await;
    api.send("DELETE /v1/endpoints/hook", "").await.json(200);
    sandbox.publish_orders(2).await;
    assert_eq!(sandbox.dispatches("status").await, "sent\ncancelled");
    assert_eq!(api.list("/v1/subscriptions", "name").await, "");

    api.subscribe("hook", &receiver.url()).await;
    let answer = api.post("/v1/destinations/hook/resume", json!({})).await;
    assert_eq!(answer.json(200)["changed"], true, "a pause stays");
    sandbox.publish_orders(1).await;
    sandbox
        .wait_for_dispatches("status", "sent\ncancelled\nsent")
        .await;
}

#[tokio::test]
async fn a_private_address_is_not_dialled_however_it_is_named_unless_it_is_allowed() {
    let listener = Manual::start().await;
    let config = format!("{TOKENS}retry: {{max_attempts: 1}}\n");
    let port = listener.url().rsplit(':').next().unwrap().to_owned();
    let hosts = ["localhost", "127.0.0.1", "2130706433", "[::ffff:127.0.0.1]"]
        .map(|host| format!("http://{host}:{port}/"));
    let sandbox = Sandbox::new(&format!("{config}{LOOPBACK}")).await;
    let (allowing, api) = sandbox.api().await;
    for (index, url) in hosts.iter().enumerate() {
        api.subscribe(&format!("e{index}"), url).await;
    }
    sandbox.publish_orders(1).await;
    for _ in &hosts {
        listener.next().await.answer(200).await;
    }
    sandbox.wait_until_all_sent().await;
    allowing.end(Signal::SIGTERM).await;

    sandbox.write("outboxd.yaml", config);
    let (_worker, api) = sandbox.api_at(&sandbox.url).await;
    for url in &hosts[1..] {
        let detail = api
            .post("/v1/endpoints", json!({"name": "new", "url": url}))
            .await
            .problem(422, "invalid_argument");
        assert_has(&detail, "allow_private");
    }
    sandbox.publish_orders(1).await;
    sandbox
        .wait_for(
            "SELECT count(*)
             FROM outboxd.outbox_dispatches
             WHERE last_error LIKE '%allow_private%'",
            "4",
        )
        .await;
    assert!(!listener.has_caller());
}

#[tokio::test]
async fn without_the_key_no_endpoint_is_made_and_the_backlog_of_one_is_kept() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&format!("{TOKENS}{LOOPBACK}")).await;
    let (keyed, mut api) = sandbox.api().await;
    api.subscribe("hook", &receiver.url()).await;
    keyed.end(Signal::SIGTERM).await;
    sandbox.publish_orders(1).await;

    let (_keyless, http) = sandbox.listening_worker().await;
    api.url = http.url;
    let refusal = api
        .post(
            "/v1/endpoints",
            json!({"name": "new", "url": receiver.url()}),
        )
        .await;
    assert_has(
        &refusal.problem(409, "secret_key_missing"),
        "OUTBOXD_SECRET_KEY",
    );
    sandbox.wait_for_state("webhook:hook", "unknown").await;
    let _worker = sandbox.api_at(&sandbox.url).await;
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
}
