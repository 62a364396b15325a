//! Tables of events that are given to a database and to the bus in memory, which must agree on all
//! that a caller can see.

use chrono::{DateTime, Utc};
use outboxd::{Bus, Event, NewEvent};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{TRACEPARENT, TYPES, UID, event, full_event, plain, time};
use crate::support::Sandbox;

/// A bus over PostgreSQL and one in memory, with the same configuration.
struct Buses {
    postgres: Observed,
    memory: Observed,
    _sandbox: Sandbox,
}

/// A bus, and the ids of the events that it has. The two buses need not give the same ids, because
/// a sequence has gaps. They are compared by each event's position.
struct Observed {
    bus: Bus,
    event_ids: Vec<i64>,
}

/// What a case is about, how it must end, and its event. The end is `ok` or a SQLSTATE.
type Case = (&'static str, &'static str, fn() -> NewEvent);

impl Buses {
    async fn new(config: &str) -> Self {
        let sandbox = Sandbox::with_types(config, TYPES).await;
        let postgres = Bus::new(sandbox.db.clone());
        let memory = Bus::in_memory_from_file(sandbox.path("outboxd.yaml")).unwrap();
        Self {
            postgres: Observed::new(postgres),
            memory: Observed::new(memory),
            _sandbox: sandbox,
        }
    }

    /// Gives each event to both buses, in order.
    async fn agree_on(&mut self, cases: &[Case]) {
        for (about, end, event) in cases {
            let by_postgres = self.postgres.publish(event()).await;
            let by_memory = self.memory.publish(event()).await;
            assert_eq!(by_memory, by_postgres, "{about}");
            assert_eq!(by_postgres["end"], *end, "{about}: {by_postgres}");
        }
    }
}

impl Observed {
    fn new(bus: Bus) -> Self {
        let event_ids = Vec::new();
        Self { bus, event_ids }
    }

    /// Everything that a caller can see of one publish.
    async fn publish(&mut self, event: NewEvent) -> Value {
        let event_id = match self.bus.publish(event).await {
            Ok(event_id) => event_id,
            Err(error) => {
                let error = error.into_database_error().unwrap();
                let message = without_event_id(error.message());
                return json!({"end": error.code(), "message": message});
            }
        };
        if !self.event_ids.contains(&event_id) {
            self.event_ids.push(event_id);
        }
        let events = self.bus.events(event_id - 1, 1).await.unwrap();
        let dispatches = self.bus.dispatches(event_id).await.unwrap();
        json!({
            "end": "ok",
            "position": self.event_ids.iter().position(|id| *id == event_id),
            "event": comparable(&events[0]),
            "dispatches": format!("{dispatches:?}"),
        })
    }
}

/// The event without what each bus draws or reads from its clock.
fn comparable(event: &Event) -> Value {
    let mut event = event.clone();
    // As strings, these are compared with their spaces and their order of keys.
    let texts = json!([event.payload, event.metadata, event.actor_metadata]);
    event.payload = "{}".to_owned();
    let mut json = json!(event);
    json["texts"] = texts;
    json["event_id"] = Value::Null;
    json["causation_id"] = json!(event.causation_id.is_some());
    json["recorded_at"] = Value::Null;
    if is_recent(event.occurred_at) {
        json["occurred_at"] = json!("now");
    }
    if uid_time(&event).is_some_and(is_recent) {
        json["uid"] = json!("a version 7 UUID of now");
    }
    if event.request_id.parse::<uuid::Uuid>().is_ok() {
        json["request_id"] = json!("a UUID");
    }
    json
}

fn is_recent(time: DateTime<Utc>) -> bool {
    (Utc::now() - time).num_hours() == 0
}

fn uid_time(event: &Event) -> Option<DateTime<Utc>> {
    let (seconds, nanos) = event.uid.get_timestamp()?.to_unix();
    DateTime::from_timestamp(seconds as i64, nanos)
}

