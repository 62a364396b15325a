//! A call to a REST API is as its templates say, with a login that stays fresh and stays secret.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use wiremock::matchers::{any, body_string, header, path};
use wiremock::{Mock, MockServer, Request, ResponseTemplate};

use crate::brokers::connector;
use crate::support::{CuttingProxy, Receiver, Sandbox};

#[tokio::test]
async fn method_path_and_body_follow_the_event_and_a_value_stays_in_its_place() {
    let api = MockServer::start().await;
    Mock::given(path("/v1/orders/invalid"))
        .respond_with(ResponseTemplate::new(422))
        .mount(&api)
        .await;
    Mock::given(any())
        .respond_with(ResponseTemplate::new(204))
        .mount(&api)
        .await;
    let keys = format!(
        "kind: http, url: '{}/v1?k=1', method: '{{{{ payload.verb }}}}', \
         path: '/orders/{{{{ payload.id }}}}?q={{{{ payload.id }}}}', \
         body: {{total: '{{{{ payload.total }}}}'}}, \
         auth: {{basic: {{username: shop, password: secret}}}}",
        api.uri()
    );
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    for (verb, id) in [
        ("put", "a/../b c?d&e#ü"),
        ("PUT", ".."),
        ("DELETE", ""),
        ("TRACE", "1"),
        ("PUT", "invalid"),
    ] {
        sandbox
            .publish(
                "order.changed",
                &format!(r#"{{"verb": "{verb}", "id": "{id}", "total": 19.90}}"#),
            )
            .await;
    }
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, split_part(last_error, ':', 1)",
            "sent|\ndead|path\ndead|path\ndead|method\ndead|HTTP 422",
        )
        .await;

    let requests = api.received_requests().await.unwrap();
    let request = requests
        .iter()
        .find(|request| !request.url.path().ends_with("invalid"))
        .unwrap();
    let value = "a%2F..%2Fb%20c%3Fd%26e%23%C3%BC";
    assert_eq!(requests.len(), 2);
    assert_eq!(request.method.as_str(), "PUT");
    assert_eq!(request.body, br#"{"total":19.90}"#);
    assert_eq!(
        format!("{}?{}", request.url.path(), request.url.query().unwrap()),
        format!("/v1/orders/{value}?k=1&q={value}")
    );
    let id = sandbox
        .text(
            "SELECT 'msg_' || replace(uid::text, '-', '')
             FROM outboxd.outbox_dispatches
             WHERE id = 1",
        )
        .await;
    for (name, value) in [
        ("idempotency-key", &*id),
        ("outboxd-event-type", "order.changed"),
        ("authorization", "Basic c2hvcDpzZWNyZXQ="),
    ] {
        assert_eq!(request.headers[name], value);
    }
}

#[tokio::test]
async fn a_token_is_shared_and_refreshed_once_on_a_401() {
    let api = MockServer::start().await;
    let issued = Arc::new(AtomicUsize::new(0));
    let valid = Arc::new(AtomicUsize::new(1));
    let counter = Arc::clone(&issued);
    let wanted = Arc::clone(&valid);
    let issue = move |_: &Request| {
        let token = format!(
            "token-number-{}",
            counter.fetch_add(1, Ordering::SeqCst) + 1
        );
        ResponseTemplate::new(200).set_body_json(json!({"access_token": token, "expires_in": 3600}))
    };
    let grant = Mock::given(path("/token")).and(header("authorization", "Basic c2hvcDphJTNBYg=="));
    grant
        .and(body_string("grant_type=client_credentials&scope=a+b"))
        .respond_with(issue)
        .mount(&api)
        .await;
    let answer = move |request: &Request| {
        let given = request.headers["authorization"].to_str().unwrap();
        if given == format!("Bearer token-number-{}", wanted.load(Ordering::SeqCst)) {
            ResponseTemplate::new(200)
        } else {
            ResponseTemplate::new(401).set_body_string(format!("{given} is no good"))
        }
    };
    Mock::given(path("/orders"))
        .respond_with(answer)
        .mount(&api)
        .await;
    let keys = format!(
        "kind: http, url: '{0}/orders', \
         auth: {{oauth2: {{token_url: '{0}/token', client_id: shop, \
                           client_secret: 'a:b', scope: [a, b]}}}}, \
         retry: {{initial: 1h}}",
        api.uri()
    );
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    let _worker = sandbox.worker().await;
    for round in 1..=2 {
        valid.store(round, Ordering::SeqCst);
        sandbox.publish_orders(30).await;
        sandbox.wait_until_all_sent().await;
        assert_eq!(issued.load(Ordering::SeqCst), round);
    }
    valid.store(0, Ordering::SeqCst);
    sandbox.publish_orders(1).await;
    let unsent =
        "SELECT status, attempts, last_error FROM outboxd.outbox_dispatches WHERE attempts <> 1";
    sandbox
        .wait_for(unsent, "queued|0|HTTP 401: Bearer [redacted] is no good")
        .await;
    assert_eq!(issued.load(Ordering::SeqCst), 3);
}

#[tokio::test]
async fn nothing_is_lost_when_the_api_is_cut_off() {
    let api = Receiver::accepting().await;
    let proxy = CuttingProxy::to(api.address().port()).await;
    let sandbox = Sandbox::new(&connector(
        &format!(
            "kind: http, url: 'http://127.0.0.1:{}', auth: {{bearer: abc}}",
            proxy.port
        ),
        "",
    ))
    .await;
    proxy.drain_through_cuts(&sandbox, 300, 20_000).await;
    let numbers: std::collections::HashSet<_> = api
        .requests()
        .iter()
        .map(|request| request.json()["n"].as_u64())
        .collect();
    assert_eq!(numbers.len(), 300);
}
