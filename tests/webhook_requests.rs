//! What a receiver gets is signed, exact, and as documented.

use serde_json::json;

use crate::support::receiver::Request;
use crate::support::tls::TlsFront;
use crate::support::{Receiver, Running, SECRET, Sandbox, assert_has, hook, peer, verifies};

const PUBLISH: &str = r#"SELECT outboxd.publish(
                             'order.created', 'order', '4"2', '{"note": "naïve 🙂"}',
                             tenant_id => 'acme', uid => '01563e3a-b5d3-d676-4c61-efb99302bd5b',
                             occurred_at => '2026-01-31 10:30+01', source => 'web shop')"#;

async fn first_request(receiver: &Receiver, config: &str, publish: &str) -> Request {
    let sandbox = Sandbox::new(config).await;
    sandbox.execute(publish).await;
    let _worker = sandbox.worker().await;
    receiver.wait_for(1).await.remove(0)
}

#[tokio::test]
async fn the_request_has_the_documented_body_and_the_standardwebhooks_package_verifies_it() {
    let receiver = Receiver::accepting().await;
    let url = receiver.url().replace("://", "://user:p%40ss@") + "/hooks";
    let request = first_request(
        &receiver,
        &hook(&url, "headers: {X-Team: shop}", ""),
        PUBLISH,
    )
    .await;
    let body = json!({
        "id": "01563e3a-b5d3-d676-4c61-efb99302bd5b",
        "type": "order.created",
        "timestamp": "2026-01-31T09:30:00Z",
        "version": 1,
        "aggregate": {"type": "order", "id": "4\"2", "seq": 1},
        "tenant_id": "acme",
        "data": {"note": "naïve 🙂"},
    });
    assert_eq!(request.path, "/hooks");
    assert_eq!(request.json(), body);
    assert_eq!(request.headers["content-type"], "application/json");
    assert_eq!(request.headers["x-team"], "shop");
    assert_eq!(request.headers["authorization"], "Basic dXNlcjpwQHNz");
    assert!(verifies(&request, SECRET));
    let tampered = Request {
        body: request.body.replace("acme", "evil"),
        ..request
    };
    assert!(!verifies(&tampered, SECRET));
}

#[tokio::test]
async fn during_a_rotation_either_secret_verifies() {
    let receiver = Receiver::accepting().await;
    let new = "whsec_bmV3IHNlY3JldCBvZiAyNCBieXRlcyEh";
    let config = hook(&receiver.url(), "", "").replace(
        &format!("'{SECRET}'"),
        &format!("['{new}', '{SECRET}', '${{OLDER:-}}']"),
    );
    let request = first_request(&receiver, &config, PUBLISH).await;
    let unrelated = "whsec_bm90IG9uZSBvZiB0aGUgc2VjcmV0cyEh";
    assert!(verifies(&request, new));
    assert!(verifies(&request, SECRET));
    assert!(!verifies(&request, unrelated));
}

#[tokio::test]
async fn the_cloudevents_package_reads_the_cloudevents_format() {
    let receiver = Receiver::accepting().await;
    let request = first_request(
        &receiver,
        &hook(&receiver.url(), "format: CloudEvents", ""),
        PUBLISH,
    )
    .await;
    let expected = json!({
        "specversion": "1.0",
        "id": "01563e3a-b5d3-d676-4c61-efb99302bd5b",
        "source": "web%20shop",
        "type": "order.created",
        "subject": "4\"2",
        "time": "2026-01-31 09:30:00+00:00",
        "datacontenttype": "application/json",
        "eventversion": 1,
        "aggregatetype": "order",
        "aggregateseq": "1",
        "tenantid": "acme",
        "data": {"note": "naïve 🙂"},
    });
    assert_eq!(
        peer(
            "parse_cloudevent",
            &json!({"headers": request.headers, "body": request.body})
        ),
        expected
    );
    assert_eq!(
        request.headers["content-type"],
        "application/cloudevents+json"
    );
    assert!(verifies(&request, SECRET));
}

#[tokio::test]
async fn every_digit_arrives_also_through_a_map() {
    let big = "18446744073709551617";
    let long = "123456789012345.678901234567891";
    let payload = format!(
        r#"{{"a": {big}, "b": 19.90, "c": {long}, "d": {}1{}}}"#,
        "[".repeat(200),
        "]".repeat(200)
    );
    let shallow = format!(r#"{{"a": {big}, "b": 19.90, "c": {long}}}"#);
    let cases = [
        ("", &payload, payload.clone()),
        (
            "map: {all: '{{ payload }}', b: '{{ payload.b }}'}",
            &payload,
            format!(r#"{{"all":{payload},"b":19.90}}"#),
        ),
        (
            "map: ['{{ payload.a }} {{ payload.b }} {{ payload.c }}', 0.10]",
            &shallow,
            format!(r#"["{big} 19.90 {long}",0.10]"#),
        ),
    ];
    for (map, payload, data) in cases {
        let receiver = Receiver::accepting().await;
        let publish = format!("SELECT outboxd.publish('order.created', 't', '1', '{payload}')");
        let request = first_request(&receiver, &hook(&receiver.url(), "", map), &publish).await;
        assert_has(&request.body, &format!(r#","data":{data}}}"#));
    }
}

#[tokio::test]
async fn a_private_authority_is_trusted_only_where_it_is_named() {
    let receiver = Receiver::accepting().await;
    let front = TlsFront::server(receiver.address()).await;
    let sandbox = Sandbox::empty().await;
    sandbox.write("ca.pem", &front.authority_pem);
    let endpoint = format!(
        "url: 'https://{}', secret: '{SECRET}', retry: {{max_attempts: 1}}",
        front.address
    );
    sandbox.write(
        "outboxd.yaml",
        format!(
            "endpoints: {{a: {{{endpoint}, ca_file: ca.pem}}, b: {{{endpoint}}}}}\n\
         subscriptions: [{{name: a, events: '*', webhook: a}}, {{name: b, events: '*', webhook: b}}]"
        ),
    );
    let mut worker = sandbox.start("run --setup");
    worker.says("is running").await;
    sandbox.publish("order.created", "{}").await;
    sandbox.wait_for_dispatches("status", "sent\ndead").await;
    let errors = sandbox.dispatches("last_error").await;
    assert_has(&errors, "invalid peer certificate");
}

#[tokio::test]
async fn proxy_variables_are_not_obeyed() {
    let receiver = Receiver::accepting().await;
    let proxy = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox.publish("order.created", "{}").await;
    let _worker = Running::start(sandbox.command("run").env("http_proxy", proxy.url()));
    sandbox.wait_until_all_sent().await;
    assert_eq!(receiver.count(), 1);
    assert_eq!(proxy.count(), 0);
}
