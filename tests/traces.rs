//! One trace runs from the publisher's transaction to the receiver, and a collector's troubles are
//! its own.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::tls::Issued;
use crate::support::{
    Collector, Manual, Receiver, Running, Sandbox, assert_has, assert_lacks, eventually, free_port,
    hook,
};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PUBLISHER: &str = "00f067aa0ba902b7";

/// Publishes in the trace `TRACE`, and returns the context that it used.
async fn publish(sandbox: &Sandbox, flags: &str) -> String {
    let context = format!("00-{TRACE}-{PUBLISHER}-{flags}");
    let arguments =
        format!("traceparent => '{context}', tenant_id => 'acme', correlation_id => 'checkout-7'");
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish('order.created', 'order', '1', '{{}}', {arguments})"
        ))
        .await;
    context
}

/// The collector's variables and then `more`, which win where both set one.
fn variables(
    collector: &Collector,
    protocol: &str,
    more: &[(&'static str, &str)],
) -> Vec<(&'static str, String)> {
    let mut variables = collector.variables(protocol).to_vec();
    for &(name, value) in more {
        variables.push((name, value.to_owned()));
    }
    variables
}

/// The `traceparent` that names this span.
fn context_of(span: &Value) -> String {
    format!(
        "00-{}-{}-01",
        span["traceId"].as_str().unwrap(),
        span["spanId"].as_str().unwrap()
    )
}

#[tokio::test]
async fn a_failed_attempt_its_retry_and_the_receiver_are_in_the_publishers_trace() {
    for protocol in ["http/protobuf", "grpc"] {
        let collector = Collector::start(&[]).await;
        let receiver = Receiver::with_statuses(&[503, 200]).await;
        let sandbox = Sandbox::new(&hook(&receiver.url(), "retry: {initial: 10ms}", "")).await;
        publish(&sandbox, "01").await;
        sandbox
            .execute(
                "UPDATE outboxd.dispatch_queue
                 SET created_at = now() - interval '1h', next_attempt_at = now() - interval '1h'",
            )
            .await;
        let more = [
            ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=k3y"),
            ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
            (
                "OTEL_RESOURCE_ATTRIBUTES",
                "deployment.environment.name=test",
            ),
        ];
        let _worker = sandbox
            .worker_with(variables(&collector, protocol, &more))
            .await;

        let spans = collector.wait_for_spans(2).await;
        let requests = receiver.requests();
        println!("{spans:#?}");
        for (span, request) in spans.iter().zip(&requests) {
            assert_eq!(span["traceId"], TRACE);
            assert_eq!(span["parentSpanId"], PUBLISHER);
            assert_eq!(request.headers["traceparent"], context_of(span));
            assert_eq!(span["name"], "process webhook:hook");
            assert_eq!(span["kind"], "SPAN_KIND_CONSUMER");
            let expected = json!({
                "messaging.system": "outboxd",
                "messaging.operation.type": "process",
                "messaging.destination.name": "webhook:hook",
                "messaging.message.id": request.json()["id"],
                "messaging.message.conversation_id": "checkout-7",
                "outboxd.pool": "events_outbound",
                "outboxd.dispatch_id": "1",
                "outboxd.tenant_id": "acme",
            });
            for (key, value) in expected.as_object().unwrap() {
                assert_eq!(span["attributes"][key], *value, "{key}");
            }
        }
        let summary = |span: &Value| {
            let attributes = &span["attributes"];
            let was_late = attributes["outboxd.queued_seconds"].as_f64().unwrap() >= 3600.0;
            json!([
                attributes["outboxd.attempt"],
                attributes["outboxd.verdict"],
                span["status"]["message"],
                was_late
            ])
        };
        assert_eq!(
            spans.iter().map(summary).collect::<Value>(),
            json!([
                ["1", "retry", "HTTP 503", true],
                ["2", "delivered", null, false]
            ])
        );

        let request = collector
            .requests()
            .into_iter()
            .find(|request| request["resourceSpans"].is_array())
            .unwrap();
        let resource = &request["resourceSpans"][0]["resource"]["attributes"];
        assert_eq!(request["headers"]["x-key"], "k3y");
        assert_eq!(resource["service.name"], "outboxd");
        assert_eq!(resource["deployment.environment.name"], "test");
        assert_has(&sandbox.run("dispatches show 1").await.ok(), TRACE);
        eventually(
            "metrics are pushed, with those of the database",
            async || {
                let names: Vec<Value> = collector
                    .metrics()
                    .iter()
                    .map(|metric| metric["name"].clone())
                    .collect();
                names.contains(&json!("outboxd.pool.due"))
                    && names.contains(&json!("outboxd.pool.attempt_duration"))
            },
        )
        .await;
    }
}

#[tokio::test]
async fn both_protocols_work_under_a_private_authority() {
    let issued = Issued::to("127.0.0.1");
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    let files = [
        sandbox.write("cert.pem", issued.certificate.pem()),
        sandbox.write("key.pem", issued.key.serialize_pem()),
    ];
    let collector = Collector::start(&[&files[0], &files[1]]).await;
    let authority = sandbox.write("ca.pem", issued.authority_pem);
    let trust = [(
        "OTEL_EXPORTER_OTLP_CERTIFICATE",
        authority.to_str().unwrap(),
    )];
    for (protocol, count) in [("http/protobuf", 1), ("grpc", 2)] {
        let worker = sandbox
            .worker_with(variables(&collector, protocol, &trust))
            .await;
        publish(&sandbox, "01").await;
        collector.wait_for_spans(count).await;
        worker.end(Signal::SIGTERM).await.ok();
    }
}

#[tokio::test]
async fn the_publishers_decision_to_sample_holds_for_a_child_and_for_a_link() {
    for relation in ["child", "link"] {
        let collector = Collector::start(&[]).await;
        let receiver = Receiver::accepting().await;
        let config = hook(&receiver.url(), "", "ordered: true")
            + &format!("telemetry: {{attempt_span: {relation}}}");
        let sandbox = Sandbox::new(&config).await;
        let unsampled = publish(&sandbox, "00").await;
        sandbox.publish("order.untraced", "{}").await;
        publish(&sandbox, "01").await;
        let none_of_its_own = [
            ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
            ("OTEL_TRACES_SAMPLER_ARG", "0"),
        ];
        let worker = sandbox
            .worker_with(variables(&collector, "grpc", &none_of_its_own))
            .await;
        let requests = receiver.wait_for(3).await;
        collector.wait_for_spans(1).await;
        worker.end(Signal::SIGTERM).await.ok();

        let [span] = &collector.spans()[..] else {
            panic!("{:?}", collector.spans())
        };
        let passed_on: Vec<_> = requests
            .iter()
            .map(|request| request.headers.get("traceparent").cloned())
            .collect();
        assert_eq!(passed_on, [Some(unsampled), None, Some(context_of(span))]);
        assert_eq!(span["traceId"] == TRACE, relation == "child");
        assert_eq!(span["links"][0]["spanId"] == PUBLISHER, relation == "link");
    }
}

#[tokio::test]
async fn with_tracing_off_a_valid_context_is_passed_on() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "ordered: true")).await;
    let context = publish(&sandbox, "01").await;
    let zeros = format!("00-{:032}-{PUBLISHER}-01", 0);
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish('order.x', 'order', '1', '{{}}', traceparent => '{zeros}')"
        ))
        .await;
    let _worker = sandbox.worker().await;
    let requests = receiver.wait_for(2).await;
    assert_eq!(requests[0].headers.get("traceparent"), Some(&context));
    assert_eq!(requests[1].headers.get("traceparent"), None);
}