/// Takes the number out of `event 12` and `event_id 12`.
fn without_event_id(message: &str) -> String {
    for word in ["event ", "event_id "] {
        if let Some((before, after)) = message.split_once(word) {
            let after = after.trim_start_matches(|c: char| c.is_ascii_digit());
            return format!("{before}{word}{after}");
        }
    }
    message.to_owned()
}

/// An event whose payload is exactly this text.
fn with_text(payload: &str) -> NewEvent {
    let payload = RawValue::from_string(payload.to_owned()).unwrap();
    NewEvent::new("a", "order", 1, payload)
}

fn long(bytes: usize) -> String {
    "x".repeat(bytes)
}

#[tokio::test]
async fn both_buses_take_and_refuse_the_same_arguments() {
    #[rustfmt::skip]
    let cases: &[Case] = &[
        ("the defaults", "ok", plain),
        ("every argument", "ok", full_event),
        ("a blank type", "OB001", || event(" ", json!({}))),
        ("a long type", "OB001", || event(&long(256), json!({}))),
        ("a tab in the type", "OB001", || event("a\tb", json!({}))),
        ("a no-break space in the type", "ok", || event("a\u{a0}b", json!({}))),
        ("no aggregate type", "OB001", || NewEvent::new("a", "", 1, json!({}))),
        ("a long aggregate id", "OB001", || NewEvent::new("a", "b", long(1025), json!({}))),
        ("an empty tenant", "OB001", || plain().tenant_id("")),
        ("version 0", "OB001", || plain().event_version(0)),
        ("a negative expected_seq", "OB001", || plain().expected_seq(-1)),
        ("a wrong expected_seq", "OB003", || plain().expected_seq(99)),
        ("cause 0", "OB001", || plain().causation_id(0)),
        ("an unknown tier", "OB001", || plain().tier("other")),
        ("an unknown direction", "OB001", || plain().direction("up")),
        ("audit with a direction", "OB001", || plain().tier("audit").direction("change")),
        ("words in upper case", "ok", || plain().tier("DOMAIN").direction("Inbound")),
        ("a long actor", "OB001", || plain().actor_name(long(1025))),
        ("an empty key", "OB001", || plain().idempotency_key("")),
        ("a NUL in a text", "22021", || plain().source("\0")),
        ("two faults", "OB001", || event("a", json!([long(5 << 20)])).event_version(0)),
        ("the year 10000", "OB001", || plain().occurred_at(time("+10000-01-01T00:00:00Z"))),
        ("the year 0", "OB001", || plain().occurred_at(time("0000-12-31T23:59:59Z"))),
        ("the first moment", "ok", || plain().occurred_at(time("0001-01-01T00:00:00Z"))),
        ("the last second", "OB001", || plain().occurred_at(time("9999-12-31T23:59:59.5Z"))),
        ("old nanoseconds", "ok", || plain().occurred_at(time("1999-01-01T00:00:00.0000015Z"))),
        ("a malformed traceparent", "ok", || plain().traceparent("nope")),
        ("an empty traceparent", "ok", || plain().traceparent("")),
        ("a traceparent in upper case", "ok", || plain().traceparent(TRACEPARENT.to_uppercase())),
        ("a longer traceparent", "ok", || plain().traceparent(format!("{TRACEPARENT}-00"))),
        ("a uid in braces", "OB001", || plain().uid(format!("{{{UID}}}"))),
        ("a uid as a URN", "OB001", || plain().uid(format!("urn:uuid:{UID}"))),
        ("a uid with some hyphens", "ok", || plain().uid("0190A6F01b2c-4d3e8f40-000000000001")),
        ("a misplaced hyphen", "OB001", || plain().uid("0190-a6f01b2c4d3e8f40000000000001")),
        ("a ULID in lower case", "ok", || plain().uid("01arz3ndektsv4rrffq69g5fav")),
        ("a ULID past 128 bits", "OB001", || plain().uid("81ARZ3NDEKTSV4RRFFQ69G5FAV")),
    ];
    Buses::new("").await.agree_on(cases).await;
}

