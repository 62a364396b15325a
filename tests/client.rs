//! The client crate publishes what SQL publishes, and the in-memory bus agrees with both.

mod bus;

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{SpanContext, TraceContextExt, TraceFlags};
use outboxd::{NewEvent, publish, publish_many};
use outboxd_client::internal::{Arguments, call_publish, into_arguments};
use serde_json::{Value, json};

use crate::support::{Sandbox, assert_has};

const TYPES: &str = "
- type: paid
  direction: inbound
  aggregate_type: order
  version: 3
  min_version: 2
  payload: {required: [total], properties: {total: {type: number}}}
- type: paid
  direction: inbound
  aggregate_type: order
  version: 4
  payload: {required: [cents], properties: {cents: {type: integer, minimum: 1}}}
- {type: login, tier: audit}";

const UID: &str = "0190a6f0-1b2c-4d3e-8f40-5a6b7c8d9e0f";
const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

fn event(event_type: &str, payload: Value) -> NewEvent {
    NewEvent::new(event_type, "order", 1, payload)
}

fn plain() -> NewEvent {
    event("a", json!({}))
}

fn time(text: &str) -> DateTime<Utc> {
    text.parse().unwrap()
}

/// An event with every argument, each of which has a value that no other has.
fn full_event() -> NewEvent {
    NewEvent::new("full", "order", 7, json!({"n": 1}))
        .tenant_id("acme")
        .uid(UID)
        .event_version(3)
        .tier("domain")
        .direction("outbound")
        .actor_type("user")
        .actor_id("u1")
        .actor_name("Ann")
        .actor_metadata(json!({"role": "admin"}))
        .source("shop")
        .request_id("r1")
        .idempotency_key("k1")
        .correlation_id("c1")
        .causation_id(9)
        .traceparent(TRACEPARENT)
        .metadata(json!({"m": 2}))
        .occurred_at(time("2026-01-31T09:30:00.123456789Z"))
        .expected_seq(0)
        .start_task("ship")
        .start_flow("refund")
}

/// The SQLSTATE and the message of a refusal.
fn refusal(error: sqlx::Error) -> String {
    let error = error.into_database_error().unwrap();
    format!("{} {}", error.code().unwrap(), error.message())
}

#[tokio::test]
async fn rust_declares_the_arguments_that_the_catalog_has() {
    let sandbox = Sandbox::new("").await;
    let in_catalog: Vec<(String, String, bool)> = sandbox
        .rows(
            "SELECT a.name, format_type(a.type, NULL), a.n <= p.pronargs - p.pronargdefaults
             FROM pg_proc p,
                  unnest(p.proargnames, p.proargtypes::oid[]) WITH ORDINALITY a (name, type, n)
             WHERE p.proname = 'publish' AND p.prosecdef
             ORDER BY a.n",
        )
        .await;
    let mut in_rust = Vec::new();
    for argument in Arguments::ALL {
        let sql_type = match argument.sql_type.name() {
            // SQL takes a uuid as well as the text that Rust sends.
            "text" if argument.name == "uid" => "anycompatible",
            "timestamptz" => "timestamp with time zone",
            other => other,
        };
        let name = argument.name.to_owned();
        in_rust.push((name, sql_type.to_owned(), argument.is_required));
    }
    assert_eq!(in_rust, in_catalog);
}

#[test]
fn every_argument_has_a_method_of_new_event() {
    let json = json!(into_arguments(full_event()).unwrap());
    for argument in Arguments::ALL {
        let name = argument.name;
        assert!(!json[name].is_null(), "full_event() does not set {name}");
    }
}

#[tokio::test]
async fn every_optional_argument_has_a_flag_of_the_command() {
    let sandbox = Sandbox::empty().await;
    let help = sandbox.run("publish --help").await.ok();
    for argument in Arguments::ALL {
        if !argument.is_required {
            assert_has(&help, &format!("--{} ", argument.name.replace('_', "-")));
        }
    }
}

#[tokio::test]
async fn every_way_to_publish_stores_each_argument_in_its_own_column() {
    const STORED: &str = "
        SELECT event_type, aggregate_type, aggregate_id, payload, tenant_id, uid, event_version,
               tier, direction, actor_type, actor_id, actor_name, actor_metadata, source,
               request_id, idempotency_key, correlation_id, causation_id, traceparent, metadata,
               occurred_at AT TIME ZONE 'UTC',
               (SELECT string_agg(destination, ' ' ORDER BY id) FROM outboxd.outbox_dispatches)
        FROM outboxd.events";
    let expected = format!(
        "full|order|7|{{\"n\": 1}}|acme|{UID}|3|domain|outbound|user|u1|Ann|\
         {{\"role\": \"admin\"}}|shop|r1|k1|c1|9|{TRACEPARENT}|{{\"m\": 2}}|\
         2026-01-31 09:30:00.123456|task:ship flow:refund"
    );

    let one = Sandbox::new("").await;
    let mut connection = one.connection().await;
    publish(&mut connection, full_event()).await.unwrap();
    assert_eq!(one.text(STORED).await, expected);

    let many = Sandbox::new("").await;
    let mut connection = many.connection().await;
    publish_many(&mut connection, [full_event()]).await.unwrap();
    assert_eq!(many.text(STORED).await, expected);

    // This is the statement of a client that is built without the feature `validation`.
    let light = Sandbox::new("").await;
    let mut connection = light.connection().await;
    let arguments = into_arguments(full_event()).unwrap();
    call_publish(&mut connection, &arguments).await.unwrap();
    assert_eq!(light.text(STORED).await, expected);
}

