//! A replay sends a window of past events to one subscription, once, and behind its live traffic.

use nix::sys::signal::Signal;
use sqlx::Executor;

use crate::support::{Manual, Receiver, Sandbox, assert_has, hook};

const TASKS: &str = "subscriptions: [{name: old, events: '*', task: old}, \
                     {name: new, events: order.*, task: new, tenant: '1', \
                      filter: '$.n > 2', ordered: true}]";
const QUEUED: &str = "SELECT string_agg(event_id::text, ' ' ORDER BY id)
                      FROM outboxd.outbox_dispatches
                      WHERE destination = 'task:new'";

#[tokio::test]
async fn a_window_is_matched_as_live_events_are() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .publish_series(
            12,
            "CASE n WHEN 5 THEN 'other' ELSE 'order.created' END",
            "n % 3",
            "n % 2",
        )
        .await;
    sandbox
        .execute(
            r#"SELECT outboxd.publish(
                   'order.seen', 'a', '1', '{"n": 13}', tenant_id => '1', tier => 'audit')"#,
        )
        .await;
    sandbox.apply(TASKS).await;
    let reader = sandbox.role("reader").await;
    let worker = sandbox.role("worker").await;
    let output = sandbox
        .run_at(&reader, "replay new --all --dry-run")
        .await
        .ok();
    assert_has(&output, "Would queue 4 events");
    assert_eq!(sandbox.dispatches("id").await, "");

    let ninth = sandbox.run("events show 9 --json").await.json()["recorded_at"]
        .as_str()
        .unwrap()
        .to_owned();
    for (window, expected) in [
        ("--from-id 7 --to-id 9".to_owned(), "7 9"),
        (format!("--until {ninth} --missing"), "7 9 3"),
        ("--since 1h --from-id 8".to_owned(), "7 9 3 9 11"),
        ("--from-id 99".to_owned(), "7 9 3 9 11"),
    ] {
        sandbox
            .run_at(&worker, &format!("replay new {window}"))
            .await
            .ok();
        assert_eq!(sandbox.text(QUEUED).await, expected, "{window}");
    }
    let rows = sandbox
        .dispatches("destination, tenant_id, pool, ordering_key")
        .await;
    assert_has(&rows, "task:new|1|events_change|replay:order/1");
    let output = sandbox.run_at(&worker, "replay new --cancel").await.ok();
    assert_has(&output, "5 dispatches cancelled");
    let query = "SELECT DISTINCT status, tenant_id FROM outboxd.outbox_dispatches";
    assert_eq!(sandbox.text(query).await, "cancelled|1");
    let output = sandbox.run("replay new --all --missing").await.ok();
    assert_has(&output, "Queued 4 events");
    for (arguments, code, cause) in [
        ("new", 2, "say which events"),
        ("new --from-id 2 --to-id 1", 2, "ends before"),
        ("nope --all", 1, "no subscription 'nope'"),
    ] {
        let stderr = sandbox
            .run(&format!("replay {arguments}"))
            .await
            .failed(code);
        assert_has(&stderr, cause);
    }
}

