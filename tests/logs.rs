//! Logs are quiet while all is well, and nothing that is reported holds a secret or a payload.

use nix::sys::signal::Signal;
use serde_json::Value;
use wiremock::ResponseTemplate;

use crate::support::{
    Collector, Receiver, Running, SECRET, Sandbox, assert_has, assert_lacks, hook,
};

#[tokio::test]
async fn json_logs_are_quiet_until_a_failure_which_has_its_trace_id() {
    let receiver = Receiver::answering(|before, _| {
        ResponseTemplate::new(if before < 100 { 200 } else { 500 })
    })
    .await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "retry: {max_attempts: 1}", "")).await;
    let mut worker = sandbox.worker_with([("OUTBOXD_LOG_FORMAT", "json")]).await;
    sandbox.publish_orders(100).await;
    sandbox.wait_until_all_sent().await;
    assert_eq!(worker.stderr().lines().count(), 1, "{}", worker.stderr());

    sandbox
        .run(&format!(
            "publish order.paid order 1 --traceparent 00-{:032}-{:016}-01",
            7, 8
        ))
        .await
        .ok();
    worker.says("is dead").await;
    let log = worker.end(Signal::SIGTERM).await.failed(0);
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(lines[1]["level"], "WARN");
    assert_eq!(lines[1]["pool"], "events_outbound");
    assert_eq!(lines[1]["trace_id"], format!("{:032}", 7));

    let stderr = sandbox
        .run("run --pool none --log-format json")
        .await
        .failed(2);
    let fatal: Value = serde_json::from_str(&stderr).unwrap();
    assert_has(
        fatal["message"].as_str().unwrap(),
        "there is no pool `none`",
    );
}

#[tokio::test]
async fn what_a_receiver_echoes_reaches_no_log_span_or_error() {
    let echo = |_, request: &crate::support::receiver::Request| {
        let text = format!(
            "unknown customer in {} at {} with {}",
            request.json()["data"],
            request.path,
            request.headers["x-key"]
        );
        ResponseTemplate::new(422).set_body_string(text)
    };
    let collector = Collector::start(&[]).await;
    let receiver = Receiver::answering(echo).await;
    let url = format!("{}/hooks/pathtoken", receiver.url());
    let config = hook(
        &url,
        "retry: {max_attempts: 1}, headers: {x-key: headertoken}",
        "",
    ) + "  - {name: mapped, events: order.*, webhook: hook, map: {n: '{{ payload.email | int }}'}}";
    let sandbox = Sandbox::new(&config).await;
    let more = [
        ("OUTBOXD_LOG", "trace".to_owned()),
        ("DATABASE_URL", sandbox.url.replace('@', ":dbpassword@")),
    ];
    let worker = sandbox
        .worker_with(collector.variables("http/protobuf").into_iter().chain(more))
        .await;
    sandbox
        .publish(
            "order.created",
            r#"{"email": "zelda@example.com", "card": 4242424242424242}"#,
        )
        .await;
    sandbox.wait_for_dispatches("status", "dead\ndead").await;
    let spans = Value::from(collector.wait_for_spans(2).await).to_string();

    let stored = sandbox.dispatches("last_error").await
        + &sandbox
            .text("SELECT error FROM outboxd.dispatch_attempts")
            .await;
    for text in [spans, stored, worker.end(Signal::SIGTERM).await.failed(0)] {
        assert_has(&text, "HTTP 422: unknown customer in");
        for hidden in [
            "zelda",
            "42424242",
            "pathtoken",
            "headertoken",
            "dbpassword",
            &SECRET[6..],
        ] {
            assert_lacks(&text, hidden);
        }
    }
}

#[tokio::test]
async fn a_wrong_level_is_refused_in_either_format() {
    let sandbox = Sandbox::new("").await;
    for format in ["text", "json"] {
        let mut command = sandbox.command("status");
        command
            .env("OUTBOXD_LOG", "verbose")
            .env("OUTBOXD_LOG_FORMAT", format);
        let refusal = Running::start(&mut command).finished().await.failed(2);
        assert_has(&refusal, "OUTBOXD_LOG: expected error, warn");
    }
}
