//! Metrics tell the state of every pool, at a cost and a size that do not grow with the work.

use nix::sys::signal::Signal;
use sqlx::{Connection, PgConnection};

use crate::support::{Manual, Receiver, Sandbox, endpoints, eventually, hook, metric};

#[tokio::test]
async fn every_state_of_a_dispatch_shows_in_its_pool() {
    let good = Receiver::accepting().await;
    let bad = Receiver::with_statuses(&[500]).await;
    let hanging = Manual::start().await;
    let webhooks = endpoints([
        ("good", good.url(), ""),
        ("dying", bad.url(), "retry: {max_attempts: 2, initial: 1ms}"),
        (
            "broken",
            bad.url(),
            "breaker: {failures: 2}, retry: {initial: 1h}",
        ),
        ("hanging", hanging.url(), "timeout: 1h"),
        ("paused", good.url(), ""),
    ]);
    let idle_tasks = concat!(
        "  - {name: a, events: idle, task: a, pool: bulk}\n",
        "  - {name: b, events: idle, task: b, pool: bulk}\n",
        "pools: {bulk: {}}\n",
        "max_fanout: 1",
    );
    let sandbox = Sandbox::new(&(webhooks + idle_tasks)).await;
    sandbox.run("pause paused").await.ok();
    for (event_type, count) in [
        ("good", 5),
        ("dying", 1),
        ("broken", 2),
        ("hanging", 1),
        ("paused", 4),
        ("idle", 3),
    ] {
        sandbox
            .publish_series(count, &format!("'{event_type}'"), "n", "NULL")
            .await;
    }
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET next_attempt_at = now() - interval '1h'
             WHERE destination IN ('task:a', 'webhook:paused')",
        )
        .await;

    let (_worker, http) = sandbox.listening_worker().await;
    let page = http
        .wait_for_metrics(&[
            r#"outboxd_pool_outcomes_total{outcome="sent",pool="events_outbound"} 5"#,
            r#"outboxd_pool_outcomes_total{outcome="retry",pool="events_outbound"} 3"#,
            r#"outboxd_pool_outcomes_total{outcome="dead",pool="events_outbound"} 1"#,
            r#"outboxd_pool_outcomes_total{outcome="dead",pool="events_change"} 0"#,
            r#"outboxd_pool_queue_wait_seconds_count{pool="events_outbound"} 10"#,
            r#"outboxd_pool_attempt_duration_seconds_count{pool="events_outbound"} 9"#,
            r#"outboxd_pool_in_flight{pool="events_outbound"} 1"#,
            r#"outboxd_pool_dead{pool="events_outbound"} 1"#,
            r#"outboxd_pool_open_breakers{pool="events_outbound"} 1"#,
            r#"outboxd_pool_suspended{pool="events_outbound"} 4"#,
            r#"outboxd_pool_due{pool="events_outbound"} 0"#,
            r#"outboxd_pool_oldest_due_age_seconds{pool="events_outbound"} 0"#,
            r#"outboxd_pool_workers{pool="bulk"} 1"#,
            r#"outboxd_pool_due{pool="bulk"} 3"#,
            r#"outboxd_pool_held{pool="bulk"} 3"#,
            "outboxd_ledger_appended_total 16",
        ])
        .await;
    let age = metric(&page, r#"outboxd_pool_oldest_due_age_seconds{pool="bulk"}"#);
    assert!(age >= 3600.0, "{age}");
    let size = metric(&page, "outboxd_ledger_size_bytes");
    assert!(size >= 8192.0, "{size}");
}

#[tokio::test]
async fn a_break_that_the_receiver_asked_for_does_not_hide_the_age_of_its_backlog() {
    let sandbox = Sandbox::new(&hook("http://127.0.0.1:1", "", "")).await;
    sandbox.publish_orders(2).await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue SET next_attempt_at = now() - interval '1h';
             UPDATE outboxd.destinations SET throttled_until = now() + interval '1h'",
        )
        .await;
    let gauges = "SELECT due, suspended, oldest_due_seconds >= 3600 FROM outboxd.pool_gauges('{}')";
    assert_eq!(sandbox.text(gauges).await, "0|2|t");
}