#[tokio::test]
async fn an_interrupted_replay_goes_on_where_it_stopped() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish_orders(3500).await;
    sandbox.apply(TASKS).await;
    let stall = "CREATE FUNCTION stall() RETURNS trigger
                 LANGUAGE plpgsql
                 AS 'BEGIN PERFORM pg_advisory_xact_lock(NEW.event_id); RETURN NEW; END';
                 CREATE TRIGGER stall BEFORE INSERT ON outboxd.dispatch_queue
                 FOR EACH ROW
                 WHEN (NEW.event_id % 1000 = 500)
                 EXECUTE FUNCTION stall()";
    sandbox.execute(stall).await;
    let mut lock_holder = sandbox.connection().await;
    let waiting =
        "FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    for (place, signal) in [(1500, Signal::SIGINT), (2500, Signal::SIGKILL)] {
        lock_holder
            .execute(sqlx::AssertSqlSafe(format!(
                "BEGIN; SELECT pg_advisory_xact_lock({place})"
            )))
            .await
            .unwrap();
        let replay = sandbox.start("replay old --since 1h");
        sandbox
            .wait_for(&format!("SELECT count(*) {waiting}"), "1")
            .await;
        assert_ne!(replay.end(signal).await.code, Some(0));
        sandbox
            .execute(&format!(
                "SELECT pg_terminate_backend(pid, 10000) {waiting}"
            ))
            .await;
        lock_holder.execute("COMMIT").await.unwrap();
    }
    let stderr = sandbox.run("replay old --all").await.failed(1);
    assert_has(&stderr, "unfinished replay (--since 1h)");
    let last = sandbox.run("replay old --resume").await;
    assert_has(&last.stderr, "Going on after event 2000");
    assert_has(&last.ok(), "Queued 3500 events");
    let query = "SELECT count(*), count(DISTINCT event_id) FROM outboxd.outbox_dispatches";
    assert_eq!(sandbox.text(query).await, "3500|3500");
    let stderr = sandbox.run("replay old --resume").await.failed(1);
    assert_has(&stderr, "no unfinished replay");
}

#[tokio::test]
async fn live_events_go_ahead_of_a_replay() {
    let sandbox = Sandbox::new("").await;
    let receiver = Manual::start().await;
    sandbox
        .publish_series(2000, "'order.old'", "n", "n % 50")
        .await;
    sandbox
        .apply(&hook(&receiver.url(), "concurrency: 1, rate: 20/s", ""))
        .await;
    sandbox.run("replay orders --all").await.ok();
    let _worker = sandbox.worker().await;
    let first = receiver.next().await;
    sandbox
        .publish_series(30, "'order.live'", "n", "NULL")
        .await;
    first.answer(200).await;
    let mut order = String::new();
    while order.matches('L').count() < 30 || !order.ends_with('r') {
        let call = receiver.next().await;
        order.push(if call.request.json()["type"] == "order.live" {
            'L'
        } else {
            'r'
        });
        call.answer(200).await;
    }
    // Counts the replayed events between the first live event and the last. An even share would be
    // 30.
    assert!(order.trim_matches('r').matches('r').count() < 5, "{order}");
}

#[tokio::test]
async fn a_backfill_of_an_ordered_subscription_arrives_in_order() {
    let sandbox = Sandbox::new("").await;
    let receiver = Receiver::accepting().await;
    sandbox
        .publish_series(120, "'order.created'", "n % 4", "NULL")
        .await;
    sandbox
        .apply(&hook(&receiver.url(), "", "ordered: true"))
        .await;
    let _worker = sandbox.worker().await;
    sandbox.run("replay orders --all").await.ok();
    let bodies: Vec<_> = receiver
        .wait_for(120)
        .await
        .iter()
        .map(|request| request.json()["aggregate"].clone())
        .collect();
    for id in ["0", "1", "2", "3"] {
        let seqs: Vec<_> = bodies
            .iter()
            .filter(|body| body["id"] == id)
            .map(|body| body["seq"].as_i64().unwrap())
            .collect();
        assert_eq!(seqs, Vec::from_iter(1..=30));
    }
}

#[tokio::test]
async fn a_replay_waits_for_an_open_publisher_and_leaves_nothing_out() {
    let sandbox = Sandbox::new("").await;
    let mut open = sandbox.connection().await;
    open.execute("BEGIN; SELECT outboxd.publish('a', 'open', '1', '{}')")
        .await
        .unwrap();
    sandbox.publish_orders(10).await;
    sandbox.apply(TASKS).await;
    let mut replay = sandbox.start("replay old --all");
    replay.says("waits for an open transaction").await;
    open.execute("COMMIT").await.unwrap();
    assert_has(&replay.finished().await.ok(), "Queued 11 events");
}