#[tokio::test]
async fn spans_that_wait_at_sigterm_arrive_even_that_of_an_abandoned_attempt() {
    let collector = Collector::start(&[]).await;
    let receiver = Manual::start().await;
    let sandbox =
        Sandbox::new(&(hook(&receiver.url(), "", "") + "worker: {shutdown_grace: 8s}")).await;
    let never_by_itself = ("OTEL_BSP_SCHEDULE_DELAY", "3600000");
    let worker = sandbox
        .worker_with(variables(&collector, "http/protobuf", &[never_by_itself]))
        .await;
    sandbox.publish_orders(2).await;
    let answered = receiver.next().await;
    let _hanging = receiver.next().await;
    answered.answer(200).await;
    worker.end(Signal::SIGTERM).await.ok();
    let verdicts: Vec<Value> = collector
        .spans()
        .iter()
        .map(|span| span["attributes"]["outboxd.verdict"].clone())
        .collect();
    assert_eq!(verdicts, ["delivered", "abandoned"]);
}

#[tokio::test]
async fn a_collector_that_hangs_holds_up_neither_delivery_nor_exit() {
    for protocol in ["http/protobuf", "grpc"] {
        let hanging = Manual::start().await;
        let receiver = Receiver::accepting().await;
        let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
        // With a timeout of an hour, any wait for the collector would outlast the test.
        let variables = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*hanging.url()),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
        ];
        let worker = sandbox.worker_with(variables).await;
        sandbox.publish_orders(3000).await;
        sandbox.wait_until_all_sent().await;
        let stderr = worker.end(Signal::SIGTERM).await.failed(0);
        assert_has(&stderr, "collector did not answer in time");
    }
}

