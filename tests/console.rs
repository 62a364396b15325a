//! The console, in headless Chromium.

use serde_json::json;
use wiremock::ResponseTemplate;

use crate::support::api::TOKENS;
use crate::support::{Receiver, Sandbox, assert_has, hook, peer};

#[tokio::test]
async fn a_dead_letter_is_found_and_retried_and_a_run_is_approved() {
    let markup = "<img src=x onerror=alert(1)>";
    let answer = move |before, _: &_| {
        ResponseTemplate::new(if before == 0 { 500 } else { 200 }).set_body_string(markup)
    };
    let receiver = Receiver::answering(answer).await;
    let config = format!(
        "{}  - {{name: go, events: go, flow: f}}\n{TOKENS}retry: {{max_attempts: 1}}",
        hook(&receiver.url(), "", "")
    );
    let sandbox = Sandbox::with_flow_in(
        &config,
        "steps: [{id: ask, approval: {}}, {id: rest, sleep: 0s}]",
    )
    .await;
    let (_worker, api) = sandbox.api().await;
    sandbox
        .publish(
            "order.created",
            r#"{"price": 19.90, "note": "<b>bold</b>"}"#,
        )
        .await;
    sandbox.publish("go", "{}").await;
    sandbox.wait_for_dispatches("status", "dead\nsent").await;

    assert_has(
        api.send("GET /", "").await.headers["content-security-policy"]
            .to_str()
            .unwrap(),
        "default-src 'none'",
    );
    let faults = tokio::task::spawn_blocking(move || peer("console", &json!(api.url)))
        .await
        .unwrap();
    assert_eq!(faults, json!([]));
    assert_eq!(receiver.count(), 2);
    assert_eq!(sandbox.outputs("ask", "by").await, "admin");
}