#[tokio::test]
async fn the_leases_of_a_killed_worker_are_counted_by_the_one_that_takes_them_back() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + "worker: {lease: 2s}")).await;
    let first = sandbox.worker().await;
    sandbox.publish_orders(1).await;
    let _call = receiver.next().await;
    first.end(Signal::SIGKILL).await;
    let (_second, http) = sandbox.listening_worker().await;
    http.wait_for_metrics(&[r#"outboxd_pool_expired_leases_total{pool="events_outbound"} 1"#])
        .await;
}

#[tokio::test]
async fn the_oldest_snapshot_says_when_it_cannot_see_other_roles() {
    let sandbox = Sandbox::new("").await;
    let other_url = sandbox.role("").await;
    let mut other = PgConnection::connect(&other_url).await.unwrap();
    sqlx::raw_sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        .execute(&mut other)
        .await
        .unwrap();
    let (_worker, http) = sandbox.listening_worker().await;
    http.wait_for_metrics(&["outboxd_database_snapshot_grant_missing 1"])
        .await;
    sandbox
        .administer(&format!("GRANT pg_read_all_stats TO {}", sandbox.name))
        .await;
    http.wait_for_metrics(&["outboxd_database_snapshot_grant_missing 0"])
        .await;
    let age = async || {
        metric(
            &http.get("/metrics").await.1,
            "outboxd_database_oldest_snapshot_age_seconds",
        )
    };
    eventually("the snapshot ages", async || age().await > 2.0).await;
    drop(other);
    eventually("the snapshot is gone", async || age().await < 1.0).await;
}

#[tokio::test]
async fn ten_thousand_destinations_add_no_series() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&endpoints(
        (0..10_000).map(|n| (format!("d{n}"), receiver.url(), "")),
    ))
    .await;
    let (_worker, http) = sandbox.listening_worker().await;
    let mut lines = Vec::new();
    for (count, sent) in [(1, 1), (9_999, 10_000)] {
        sandbox
            .publish_series(count, "'d' || n", "n", "'t' || n")
            .await;
        let sent = format!(
            r#"outboxd_pool_outcomes_total{{outcome="sent",pool="events_outbound"}} {sent}"#
        );
        lines.push(http.wait_for_metrics(&[&sent]).await.lines().count());
    }
    assert_eq!(lines[0], lines[1]);
}

/// Cost is counted in rows and pages read, which a busy machine does not change.
#[tokio::test]
async fn with_a_million_rows_a_scrape_reads_a_bounded_part_and_pruning_goes_on() {
    let sandbox = Sandbox::new("retention: 1s").await;
    sandbox
        .administer(
            "SET session_replication_role = replica;
             INSERT INTO outboxd.dispatch_queue (
                 event_id, next_attempt_at, max_attempts, size_bytes, status, pool,
                 destination, tenant, dispatch_type, target)
             SELECT n, now(), 1, 1, 'queued', 'events_change', 'task:a', '', 'task', '{}'
             FROM generate_series(1, 1000000) n;
             INSERT INTO outboxd.dispatch_history
             SELECT id, event_id, NULL, now() - interval '1h', now(), now(), uid, 1, 1,
                 'sent', pool, destination, tenant, dispatch_type, target
             FROM outboxd.dispatch_queue",
        )
        .await;
    for function in ["pool_gauges('{}')", "due_backlog('events_change')"] {
        // A connection's first call also reads some 1,400 pages of the catalog, whatever the queue
        // holds.
        let first = format!("DO $$ BEGIN PERFORM * FROM outboxd.{function}; END $$");
        let explain =
            format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT * FROM outboxd.{function}");
        let plan = sandbox.text(&format!("{first}; {explain}")).await;
        let plan: serde_json::Value = serde_json::from_str(&plan).unwrap();
        let read = ["Shared Hit Blocks", "Shared Read Blocks"]
            .map(|key| plan[0]["Plan"][key].as_u64().unwrap())
            .iter()
            .sum::<u64>();
        let all: u64 = sandbox
            .text("SELECT pg_relation_size('outboxd.dispatch_queue') / 8192")
            .await
            .parse()
            .unwrap();
        assert!(
            read < all / 3,
            "{function} read {read} pages, and the queue has {all}"
        );
    }

    let (_worker, http) = sandbox.listening_worker().await;
    let page = http.wait_for_metrics(&["outboxd_database_up 1"]).await;
    let due = metric(&page, r#"outboxd_pool_due{pool="events_change"}"#);
    assert!((800_000.0..1_200_000.0).contains(&due), "{due}");
    for pruned in [300_000, 600_000, 1_000_000] {
        sandbox
            .wait_for(
                &format!("SELECT coalesce(min(id) > {pruned}, true) FROM outboxd.dispatch_history"),
                "t",
            )
            .await;
        http.wait_for_metrics(&["outboxd_database_up 1"]).await;
    }
}