#[tokio::test]
async fn publish_many_gives_the_ids_in_order_and_a_repeat_the_id_of_the_first() {
    let sandbox = Sandbox::new("").await;
    let publisher = sandbox.role("publisher").await;
    let pool = sqlx::PgPool::connect(&publisher).await.unwrap();
    let order =
        |id: i32| NewEvent::new("a", "order", id, json!({})).idempotency_key(id.to_string());

    let mut transaction = pool.begin().await.unwrap();
    publish_many(&mut transaction, [order(1)]).await.unwrap();
    transaction.rollback().await.unwrap();

    let mut transaction = pool.begin().await.unwrap();
    let events = [9, 2, 9, 5].map(order);
    let event_ids = publish_many(&mut transaction, events).await.unwrap();
    transaction.commit().await.unwrap();

    let stored: Vec<(String, i64)> = sandbox
        .rows("SELECT aggregate_id, event_id FROM outboxd.events ORDER BY event_id")
        .await;
    let (orders, ids): (Vec<String>, Vec<i64>) = stored.into_iter().unzip();
    assert_eq!(orders, ["9", "2", "5"]);
    assert_eq!(event_ids, [ids[0], ids[1], ids[0], ids[2]]);
}

#[tokio::test]
async fn publish_many_sends_nothing_for_an_empty_list() {
    // This database has no schema, so any statement would fail.
    let sandbox = Sandbox::empty().await;
    let mut connection = sandbox.connection().await;
    let event_ids = publish_many(&mut connection, []).await.unwrap();
    assert_eq!(event_ids, [0; 0]);
}

#[tokio::test]
async fn publish_many_names_the_refused_event_and_publishes_none() {
    let sandbox = Sandbox::with_types("", TYPES).await;
    let mut connection = sandbox.connection().await;
    let cases = [
        (plain().tenant_id(""), "OB001 invalid_argument: events[1]: "),
        (
            plain().metadata(Value::Null),
            "OB001 invalid_argument: events[1]: metadata",
        ),
        (
            plain().occurred_at(DateTime::<Utc>::MAX_UTC),
            "OB001 invalid_argument: events[1]: occurred_at",
        ),
        (
            plain().expected_seq(0),
            "OB003 wrong_expected_seq: events[1]: ",
        ),
        (
            event("paid", json!({"cents": 0})),
            "OB011 invalid_payload: events[1]: payload.cents",
        ),
        (event("a", json!({"a": "\0"})), "22P05 events[1]: "),
        (plain().source("\0"), "22P05 events[1]: "),
    ];
    for (bad, expected) in cases {
        let outcome = publish_many(&mut connection, [plain(), bad, plain()]).await;
        assert_has(&refusal(outcome.unwrap_err()), expected);
    }

    let not_json = plain().metadata(HashMap::from([((1, 2), 3)]));
    let outcome = publish_many(&mut connection, [plain(), not_json]).await;
    let error = outcome.unwrap_err();
    assert!(matches!(error, sqlx::Error::Encode(_)), "{error:?}");
    assert_has(&error.to_string(), "events[1]: ");

    let count = sandbox.text("SELECT count(*) FROM outboxd.events").await;
    assert_eq!(count, "0");
}

#[tokio::test]
async fn publish_many_chooses_versions_and_carries_the_trace_context() {
    let sandbox = Sandbox::with_types("", TYPES).await;
    let mut connection = sandbox.connection().await;
    let span = SpanContext::new(
        7.into(),
        9.into(),
        TraceFlags::SAMPLED,
        true,
        Default::default(),
    );
    let context = opentelemetry::Context::new().with_remote_span_context(span);
    // Only the whole schema, which the database does not check, rules out version 4 for the first.
    let events = [
        event("paid", json!({"total": 1, "cents": 0})),
        event("paid", json!({"cents": 1})).traceparent(TRACEPARENT),
    ];
    let published = publish_many(&mut connection, events).with_context(context);
    published.await.unwrap();

    let stored = sandbox
        .text("SELECT event_version, traceparent FROM outboxd.events ORDER BY event_id")
        .await;
    let expected = format!("3|00-{:032}-{:016}-01\n4|{TRACEPARENT}", 7, 9);
    assert_eq!(stored, expected);
}
