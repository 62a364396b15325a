//! A run takes its steps in order, on the definition that it began with, and says what became of
//! it.

use serde_json::{Value, json};

use crate::support::flow::{config, echo};
use crate::support::{NO_POLLING, Receiver, Sandbox, Smtp, assert_has};

/// The `data` of each request that has arrived.
pub fn bodies(receiver: &Receiver) -> Vec<Value> {
    receiver
        .requests()
        .iter()
        .map(|request| request.json()["data"].clone())
        .collect()
}

#[tokio::test]
async fn steps_see_earlier_outputs_with_every_digit() {
    const NUMBERS: &str = "[18446744073709551617, 19.90, 0.123456789012345678901234567891]";
    let flow = r#"steps:
      - {id: first, webhook: hook, body: {numbers: "{{ payload.numbers }}", run: "{{ run.id }}"}}
      - {id: never, webhook: hook, if: steps.first.status != 200}
      - id: each
        for_each: steps.first.body.numbers
        as: number
        steps: [{id: one, webhook: hook, body: {n: "{{ number }}", text: "{{ index }}: {{ number }}"}}]
      - {id: mail, email: {to: a@example.com, template: t}, if: "{{ not steps.never }}"}
      - id: tell
        publish:
          type: told
          payload: {all: "{{ steps.each | map(attribute='one.body.n') | list }}"}"#;
    let receiver = echo().await;
    let smtp = Smtp::start("implicit", &[]).await;
    let sandbox = Sandbox::empty().await;
    sandbox.write(
        "templates/t/subject.txt",
        "Run {{ run.id }}: {{ steps.each[1].one.body.text }}",
    );
    sandbox.write("templates/t/body.txt", "");
    sandbox.write("flows/f.yaml", format!("name: f\n{flow}"));
    sandbox.run("migrate").await.ok();
    sandbox
        .apply(
            &(config(&receiver.url())
                + &smtp.config("")
                + "worker: {poll_interval: 1h}\nnotify: false"),
        )
        .await;
    assert_has(&sandbox.run("apply").await.ok(), "Nothing to change");
    let publish = format!(
        r#"SELECT outboxd.publish(
               'go', 'a', '1', '{{"numbers": {NUMBERS}}}', tenant_id => 't',
               correlation_id => 'c', direction => 'inbound')"#
    );
    sandbox.execute(&publish).await;
    let _worker = sandbox
        .worker_with([("DATABASE_URL", sandbox.role("worker").await)])
        .await;
    sandbox
        .wait_for_runs("run_id, flow, status, tenant_id", "1|f|completed|t")
        .await;

    let query = "SELECT payload -> 'all' FROM outboxd.events WHERE event_type = 'told'";
    assert_eq!(sandbox.text(query).await, NUMBERS);
    assert_eq!(smtp.mails()[0]["headers"]["subject"], "Run 1: 1: 19.90");
    let events = sandbox
        .text(
            "SELECT event_type, tenant_id, correlation_id, causation_id
             FROM outboxd.events
             WHERE event_id > 1
             ORDER BY event_id",
        )
        .await;
    assert_eq!(
        events,
        "workflow.run_started|t|c|1\ntold|t|c|1\nworkflow.run_completed|t|c|1"
    );
    let calls = sandbox
        .text("SELECT DISTINCT destination, pool, status FROM outboxd.outbox_dispatches ORDER BY 1")
        .await;
    assert_eq!(
        calls,
        "flow:f|events_inbound|sent\n\
         task:flow.publish|events_inbound|sent\n\
         task:send_email|events_outbound|sent\n\
         webhook:hook|events_outbound|sent"
    );
    let history = sandbox.history(1).await;
    let start = "RUN_STARTED, STEP_STARTED first, STEP_COMPLETED first, STEP_SKIPPED never, \
                 STEP_STARTED each";
    assert!(history.starts_with(start), "{history}");
    let output = sandbox
        .run_at(&sandbox.role("reader").await, "runs show 1")
        .await
        .ok();
    assert_has(&output, "each[2].one  webhook started");
    for change in [
        "DELETE FROM outboxd.flow_run_events",
        "UPDATE outboxd.flow_run_events SET kind = ''",
    ] {
        assert_has(&sandbox.refusal(change).await, "OB005");
    }
}

