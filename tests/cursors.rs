//! `read_events` never skips an event.

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use crate::support::{Sandbox, assert_has, eventually};

const READ: &str = "SELECT event_id FROM outboxd.read_events(0, 100)";

#[tokio::test]
async fn a_cursor_waits_for_an_open_publisher_and_for_nobody_else() {
    let sandbox = Sandbox::new("").await;
    let mut slow = sandbox.connection().await;
    let mut unrelated = sandbox.connection().await;
    unrelated
        .execute(
            "BEGIN;
             CREATE TABLE mine (x int);
             SELECT pg_advisory_xact_lock_shared(1), pg_advisory_xact_lock(0)",
        )
        .await
        .unwrap();
    sandbox.publish("a", "{}").await;
    sandbox
        .execute("BEGIN; SELECT outboxd.publish('a', 'undone', '1', '{}'); ROLLBACK")
        .await;
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.text(READ).await, "1\n3");

    // The savepoint takes the first lock with it, so the second publish must lock again.
    let publish = "SELECT outboxd.publish('a', 'slow', '1', '{}')";
    slow.execute(AssertSqlSafe(format!(
        "BEGIN; SAVEPOINT s; {publish}; ROLLBACK TO s; {publish}"
    )))
    .await
    .unwrap();
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.text(READ).await, "1\n3");
    slow.execute("COMMIT").await.unwrap();
    assert_eq!(sandbox.text(READ).await, "1\n3\n5\n6");
}

#[tokio::test]
async fn filters_narrow_the_read() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .execute(
            r#"SELECT outboxd.publish(
                   'user.created', 'user', '2', '{}', tenant_id => 'acme',
                   metadata => '{"a": 1, "b": 2}')"#,
        )
        .await;
    for filter in [
        "event_types => 'user.*'",
        "tenant_id => 'acme'",
        "aggregate_type => 'user'",
        "aggregate_id => '2'",
        r#"metadata => '{"a": 1}'"#,
    ] {
        let query = format!("SELECT event_id FROM outboxd.read_events(0, 1, {filter})");
        assert_eq!(sandbox.text(&query).await, "2");
    }
}

#[tokio::test]
async fn a_read_that_could_skip_is_refused() {
    let sandbox = Sandbox::new("").await;
    let refusal = sandbox
        .refusal(&format!(
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {READ}"
        ))
        .await;
    assert_has(&refusal, "OB008 unsafe_read");
}

#[tokio::test]
async fn with_slow_commits_and_rollbacks_every_reader_sees_every_event_once_and_in_order() {
    const ROUNDS: usize = 120;
    let sandbox = Sandbox::new("").await;
    let finished = AtomicUsize::new(0);
    let write = async |writer: u64| {
        let mut db = sandbox.connection().await;
        let mut random = fastrand::Rng::with_seed(writer);
        for _ in 0..ROUNDS {
            let one = format!(
                "SELECT outboxd.publish('t.{}', 'a', '{writer}', '{{}}')",
                random.u8(..3)
            );
            let two = format!(
                r#"SELECT outboxd.publish_many('[{0}, {0}]')"#,
                serde_json::json!({
                    "event_type": "t.0",
                    "aggregate_type": "a",
                    "aggregate_id": writer,
                    "payload": {},
                })
            );
            let pause = if random.u8(..10) == 0 { 0.04 } else { 0.001 } * random.f64();
            let publish = [one, two][random.usize(..2)].clone();
            let end = if random.u8(..5) == 0 {
                "ROLLBACK"
            } else {
                "COMMIT"
            };
            db.execute(AssertSqlSafe(format!(
                "BEGIN; {publish}; SELECT pg_sleep({pause}); {end}"
            )))
            .await
            .unwrap();
        }
        finished.fetch_add(1, Ordering::SeqCst);
    };
    let read = async |query: &str| {
        let mut seen: Vec<i64> = Vec::new();
        loop {
            let is_over = finished.load(Ordering::SeqCst) == 8;
            let page: Vec<(i64,)> = sandbox
                .rows(&query.replace("CURSOR", &seen.last().unwrap_or(&0).to_string()))
                .await;
            seen.extend(page.iter().map(|(id,)| id));
            if is_over && page.is_empty() {
                return seen;
            }
        }
    };
    let readers = [
        "SELECT event_id FROM outboxd.read_events(CURSOR, 100)",
        "SELECT event_id FROM outboxd.read_events(CURSOR, 100, event_types => 't.*')",
        "SELECT event_id
         FROM (
             SELECT event_id, outboxd.consumer_advance('c', event_id)
             FROM outboxd.consumer_read('c', 100)) e",
        "SELECT event_id FROM outboxd.events WHERE event_id > CURSOR ORDER BY 1 LIMIT 100",
    ];
    let (_, mut seen) = tokio::join!(join_all((0..8).map(write)), join_all(readers.map(read)));
    let all: Vec<i64> = sandbox
        .rows("SELECT event_id FROM outboxd.events ORDER BY 1")
        .await
        .into_iter()
        .map(|(id,)| id)
        .collect();
    assert!(
        seen.pop().unwrap().len() < all.len(),
        "the plain query skipped nothing, so this load shows nothing"
    );
    assert_eq!(seen.len(), 3);
    for (reader, ids) in readers.iter().zip(seen) {
        assert_eq!(ids, all, "{reader}");
    }
}

