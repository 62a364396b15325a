//! An event is appended whole, once and in sequence, or refused with its cause.

use sqlx::Executor;

use crate::support::{Sandbox, assert_has};

const TASK: &str = "subscriptions: [{name: all, events: '*', task: work}]";

/// The statement that gives these JSON objects, with commas between them, to `publish_many`.
pub fn many(events: &str) -> String {
    format!("SELECT * FROM outboxd.publish_many('[{events}]')")
}

/// An event as JSON, on the aggregate `t/id`. `more` is more fields, each after a comma.
pub fn event(id: &str, more: &str) -> String {
    format!(
        r#"{{"event_type": "a.b", "aggregate_type": "t", "aggregate_id": "{id}", "payload": {{}}{more}}}"#
    )
}

#[tokio::test]
async fn an_event_and_its_dispatches_commit_with_the_transaction_or_not_at_all() {
    let sandbox = Sandbox::new(TASK).await;
    sandbox
        .execute("BEGIN; SELECT outboxd.publish('a.lost', 't', '1', '{}'); ROLLBACK")
        .await;
    sandbox
        .execute("BEGIN; SELECT outboxd.publish('a.kept', 't', '1', '{}'); COMMIT")
        .await;
    let all = "SELECT event_type, aggregate_seq, status
               FROM outboxd.events
               FULL JOIN outboxd.outbox_dispatches USING (event_id)";
    assert_eq!(sandbox.text(all).await, "a.kept|1|queued");
}

#[tokio::test]
async fn left_out_arguments_get_their_defaults() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    let columns = "event_version, tenant_id, tier, direction, pool, actor_type, actor_id, metadata,
                   length(request_id),
                   substr(uid::text, 15, 1),
                   recorded_at - occurred_at BETWEEN '0' AND '1 min',
                   abs(('x' || left(replace(uid::text, '-', ''), 12))::bit(48)::bigint / 1e3
                       - extract(epoch FROM occurred_at)) < 0.002";
    let row = sandbox
        .text(&format!("SELECT {columns} FROM outboxd.events"))
        .await;
    assert_eq!(
        row,
        "1||domain|change|events_change|system|system|{}|36|7|t|t"
    );
}

#[tokio::test]
async fn both_functions_store_every_argument_in_its_column() {
    let sandbox = Sandbox::new("").await;
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let arguments = [
        ("tenant_id", "acme"),
        ("event_version", "3"),
        ("direction", "inbound"),
        ("actor_type", "user"),
        ("actor_id", "u7"),
        ("actor_name", "Zoë"),
        ("source", "api"),
        ("request_id", "r1"),
        ("idempotency_key", "k1"),
        ("correlation_id", "c1"),
        ("causation_id", "9007199254740993"),
        ("traceparent", trace),
    ];
    let named: String = arguments
        .iter()
        .map(|(name, value)| format!(", {name} => '{value}'"))
        .collect();
    let keyed: String = arguments
        .iter()
        .map(|(name, value)| format!(r#", "{name}": "{value}""#))
        .collect();
    let rest = concat!(
        r#"metadata => '{"m": 1}', actor_metadata => '{"a": 2}', "#,
        "occurred_at => '2020-01-02 03:04+01'"
    );
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish('a.b', 't', '1', '{{}}'{named}, {rest})"
        ))
        .await;
    sandbox
        .execute("DELETE FROM outboxd.idempotency_keys")
        .await;
    let rest = concat!(
        r#""metadata": {"m": 1}, "actor_metadata": {"a": 2}, "#,
        r#""occurred_at": "2020-01-02T03:04:00+01:00""#
    );
    sandbox
        .execute(&many(&event("1", &format!("{keyed}, {rest}"))))
        .await;

    let names = arguments.map(|pair| pair.0).join(", ");
    let values = arguments.map(|pair| pair.1).join("|");
    let rows = sandbox
        .text(&format!(
            "SELECT {names}, metadata, actor_metadata, occurred_at, pool FROM outboxd.events"
        ))
        .await;
    let row = format!(r#"{values}|{{"m": 1}}|{{"a": 2}}|2020-01-02 02:04:00+00|events_inbound"#);
    assert_eq!(rows, format!("{row}\n{row}"));
}

#[tokio::test]
async fn trace_context_comes_from_the_setting_and_a_bad_one_is_dropped() {
    let sandbox = Sandbox::new("").await;
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let publish = "SELECT outboxd.publish('a.b', 't', '1', '{}'";
    sandbox
        .execute(&format!(
            "BEGIN;
             SET LOCAL outboxd.traceparent = '{trace}';
             {publish});
             COMMIT;
             {publish});
             {publish}, traceparent => 'junk')"
        ))
        .await;
    let query = "SELECT coalesce(traceparent, '-') FROM outboxd.events ORDER BY event_id";
    assert_eq!(sandbox.text(query).await, format!("{trace}\n-\n-"));
}