#[tokio::test]
async fn a_response_that_cannot_be_stored_as_it_is_still_ends_its_step() {
    let answers = [
        r#"{"a": "\u0000"}"#.to_owned(),
        "plain\0 text".to_owned(),
        String::new(),
        "x".repeat(70_000),
        r#""\ud800""#.to_owned(),
        "/s3cret-path".to_owned(),
        "[1e-16000]".to_owned(),
        "[1e999999]".to_owned(),
        "[".repeat(200) + &"]".repeat(200),
        r#"{"e": "1e999999", "n": 1E+2, "t": true}"#.to_owned(),
    ];
    let as_text = |place: usize| json!(answers[place]);
    let expected = [
        as_text(0),
        json!("plain text"),
        json!(null),
        json!(null),
        as_text(4),
        json!("[redacted]"),
        as_text(6),
        as_text(7),
        as_text(8),
        json!({"e": "1e999999", "n": 100, "t": true}),
    ];
    let receiver = Receiver::answering(move |before, _| {
        wiremock::ResponseTemplate::new(200).set_body_string(&answers[before])
    })
    .await;
    let flow =
        "steps: [{id: each, for_each: range(10), width: 1, steps: [{id: a, webhook: hook}]}]";
    let sandbox = Sandbox::with_flow(&(receiver.url() + "/s3cret-path"), flow).await;
    sandbox.publish("go", "{}").await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_runs("status", "completed").await;
    let outputs: Vec<Value> = serde_json::from_str(&sandbox.outputs("each", "").await).unwrap();
    assert_eq!(
        outputs[3]["a"],
        json!({"status": 200, "body_dropped": "it is too large or too slow"})
    );
    let stored: Vec<_> = outputs
        .iter()
        .map(|item| item["a"]["body"].clone())
        .collect();
    assert_eq!(stored, expected);
}

#[tokio::test]
async fn a_run_ends_on_the_version_that_it_began_with() {
    let flow = |word| {
        format!(
            "steps: [{{id: ask, approval: {{}}}}, {{id: say, webhook: hook, body: {{word: {word}}}}}]"
        )
    };
    let receiver = echo().await;
    let sandbox = Sandbox::with_flow(&receiver.url(), &flow("old")).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    sandbox.wait_for_runs("status", "waiting").await;
    sandbox.write("flows/f.yaml", format!("name: f\n{}", flow("new")));
    let output = sandbox.run("apply").await.ok();
    assert_has(
        &output,
        r#"step say body: {"word":"old"} -> {"word":"new"}"#,
    );
    let output = sandbox.run("runs start f --json").await.json();
    assert_eq!(output["run_id"], "2");
    sandbox
        .wait_for_runs("version, status", "1|waiting\n2|waiting")
        .await;
    // Neither the file nor the subscription is needed any more.
    std::fs::remove_file(sandbox.path("flows/f.yaml")).unwrap();
    sandbox.write(
        "outboxd.yaml",
        config(&receiver.url()).lines().next().unwrap(),
    );
    assert_has(&sandbox.run("apply --prune").await.ok(), "- flow f");
    let stderr = sandbox.run("runs start f").await.failed(1);
    assert_has(&stderr, "no flow `f` is applied");
    for run_id in 1..=2 {
        sandbox.run(&format!("runs approve {run_id}")).await.ok();
        receiver.wait_for(run_id).await;
    }
    sandbox
        .wait_for_runs("status", "completed\ncompleted")
        .await;
    assert_eq!(
        bodies(&receiver),
        [json!({"word": "old"}), json!({"word": "new"})]
    );
}