#[tokio::test]
async fn a_named_cursor_in_sql_has_one_reader_and_moves_with_its_transaction() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .publish_series(
            9,
            "CASE WHEN n IN (3, 4, 6) THEN 'mine' ELSE 'other' END",
            "n",
            "NULL",
        )
        .await;
    let read = "SELECT event_id FROM outboxd.consumer_read('c', 2, 'mine')";
    let consumer_url = sandbox.role("consumer").await;
    let mut own = PgConnection::connect(&consumer_url).await.unwrap();
    for (end, next) in [("ROLLBACK", "3\n4"), ("COMMIT", "6")] {
        own.execute(AssertSqlSafe(format!(
            "BEGIN; {read}; SELECT outboxd.consumer_advance('c', 4)"
        )))
        .await
        .unwrap();
        assert_eq!(sandbox.text(read).await, "");
        own.execute(end).await.unwrap();
        assert_eq!(sandbox.text(read).await, next);
    }
    own.execute("SELECT outboxd.consumer_fail('c', 6, 'no such customer')")
        .await
        .unwrap();
    let output = sandbox.run("consumers").await.ok();
    assert_has(&output, "c has failed 1 time on event 6: no such customer");
    let query = "SELECT outboxd.consumer_wait('c', 6, '20 ms')";
    assert_eq!(sandbox.text(query).await, "f");
    let advance = async {
        let sleeping = "SELECT count(*)
                        FROM pg_stat_activity
                        WHERE datname = current_database() AND wait_event = 'PgSleep'";
        eventually("it waits", async || sandbox.text(sleeping).await == "1").await;
        own.execute("SELECT outboxd.consumer_advance('c', 6), outboxd.consumer_advance('c', 2)")
            .await
            .unwrap();
    };
    let wait = sandbox.text("SELECT outboxd.consumer_wait('c', 6, '1 min')");
    let (has_reached, ()) = tokio::join!(wait, advance);
    assert_eq!(has_reached, "t");
    assert_eq!(sandbox.text(read).await, "");
    let query = "SELECT last_event_id, last_error, lag_events
                 FROM outboxd.event_drain_state, outboxd.consumer_lags()";
    assert_eq!(sandbox.text(query).await, "6||0");
    let query = "SELECT event_id FROM outboxd.consumer_read('c', 1, 'other')";
    assert_eq!(sandbox.text(query).await, "7", "a filter moved the cursor");
    own.execute("BEGIN; SELECT outboxd.consumer_read('d', 1)")
        .await
        .unwrap();
    let mut open = sandbox.connection().await;
    open.execute("BEGIN; SELECT outboxd.publish('a', 'open', '1', '{}')")
        .await
        .unwrap();
    sandbox.publish("a", "{}").await;
    for (call, cause) in [
        ("advance('c', 11)", "that was read"),
        ("reset('c', 99)", "from 0 to 9"),
        ("reset('d')", "no consumer 'd'"),
    ] {
        let refusal = sandbox
            .refusal(&format!("SELECT outboxd.consumer_{call}"))
            .await;
        assert_has(&refusal, cause);
    }
}
