//! One suite for both buses: the one in memory checks, routes and records as PostgreSQL does.

use outboxd::{Bus, NewEvent};
use serde_json::{Value, json};

use crate::support::{DEADLINE, Sandbox, assert_has};

const TYPES: &str = "
- type: paid
  direction: inbound
  aggregate_type: order
  payload: {required: [total], properties: {total: {type: number}}}
- type: paid
  direction: inbound
  aggregate_type: order
  version: 2
  payload: {required: [cents]}
- {type: login, tier: audit}";

/// Makes two tests of each function.
macro_rules! on_both_buses {
    ($($name:ident($config:expr);)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn postgres() {
                let sandbox = Sandbox::with_types($config, TYPES).await;
                $name(Bus::new(sandbox.db.clone())).await;
            }

            #[tokio::test]
            async fn memory() {
                let folder = tempfile::tempdir().unwrap();
                std::fs::create_dir(folder.path().join("events")).unwrap();
                std::fs::write(folder.path().join("events/types.yaml"), TYPES).unwrap();
                std::fs::write(folder.path().join("outboxd.yaml"), $config).unwrap();
                $name(Bus::in_memory_from_file(folder.path().join("outboxd.yaml")).unwrap()).await;
            }
        }
    )*};
}

on_both_buses! {
    routes_by_glob_tenant_pool_and_cap(ROUTES);
    routes_by_filter(FILTERS);
    records_with_the_defaults("");
    drops_repeats(ROUTES);
    refuses_bad_events("ledger: {forbidden_keys: [Password]}");
    keeps_the_strict_rules("ledger: {require_declared: true, require_tenant: true}");
    tells_subscribers_of_new_events("");
}

const ROUTES: &str = "
max_fanout: 3
pools: {bulk: {}}
connectors: {c: {kind: redis, url: 'redis://127.0.0.1:1', stream: s}}
subscriptions:
  - {name: orders, events: order.*, connector: c, ordered: true}
  - {name: off, events: '*', task: off, enabled: false}
  - {name: created, events: ['*.cr*ed', 'a_b%'], task: t}
  - {name: acme, events: '*', task: t, tenant: acme, pool: bulk}
  - {name: last, events: [order.created, paid], task: t, direction: outbound}";

const FILTERS: &str = r#"
max_fanout: 99
subscriptions:
  - {name: big, events: a, task: t, filter: '$.total > 100 && $.currency == "EUR"'}
  - {name: has, events: a, task: t, filter: 'exists($.note)'}
  - {name: any, events: a, task: t, filter: '$.lines[*] ? (@.sku starts with "x")'}
  - {name: flag, events: a, task: t, filter: '$.flag'}
  - {name: like, events: a, task: t, filter: '$.currency like_regex "^e" flag "i"'}
  - {name: strict, events: a, task: t, filter: 'strict $.lines.size() >= 2'}
  - {name: not, events: a, task: t, filter: '!($.total * 2 < 10)'}"#;

fn event(event_type: &str, payload: Value) -> NewEvent {
    NewEvent::new(event_type, "order", 1, payload)
}

fn empty(event_type: &str) -> NewEvent {
    event(event_type, json!({}))
}

/// The SQLSTATE and message with which the bus refuses the event.
async fn refusal(bus: &Bus, event: NewEvent) -> String {
    let error = bus
        .publish(event)
        .await
        .unwrap_err()
        .into_database_error()
        .unwrap();
    format!("{} {}", error.code().unwrap(), error.message())
}