#[tokio::test]
async fn events_cannot_be_changed_even_by_their_owner() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    for sql in [
        "UPDATE outboxd.events SET payload = '{}'",
        "DELETE FROM outboxd.events",
        "TRUNCATE outboxd.events",
    ] {
        assert_has(&sandbox.refusal(sql).await, "OB005 append_only");
    }
}

#[tokio::test]
async fn a_repeated_uid_adds_nothing_and_fails_if_the_content_differs() {
    let sandbox = Sandbox::new(TASK).await;
    let ulid = "01ARZ3NDEKTSV4RRFFQ69G5FAV";
    let uuid = "01563e3a-b5d3-d676-4c61-efb99302bd5b";
    let publish = |payload: &str, uid: &str| {
        format!(
            "SELECT outboxd.publish('a.b', 't', '1', '{payload}', uid => {uid}, expected_seq => 0)"
        )
    };
    for uid in [
        format!("'{ulid}'"),
        format!("lower('{ulid}')"),
        format!("'{uuid}'::uuid"),
    ] {
        assert_eq!(sandbox.text(&publish("{}", &uid)).await, "1");
    }
    let refusal = sandbox
        .refusal(&publish(r#"{"x": 1}"#, &format!("'{uuid}'")))
        .await;
    assert_has(&refusal, "OB004 uid_reuse: uid 01563e3a");

    let old = event("1", &format!(r#", "uid": "{uuid}""#));
    let new = event("1", r#", "uid": "01BX5ZZKBKACTAV9WEVGEMMVRZ""#);
    assert_eq!(
        sandbox
            .text(&many(&format!("{new}, {old}, {new}, {}", event("1", ""))))
            .await,
        "2\n1\n2\n3"
    );
    let refusal = sandbox.refusal(&many(&old.replace("a.b", "a.c"))).await;
    assert_has(&refusal, "another event_type");
    let query = "SELECT aggregate_seq FROM outboxd.events ORDER BY event_id";
    assert_eq!(sandbox.text(query).await, "1\n2\n3");
    assert_eq!(sandbox.dispatches("event_id").await, "1\n2\n3");
}

#[tokio::test]
async fn publish_many_keeps_the_order_of_its_array() {
    let sandbox = Sandbox::new(TASK).await;
    let events = [
        event("z", ""),
        event("a", ""),
        event("z", r#", "expected_seq": 1"#),
    ]
    .join(",");
    assert_eq!(sandbox.text(&many(&events)).await, "1\n2\n3");
    let query = "SELECT aggregate_id, aggregate_seq FROM outboxd.events ORDER BY event_id";
    assert_eq!(sandbox.text(query).await, "z|1\na|1\nz|2");
    assert_eq!(sandbox.dispatches("event_id").await, "1\n2\n3");
}

#[tokio::test]
async fn sequences_have_no_gaps_and_rise_with_event_id_under_contention() {
    let sandbox = Sandbox::new("").await;
    let publisher = async |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        for round in 0..50 {
            let mut ids = ["1", "2", "3"];
            random.shuffle(&mut ids);
            let publish = if random.bool() {
                many(&ids.map(|id| event(id, "")).join(","))
            } else {
                format!("SELECT outboxd.publish('a.b', 't', '{}', '{{}}')", ids[0])
            };
            let end = if round % 5 == 0 { "ROLLBACK" } else { "COMMIT" };
            sandbox.execute(&format!("BEGIN; {publish}; {end}")).await;
        }
    };
    futures_util::future::join_all((0..8).map(publisher)).await;
    let out_of_place = "SELECT count(*) >= 320, count(*) FILTER (WHERE aggregate_seq <> place)
                        FROM (
                            SELECT aggregate_seq,
                                row_number() OVER (PARTITION BY aggregate_id ORDER BY event_id) AS place
                            FROM outboxd.events) e";
    assert_eq!(sandbox.text(out_of_place).await, "t|0");
}

#[tokio::test]
async fn a_stale_snapshot_gets_a_serialization_failure() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    let publishes = [
        "SELECT outboxd.publish('a', 'order', '1', '{}')",
        "SELECT outboxd.publish('a', 'order', '1', '{}', expected_seq => 2)",
        r#"SELECT outboxd.publish_many(
               '[{"event_type": "a", "aggregate_type": "order", "aggregate_id": 1, "payload": {}}]')"#,
    ];
    for publish in publishes {
        let mut stale = sandbox.connection().await;
        stale
            .execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
            .await
            .unwrap();
        sandbox.publish("order.created", "{}").await;
        let error = stale
            .execute(publish)
            .await
            .unwrap_err()
            .into_database_error()
            .unwrap();
        assert_eq!(error.code().unwrap(), "40001", "{publish}");
    }
}

#[tokio::test]
async fn one_transaction_can_publish_100_000_events_on_as_many_aggregates() {
    let sandbox = Sandbox::new(TASK).await;
    sandbox.publish("order.created", "{}").await;
    sandbox.execute("ANALYZE").await;
    sandbox.publish_orders(100_000).await;
    sandbox
        .execute(
            "SELECT count(outboxd.publish('a.b', 'one-by-one', n::text, '{}'))
             FROM generate_series(1, 100000) n",
        )
        .await;
    let query = "SELECT count(DISTINCT event_id) FROM outboxd.outbox_dispatches";
    assert_eq!(sandbox.text(query).await, "200001");
}

#[tokio::test]
async fn an_application_needs_only_the_documented_grants() {
    let sandbox = Sandbox::new(TASK).await;
    let app = format!("{}_app", sandbox.name);
    let owner = &sandbox.name;
    sandbox
        .administer(&format!(
            "CREATE ROLE {app}; GRANT {app} TO {owner}; GRANT USAGE ON SCHEMA outboxd TO {app}"
        ))
        .await;
    let as_app = |sql: &str| format!("SET LOCAL ROLE {app}; {sql}");
    let publish = as_app("SELECT outboxd.publish('a.b', 't', '1', '{}')");
    assert_has(&sandbox.refusal(&publish).await, "42501");
    let open_to_all = "SELECT proname
                       FROM pg_proc
                       WHERE pronamespace = 'outboxd'::regnamespace
                           AND has_function_privilege('public', oid, 'EXECUTE')";
    assert_eq!(sandbox.text(open_to_all).await, "");

    let signature = "SELECT oid::regprocedure FROM pg_proc WHERE proname = 'publish' AND prosecdef";
    let publish_text = sandbox.text(signature).await;
    sandbox
        .execute(&format!(
            "GRANT EXECUTE ON FUNCTION {publish_text}, outboxd.publish_many TO {app};
             GRANT SELECT, INSERT ON outboxd.outbox_dispatches TO {app}"
        ))
        .await;
    sandbox.execute(&publish).await;
    sandbox.execute(&as_app(&many(&event("1", "")))).await;
    let insert = r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                    VALUES (1, 'task', '{"task_name": "x"}')
                    RETURNING id"#;
    assert_eq!(sandbox.text(&as_app(insert)).await, "3");
    let refusal = sandbox
        .refusal(&as_app("DELETE FROM outboxd.dispatch_queue"))
        .await;
    assert_has(&refusal, "42501");
}