#[tokio::test]
async fn both_buses_hold_json_as_jsonb() {
    #[rustfmt::skip]
    let cases: &[Case] = &[
        ("the order of keys", "ok", || with_text(r#"{"bb":1,"c":[1,{}],"aa":null,"c":[true,[]]}"#)),
        ("escapes", "ok", || with_text(r#"{"\u00e9\/":"\ud83d\ude00\u001f\n\"\\u0000\u007f"}"#)),
        ("exponents", "ok", || with_text(r#"{"a":[1e2,1.50E+1,12e-7,0.01e1,1e400,0e3]}"#)),
        ("signs and zeros", "ok", || with_text(r#"{"a":[-0,-0.00,-1.10,100,-5e-1]}"#)),
        ("long numbers", "ok", || with_text(r#"{"a":123456789012345678901234567890.123456789}"#)),
        ("too large a number", "22003", || with_text(r#"{"a":1e200000}"#)),
        ("a NUL", "22P05", || with_text(r#"{"a":"\u0000"}"#)),
        ("half a surrogate pair", "22P02", || with_text(r#"{"a":"\ud83d"}"#)),
        ("deep nesting", "ok", || with_text(&("{\"a\":".repeat(256) + "1" + &"}".repeat(256)))),
        ("a payload that is a list", "OB001", || event("a", json!([]))),
        ("metadata that is null", "OB001", || plain().metadata(Value::Null)),
        ("actor_metadata that is text", "OB001", || plain().actor_metadata("a")),
        // PostgreSQL prints a space after the colon, and counts it.
        ("a payload one byte over", "OB002", || event("a", json!({"a": long((4 << 20) - 8)}))),
        ("metadata a byte over", "OB001", || plain().metadata(json!({"a": long((1 << 20) - 10)}))),
    ];
    Buses::new("").await.agree_on(cases).await;
}

#[tokio::test]
async fn both_buses_know_the_same_repeats() {
    #[rustfmt::skip]
    let cases: &[Case] = &[
        ("the first", "ok", || with_text(r#"{"a":1,"b":2}"#).uid(UID)),
        ("the same as jsonb", "ok", || with_text(r#"{"b":2.00,"a":1e0}"#).uid(UID)),
        ("a stale expected_seq", "ok", || with_text(r#"{"a":1,"b":2}"#).uid(UID).expected_seq(0)),
        ("a far digit", "OB004", || with_text(r#"{"a":1,"b":2.00000000000000000001}"#).uid(UID)),
        ("another tenant", "OB004", || plain().uid(UID).tenant_id("acme")),
        ("another version", "OB004", || plain().uid(UID).event_version(2)),
        ("another tier", "OB004", || plain().uid(UID).tier("audit")),
        ("a new key", "ok", || with_text(r#"{"a":1,"b":2}"#).uid(UID).idempotency_key("late")),
        ("that key alone", "ok", || with_text(r#"{"a":1,"b":2}"#).idempotency_key("late")),
        ("that key with other content", "OB004", || plain().idempotency_key("late")),
        ("a refused event with a key", "OB003", || plain().idempotency_key("k").expected_seq(9)),
        ("the first with that key", "ok", || plain().idempotency_key("k")),
        ("a known key before a known uid", "ok", || plain().idempotency_key("k").uid(UID)),
        ("other metadata", "OB010", || plain().idempotency_key("k").metadata(json!({"a": 1}))),
        ("another actor's key", "ok", || plain().idempotency_key("k").actor_id("ann")),
    ];
    Buses::new("").await.agree_on(cases).await;
}

#[tokio::test]
async fn both_buses_apply_the_same_declarations_and_rules() {
    fn paid(payload: Value) -> NewEvent {
        event("paid", payload).tenant_id("acme")
    }
    #[rustfmt::skip]
    let cases: &[Case] = &[
        ("the newest version", "ok", || paid(json!({"cents": 1, "total": 1}))),
        ("an older version", "ok", || paid(json!({"total": 1})).tier("other")),
        ("no version fits", "OB011", || paid(json!({})).uid("nope")),
        ("version 0", "OB001", || paid(json!({})).event_version(0)),
        ("below min_version", "OB012", || paid(json!({})).event_version(1)),
        ("before the first declared", "OB012", || paid(json!({})).event_version(2)),
        ("after the last declared", "OB012", || paid(json!({})).event_version(5)),
        ("another aggregate", "OB001", || NewEvent::new("paid", "user", 1, json!({"cents": 1}))),
        ("two faults", "OB001", || paid(json!({})).event_version(5).causation_id(0)),
        ("an undeclared type", "OB012", plain),
        ("no tenant", "OB013", || event("login", json!({}))),
        ("two forbidden keys", "OB014", || paid(json!({"cents": 1, "a": [{"pin": 1}], "PIN": 1}))),
        ("a long path", "OB014", || paid(json!({"cents": 1, long(600): {"pin": 1}}))),
        ("in the actor", "OB014", || paid(json!({"cents": 1})).actor_metadata(json!({"pin": 1}))),
    ];
    let config = "ledger: {require_declared: true, require_tenant: true, forbidden_keys: [pin]}";
    Buses::new(config).await.agree_on(cases).await;
}

const ROUTES: &str = "
max_fanout: 3
ledger: {max_causation_depth: 2}
pools: {bulk: {}}
connectors: {c: {kind: redis, url: 'redis://127.0.0.1:1', stream: s}}
subscriptions:
  - {name: push, events: a, connector: c, ordered: true}
  - {name: work, events: a, task: t, ordered: true}
  - {name: big, events: '*', task: t, filter: '$.total > 100'}
  - {name: acme, events: '*', task: t, tenant: acme, pool: bulk}";

#[tokio::test]
async fn both_buses_make_the_same_dispatches() {
    #[rustfmt::skip]
    let cases: &[Case] = &[
        ("two subscriptions", "ok", plain),
        ("past max_fanout", "ok", || event("a", json!({"total": 101})).tenant_id("acme")),
        ("a filter beside a huge number", "ok", || with_text(r#"{"total":1e3,"a":1e400}"#)),
        ("started mail", "ok", || plain().start_task("send_email").start_flow("f")),
        ("an audit event", "ok", || plain().tier("audit")),
        ("an audit event with a task", "OB007", || plain().tier("audit").start_task("")),
        ("a task with no name", "OB006", || plain().start_task("")),
        ("a flow with a long name", "OB006", || plain().start_flow(long(256))),
    ];
    Buses::new(ROUTES).await.agree_on(cases).await;
}

#[tokio::test]
async fn both_buses_hold_tasks_and_flows_that_may_be_a_loop() {
    let mut buses = Buses::new(ROUTES).await;
    let mut held = Vec::new();
    for _ in 0..3 {
        let mut outcomes = Vec::new();
        for observed in [&mut buses.postgres, &mut buses.memory] {
            // The first event names a cause that is not in the ledger.
            let cause = observed.event_ids.last().copied().unwrap_or(999);
            let event = plain().causation_id(cause);
            let event = event.start_task("send_email").start_flow("f");
            outcomes.push(observed.publish(event).await);
        }
        assert_eq!(outcomes[1], outcomes[0]);
        let dispatches = outcomes[0]["dispatches"].as_str().unwrap();
        held.push(dispatches.matches("held").count());
    }
    assert_eq!(held, [0, 0, 2]);
}

#[tokio::test]
async fn both_buses_end_a_page_at_8_mib() {
    let buses = Buses::new("").await;
    for observed in [&buses.postgres, &buses.memory] {
        for _ in 0..4 {
            let large = event("a", json!({"a": long(3 << 20)}));
            observed.bus.publish(large).await.unwrap();
        }
        assert_eq!(observed.bus.events(0, 10).await.unwrap().len(), 3);
        assert_eq!(observed.bus.events(0, 0).await.unwrap().len(), 0);
    }
}