async fn routes_by_glob_tenant_pool_and_cap(bus: Bus) {
    for (event, expected) in [
        (
            empty("order.created").tenant_id("acme"),
            "orders connector:c events_outbound queued order/1, \
             created task:t events_change queued, \
             acme task:t bulk queued, \
             last task:t events_outbound held",
        ),
        (
            empty("user.crashed")
                .direction("inbound")
                .tenant_id("other"),
            "created task:t events_inbound queued",
        ),
        (empty("a_b%"), "created task:t events_change queued"),
        (empty("axb"), ""),
        (empty("order"), ""),
        (empty("x.cred").tier("audit"), ""),
        (empty("login").tenant_id("acme").direction("change"), ""),
        (
            event("paid", json!({"cents": 1}))
                .tier("audit")
                .start_task("ship")
                .start_flow("refund"),
            "last task:t events_outbound queued, \
             task:ship events_inbound queued, \
             flow:refund events_inbound queued",
        ),
    ] {
        let event_id = bus.publish(event).await.unwrap();
        let dispatches = bus.dispatches(event_id).await.unwrap();
        let rows = dispatches.into_iter().map(|row| {
            let words = [
                row.subscription,
                Some(row.destination),
                Some(row.pool),
                Some(row.status),
                row.ordering_key,
            ];
            words.into_iter().flatten().collect::<Vec<_>>().join(" ")
        });
        assert_eq!(rows.collect::<Vec<_>>().join(", "), expected);
    }
}

async fn routes_by_filter(bus: Bus) {
    for (payload, expected) in [
        (
            json!({"total": 100.5, "currency": "EUR", "note": null}),
            "big has like not",
        ),
        (
            json!({"total": "101", "currency": "EUR", "flag": false}),
            "like",
        ),
        (
            json!({"total": 1, "lines": [{"sku": "a"}, {"sku": "xy"}], "flag": 0}),
            "any flag strict",
        ),
        (json!({"lines": {"sku": "x"}, "flag": null}), "any"),
    ] {
        let event_id = bus.publish(event("a", payload)).await.unwrap();
        let dispatches = bus.dispatches(event_id).await.unwrap();
        let names: Vec<_> = dispatches
            .into_iter()
            .filter_map(|row| row.subscription)
            .collect();
        assert_eq!(names.join(" "), expected);
    }
}

