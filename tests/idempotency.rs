//! A repeated key adds nothing, and a subscription with `dedupe` acts once.

use futures_util::future::join_all;
use sqlx::Executor;

use crate::support::{NO_POLLING, Receiver, Sandbox, assert_has, hook};

const ROUTE: &str = "subscriptions: [{name: all, events: '*', task: t}]";
const COUNTS: &str = "SELECT (SELECT count(*) FROM outboxd.events),
                          (SELECT count(*) FROM outboxd.outbox_dispatches)";

fn keyed(aggregate: &str, key: &str) -> String {
    format!(
        "SELECT outboxd.publish('a', 'order', '{aggregate}', '{{}}', idempotency_key => '{key}')"
    )
}

fn many(events: &[(u32, &str)]) -> String {
    let event = |(id, key): &(u32, &str)| {
        serde_json::json!({
            "event_type": "a",
            "aggregate_type": "order",
            "aggregate_id": id,
            "payload": {},
            "idempotency_key": key,
        })
    };
    format!(
        "SELECT * FROM outboxd.publish_many('{}')",
        events.iter().map(event).collect::<serde_json::Value>()
    )
}

#[tokio::test]
async fn racers_with_one_key_get_one_event() {
    let sandbox = Sandbox::new(ROUTE).await;
    for round in 0..20 {
        let key = format!("k{round}");
        let one = keyed("1", &key);
        let batch = many(&[(1, &key)]);
        let ids =
            join_all((0..12).map(|n| sandbox.text(if n % 2 == 0 { &one } else { &batch }))).await;
        for id in &ids {
            assert_eq!(*id, ids[0], "{ids:?}");
        }
    }
    assert_eq!(sandbox.text(COUNTS).await, "20|20");
}

#[tokio::test]
async fn a_racer_with_other_content_fails_unless_the_first_rolls_back() {
    let sandbox = Sandbox::new(ROUTE).await;
    let mut first = sandbox.connection().await;
    for (key, end, expected) in [
        ("x", "COMMIT", "idempotency_key_reuse"),
        ("y", "ROLLBACK", "published"),
    ] {
        first
            .execute(sqlx::AssertSqlSafe(format!("BEGIN; {}", keyed("1", key))))
            .await
            .unwrap();
        let second = sandbox.db.execute(sqlx::AssertSqlSafe(keyed("2", key)));
        let finish = async {
            let waiting = "SELECT count(*)
                           FROM pg_stat_activity
                           WHERE datname = current_database() AND wait_event_type = 'Lock'";
            sandbox.wait_for(waiting, "1").await;
            first.execute(end).await.unwrap();
        };
        let (result, ()) = tokio::join!(second, finish);
        let outcome = match result {
            Ok(_) => "published".to_owned(),
            Err(error) => error.to_string(),
        };
        assert_has(&outcome, expected);
    }
    assert_eq!(sandbox.text(COUNTS).await, "2|2");
}

#[tokio::test]
async fn publish_many_drops_repeats_within_itself_and_from_before() {
    let sandbox = Sandbox::new(ROUTE).await;
    sandbox.execute(&keyed("1", "old")).await;
    assert_eq!(
        sandbox
            .text(&many(&[(1, "new"), (1, "old"), (1, "new"), (1, "last")]))
            .await,
        "2\n1\n2\n3"
    );
    let query = "SELECT max(aggregate_seq) FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, "3");
    let refusal = sandbox.refusal(&many(&[(5, "z"), (6, "z")])).await;
    assert_has(&refusal, "OB010 idempotency_key_reuse: events[1]: ");
    assert_eq!(sandbox.text(COUNTS).await, "3|3");
}

#[tokio::test]
async fn a_key_lasts_a_day_and_is_then_pruned() {
    let sandbox = Sandbox::new("retention: 1s").await;
    sandbox
        .execute(&format!(
            "{}; UPDATE outboxd.idempotency_keys SET created_at = now() - interval '1 hour 2 min'",
            keyed("1", "old")
        ))
        .await;
    sandbox
        .execute(&format!(
            "{}; UPDATE outboxd.idempotency_keys SET created_at = created_at - interval '23 hours'",
            keyed("1", "young")
        ))
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for("SELECT count(*) FROM outboxd.idempotency_keys", "1")
        .await;
    assert_eq!(sandbox.text(&keyed("2", "old")).await, "3");
    assert_eq!(sandbox.text(&keyed("1", "young")).await, "2");
    sandbox.write("outboxd.yaml", "ledger: {idempotency_window: 1h}");
    assert_has(&sandbox.run("check").await.failed(2), "from 1d");
}

#[tokio::test]
async fn a_subscription_with_dedupe_acts_once_per_key_and_tenant() {
    let receiver = Receiver::with_statuses(&[500, 200]).await;
    for ordered in ["false", "true"] {
        let rule = format!("dedupe: true, ordered: {ordered}");
        let sandbox =
            Sandbox::new(&(hook(&receiver.url(), "retry: {initial: 10ms}", &rule) + NO_POLLING))
                .await;
        let role = sandbox.role("worker").await;
        let _workers =
            join_all([0, 1].map(|_| sandbox.worker_with([("DATABASE_URL", &role)]))).await;
        let publish = "SELECT count(
                           outboxd.publish(
                               'order.paid', 'order', (n % 7)::text,
                               jsonb_build_object('idempotency_key', CASE WHEN n > 3 THEN n % 10 END),
                               tenant_id => (n % 20 / 10)::text))
                       FROM generate_series(1, 400) n";
        sandbox.execute(publish).await;
        let outcome = "SELECT status, count(*), count(result -> 'duplicate_of')
                       FROM outboxd.outbox_dispatches
                       GROUP BY 1
                       ORDER BY 1";
        sandbox
            .wait_for(outcome, "cancelled|377|377\nsent|23|0")
            .await;
    }
    assert_eq!(receiver.count(), 47);
}

#[tokio::test]
async fn dedupe_makes_no_publisher_wait_and_a_cancelled_dispatch_frees_its_key() {
    const KEYED: &str = r#"{"idempotency_key": "k"}"#;
    let receiver = Receiver::with_statuses(&[500, 200]).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "retry: {max_attempts: 1}",
        "dedupe: true",
    ))
    .await;
    let _worker = sandbox.worker().await;
    let mut open = sandbox.connection().await;
    let publish =
        format!("BEGIN; SELECT outboxd.publish('order.paid', 'order', 'other', '{KEYED}')");
    open.execute(sqlx::AssertSqlSafe(publish)).await.unwrap();
    sandbox.publish("order.paid", KEYED).await;
    sandbox.wait_for_dispatches("status", "dead").await;
    sandbox.run("dispatches cancel --status dead").await.ok();
    open.execute("COMMIT").await.unwrap();
    sandbox
        .wait_for_dispatches("status", "sent\ncancelled")
        .await;
}
