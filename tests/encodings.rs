//! A database may have any encoding. A row that cannot be read is settled alone.

use std::sync::{Arc, Mutex};

use wiremock::ResponseTemplate;

use crate::support::api::TOKENS;
use crate::support::cluster::SHARED;
use crate::support::{NO_POLLING, Receiver, Sandbox, assert_has, hook};

/// Each encoding, with a byte that it can store and that has no equal in Unicode.
const ENCODINGS: [(&str, &str); 2] = [("SQL_ASCII", r"\xe9"), ("WIN1252", r"\x81")];

async fn sandbox_in(encoding: &str, config: &str) -> Sandbox {
    let options = format!("ENCODING '{encoding}' TEMPLATE template0");
    let sandbox = Sandbox::created_with(&SHARED, &options).await;
    let flow = "{name: f, steps: [{id: a, wait_for: {event: order.a, match: {n: '1'}}}]}";
    sandbox.write("flows/f.yaml", flow);
    sandbox.run("migrate").await.ok();
    sandbox.apply(config).await;
    sandbox
}

#[tokio::test]
async fn a_row_with_a_bad_byte_in_any_place_is_dead_and_everything_else_goes_on() {
    for (encoding, byte) in ENCODINGS {
        let receiver = Receiver::accepting().await;
        let keys = "ordered: true, dedupe: true";
        let config = hook(&receiver.url(), "", keys) + NO_POLLING + TOKENS;
        let sandbox = sandbox_in(encoding, &config).await;
        let bad = format!("'caf' || convert_from('{byte}', '{encoding}')");
        let publish = async |arguments: &str| {
            let call = format!("SELECT outboxd.publish('order.a', 'order', {arguments})");
            sandbox.execute(&call).await;
        };
        // These are found by the first survey, and the others as they arrive.
        let in_many_lanes = format!(
            "n, '{{}}', tenant_id => {bad} || n) FROM generate_series(101, 700) n WHERE (true"
        );
        publish(&in_many_lanes).await;
        let (_worker, api) = sandbox.api().await;
        publish(&format!(
            "1, jsonb_build_object('n', {bad}, 'idempotency_key', {bad})"
        ))
        .await;
        publish(&format!("{bad}, '{{}}', start_task => {bad}")).await;
        publish(&format!(
            "2, '{{}}', tenant_id => {bad}, idempotency_key => {bad}"
        ))
        .await;
        publish(r#"3, '{"name": "café"}'"#).await;

        let outcomes = "SELECT status, count(*), max(last_error) FROM outboxd.outbox_dispatches GROUP BY 1 ORDER BY 1";
        let expected = "dead|603|its event or its target has text that cannot be converted to UTF-8\n\
                        queued|1|\nsent|1|";
        sandbox.wait_for(outcomes, expected).await;
        assert_eq!(receiver.requests()[0].json()["data"]["name"], "café");

        assert_has(&sandbox.run("status").await.ok(), "task:caf?");
        assert_has(
            &sandbox.run("dispatches list --json").await.ok(),
            "order/caf?",
        );
        assert_has(&sandbox.run("events show 601").await.ok(), "caf?");
        assert_has(
            &api.list("/v1/events?after_event_id=600", "tenant_id").await,
            "caf?",
        );
        api.get("/v1/dispatches/dead-letters").await;
        assert_has(
            &api.list("/v1/destinations", "destination").await,
            "task:caf?",
        );
    }
}

#[tokio::test]
async fn an_answer_that_the_encoding_cannot_store_does_not_lose_the_outcome() {
    let receiver =
        Receiver::answering(|_, _| ResponseTemplate::new(500).set_body_string("no 🙁")).await;
    let sandbox = sandbox_in(
        "LATIN1",
        &hook(&receiver.url(), "retry: {max_attempts: 1}", ""),
    )
    .await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.a", r#"{"name": "café"}"#).await;
    sandbox
        .wait_for_dispatches("status, left(last_error, 8)", "dead|HTTP 500")
        .await;
    assert_eq!(receiver.requests()[0].json()["data"]["name"], "café");
}

#[tokio::test]
async fn a_consumer_gets_every_event_up_to_one_that_cannot_be_read_and_names_that() {
    let sandbox = sandbox_in("SQL_ASCII", "").await;
    let publish = r"SELECT outboxd.publish('a', 'a', id, '{}')
                    FROM unnest(ARRAY['1', '2', convert_from('\xe9', 'SQL_ASCII'), '4']) id";
    sandbox.execute(publish).await;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let shared = Arc::clone(&seen);
    let consumer = outboxd::Consumer::new("c", move |event: outboxd::Event| {
        shared.lock().unwrap().push(event.event_id);
        async { Ok(()) }
    });
    let worker = sandbox.embedded("").consumer(consumer);
    let _worker = tokio::spawn(worker.run(std::future::pending()));
    let has_failed = "SELECT last_event_id, failures > 0 FROM outboxd.event_drain_state";
    sandbox.wait_for(has_failed, "2|t").await;
    assert_has(
        &sandbox.run("consumers").await.ok(),
        "cannot be converted to UTF-8",
    );
    assert_eq!(*seen.lock().unwrap(), [1, 2]);
}