async fn records_with_the_defaults(bus: Bus) {
    for event in [
        empty("a").uid("01ARZ3NDEKTSV4RRFFQ69G5FAV"),
        event("paid", json!({"total": 1})),
        event("paid", json!({"cents": 1})),
    ] {
        bus.publish(event.actor_id("ann")).await.unwrap();
    }
    let events = bus.events(0, 10).await.unwrap();
    let shown = events.iter().map(|e| {
        format!(
            "{} {} {} {} {:?} {}",
            e.aggregate_seq, e.event_version, e.actor_type, e.actor_id, e.pool, e.metadata
        )
    });
    let expected =
        [(1, 1, "change"), (2, 1, "inbound"), (3, 2, "inbound")].map(|(seq, version, way)| {
            format!(r#"{seq} {version} system ann Some("events_{way}") {{}}"#)
        });
    assert_eq!(shown.collect::<Vec<_>>(), expected);
    assert_eq!(
        events[0].uid.to_string(),
        "01563e3a-b5d3-d676-4c61-efb99302bd5b"
    );
    let page = bus.events(events[0].event_id, 1).await.unwrap();
    assert_eq!(
        page.iter()
            .map(|event| event.payload_as::<Value>().unwrap())
            .collect::<Vec<_>>(),
        [json!({"total": 1})]
    );
}

async fn drops_repeats(bus: Bus) {
    let keyed = |event_type| empty(event_type).idempotency_key("k").start_task("once");
    let first = bus.publish(keyed("a").expected_seq(0)).await.unwrap();
    assert_eq!(
        bus.publish(keyed("a").expected_seq(0)).await.unwrap(),
        first
    );
    assert_eq!(bus.dispatches(first).await.unwrap().len(), 1);
    for other in [
        keyed("b"),
        keyed("a").tenant_id("t"),
        keyed("a").actor_id("ann"),
        keyed("a").actor_type("user"),
    ] {
        assert_ne!(bus.publish(other).await.unwrap(), first);
    }
    let message = refusal(&bus, event("a", json!({"n": 1})).idempotency_key("k")).await;
    assert_has(
        &message,
        "OB010 idempotency_key_reuse: this idempotency_key was used for event 1, with another payload",
    );
    let uid = bus.events(0, 1).await.unwrap()[0].uid;
    assert_eq!(bus.publish(empty("a").uid(uid)).await.unwrap(), first);
    assert_has(&refusal(&bus, empty("b").uid(uid)).await, "OB004 uid_reuse");
    assert_eq!(bus.events(0, 10).await.unwrap().len(), 5);
}

async fn refuses_bad_events(bus: Bus) {
    for (event, expected) in [
        (empty("a b"), "OB001"),
        (event("a", json!([])), "OB001"),
        (empty("a").direction("up"), "OB001"),
        (empty("a").tier("audit").direction("change"), "OB001"),
        (empty("a").uid("nope"), "OB001"),
        (empty("a").tenant_id(""), "OB001"),
        (empty("a").idempotency_key(""), "OB001"),
        (
            NewEvent::new("paid", "user", 1, json!({"cents": 1})),
            "OB001 invalid_argument: aggregate_type must be order",
        ),
        (event("a", json!({"x": "x".repeat(4 << 20)})), "OB002"),
        (empty("a").expected_seq(1), "OB003"),
        (empty("login").start_task("t"), "OB007"),
        (empty("a").start_flow(""), "OB006"),
        (
            event("paid", json!({"total": "1"})).event_version(1),
            "OB011 invalid_payload: payload.total: ",
        ),
        (
            empty("paid"),
            "OB011 invalid_payload: payload.cents: required",
        ),
        (empty("paid").event_version(3), "OB012"),
        (
            event("a", json!({"a": [1, {"b": {"passWORD": 1}}]})),
            "OB014 forbidden_key: payload.a[1].b.passWORD ",
        ),
        (
            empty("a").metadata(json!({"password": null})),
            "OB014 forbidden_key: metadata.password ",
        ),
    ] {
        assert_has(&refusal(&bus, event).await, expected);
    }
    assert!(bus.events(0, 1).await.unwrap().is_empty());
    bus.publish(event(
        "a",
        json!({"a": "password", "b": "\"password\": 1", "c\"password": 1, "passwords": 1}),
    ))
    .await
    .unwrap();
}

async fn keeps_the_strict_rules(bus: Bus) {
    let message = refusal(&bus, empty("a").tenant_id("t")).await;
    assert_has(&message, "OB012 undeclared_event");
    let message = refusal(&bus, empty("login")).await;
    assert_has(&message, "OB013 tenant_required");
    bus.publish(empty("login").tenant_id("t")).await.unwrap();
}

async fn tells_subscribers_of_new_events(bus: Bus) {
    bus.publish(empty("order.before")).await.unwrap();
    let mut subscriber = bus.subscribe("order.*").await.unwrap();
    let publish = async {
        for event_type in ["order.one", "other", "order.two"] {
            bus.publish(empty(event_type)).await.unwrap();
        }
    };
    let hear = async {
        [
            subscriber.next().await.unwrap().event_type,
            subscriber.next().await.unwrap().event_type,
        ]
    };
    let (heard, ()) = tokio::join!(tokio::time::timeout(DEADLINE, hear), publish);
    assert_eq!(heard.unwrap(), ["order.one", "order.two"]);
}

#[tokio::test]
async fn a_subscriber_never_hears_of_an_event_that_was_rolled_back() {
    let sandbox = Sandbox::new("").await;
    let bus = Bus::new(sandbox.db.clone());
    let mut subscriber = bus.subscribe("*").await.unwrap();
    let mut transaction = sandbox.db.begin().await.unwrap();
    bus.publish_in(&mut transaction, empty("undone"))
        .await
        .unwrap();
    transaction.rollback().await.unwrap();
    sandbox.publish("kept", "{}").await;
    assert_eq!(subscriber.next().await.unwrap().event_type, "kept");
}