#[tokio::test]
async fn one_event_starts_one_run_per_subscription_and_a_new_flow_needs_no_restart() {
    let sandbox = Sandbox::new("worker: {poll_interval: 100ms}").await;
    let _workers = tokio::join!(sandbox.worker(), sandbox.worker());
    let again = r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                   SELECT event_id, 'flow_run', '{"flow": "f"}'
                   FROM outboxd.events, generate_series(1, 5)
                   WHERE event_type IN ('go', 'other')"#;
    sandbox.publish("other", "{}").await;
    sandbox.execute(again).await;
    sandbox.wait_for_state("flow:f", "unknown").await;
    sandbox.write("flows/f.yaml", "{name: f, steps: [{id: a, sleep: 0s}]}");
    sandbox
        .apply(
            "subscriptions: [{name: one, events: go, flow: f}, {name: two, events: go, flow: f}]",
        )
        .await;
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish('go', 'a', '1', '{{}}', start_flow => 'f'); {again}"
        ))
        .await;
    sandbox.run("replay one --all").await.ok();
    sandbox.wait_until_all_sent().await;
    let runs = "SELECT event_type, count(*)
                FROM outboxd.run_summary
                JOIN outboxd.events USING (event_id)
                WHERE status = 'completed'
                GROUP BY 1
                ORDER BY 1";
    assert_eq!(sandbox.text(runs).await, "go|2\nother|1");
}

#[tokio::test]
async fn a_run_with_much_to_work_out_does_so_in_many_transitions() {
    let flow = "steps: [{id: each, for_each: range(40), \
                         steps: [{id: no, sleep: 1d, if: item > payload.min}]}]";
    let sandbox = Sandbox::with_flow("http://127.0.0.1:1", flow).await;
    sandbox
        .publish(
            "go",
            &json!({"min": 99, "filler": "x".repeat(500_000)}).to_string(),
        )
        .await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_runs("status", "completed").await;
    let transitions = "SELECT count(*), count(DISTINCT recorded_at)
                       FROM outboxd.flow_run_events
                       WHERE kind = 'STEP_SKIPPED'";
    assert_eq!(sandbox.text(transitions).await, "40|5");
}

#[tokio::test]
async fn a_loop_of_causes_is_held() {
    let config = format!(
        "ledger: {{max_causation_depth: 3}}\n\
         subscriptions: [{{name: s, events: [go, workflow.run_completed], flow: f}}]\n\
         {NO_POLLING}"
    );
    let sandbox = Sandbox::with_flow_in(&config, "steps: [{id: a, sleep: 0s}]").await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    sandbox
        .wait_for_dispatches("status", "sent\nsent\nsent\nsent\nheld")
        .await;
    let errors = sandbox.dispatches("last_error").await;
    assert_has(
        &errors,
        "has 4 causes behind it, which is past ledger.max_causation_depth",
    );
    let start = "SELECT outboxd.publish(
                     'x', 'x', '1', '{}', start_task => 't',
                     causation_id => (SELECT max(event_id) FROM outboxd.events))";
    sandbox.execute(start).await;
    let query = "SELECT status FROM outboxd.outbox_dispatches WHERE destination = 'task:t'";
    assert_eq!(sandbox.text(query).await, "held");
}

#[tokio::test]
async fn each_call_is_a_cloudevent_of_its_own() {
    let receiver = Receiver::accepting().await;
    let config = config(&receiver.url()).replace("secret:", "format: cloudevents, secret:");
    let sandbox = Sandbox::with_flow_in(
        &config,
        "steps: [{id: a, webhook: hook}, {id: b, webhook: hook}]",
    )
    .await;
    let _worker = sandbox.worker().await;
    sandbox.publish("go", "{}").await;
    let requests = receiver.wait_for(2).await;
    assert_ne!(requests[0].json()["id"], requests[1].json()["id"]);
}