#[tokio::test]
async fn with_the_collector_down_memory_levels_off_and_the_log_says_so_once() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "concurrency: 8", "")).await;
    let endpoint = format!(
        "http://user:hunter2@127.0.0.1:{}/v1/traces?key=hunter2",
        free_port()
    );
    let mut worker = sandbox
        .worker_with([("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", endpoint)])
        .await;
    let mut resident = Vec::new();
    for round in 1..=6 {
        sandbox.publish_orders(4000).await;
        eventually("the round is delivered", async || {
            receiver.count() == round * 4000
        })
        .await;
        resident.push(worker.resident_kilobytes());
    }
    // A span that is kept takes over 2 kB, so the last 16,000 would take 32 MB.
    assert!(resident[5] < resident[1] + 12_000, "{resident:?}");
    worker.says("spans are dropped").await;
    assert_eq!(worker.stderr().matches("spans are dropped").count(), 1);
    assert_lacks(&worker.stderr(), "hunter2");
}

#[tokio::test]
async fn a_wrong_variable_is_named_and_stops_only_a_worker() {
    let sandbox = Sandbox::new("").await;
    for (name, value) in [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "hunter2:4318"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "missing.pem"),
    ] {
        let run = |arguments| {
            let mut command = sandbox.command(arguments);
            command.env(
                "OTEL_EXPORTER_OTLP_ENDPOINT",
                format!("http://127.0.0.1:{}", free_port()),
            );
            Running::start(command.env(name, value)).finished()
        };
        let refusal = run("run").await.failed(2);
        assert_has(&refusal, &format!("{name}:"));
        assert_lacks(&refusal, "hunter2");
        run("status").await.ok();
    }
}

#[tokio::test]
async fn a_choice_or_a_number_that_is_not_understood_gets_a_warning_and_its_default() {
    let receiver = Receiver::accepting().await;
    let collector = Collector::start(&[]).await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    let wrong = [
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "thrift"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "10s"),
        ("OTEL_TRACES_SAMPLER", "xray"),
        ("OTEL_TRACES_SAMPLER_ARG", "10%"),
        ("OTEL_METRICS_EXPORTER", "console"),
    ];
    let worker = sandbox
        .worker_with(variables(&collector, "http/protobuf", &wrong))
        .await;
    sandbox.publish_orders(1).await;
    sandbox.wait_for_dispatches("status", "sent").await;
    collector.wait_for_spans(1).await;
    let log = worker.end(Signal::SIGTERM).await.stderr;
    for (name, _) in wrong {
        assert_has(&log, &format!("{name}: the value is ignored; expected"));
    }
    assert_eq!(collector.spans().len(), 1);
}
