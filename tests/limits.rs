//! A destination's limits hold, across pools and workers, and waiting for one spends no attempt.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use outboxd::{Task, Verdict};
use sqlx::Executor;

use crate::support::{
    Gauge, Manual, NO_POLLING, Receiver, Sandbox, Scripted, assert_has, endpoints, eventually, hook,
};

const SPENT: &str = "SELECT max(attempts), (SELECT count(*) FROM outboxd.dispatch_attempts)
                     FROM outboxd.outbox_dispatches";

const NO_WORKER: &str = "SELECT count(*)
                         FROM pg_stat_activity
                         WHERE datname = current_database() AND application_name LIKE 'outboxd%'";

/// How often workers that have since exited called a function of the schema.
async fn calls(sandbox: &Sandbox, function: &str) -> usize {
    sandbox.wait_for(NO_WORKER, "0").await;
    sandbox
        .text(&format!(
            "SELECT calls FROM pg_stat_user_functions WHERE funcname = '{function}'"
        ))
        .await
        .parse()
        .unwrap()
}

/// How many calls three workers make on a timer, whatever they deliver. A slow machine takes
/// longer, and so makes more of them.
fn periodic_calls(since: Instant, each_per_second: usize) -> usize {
    3 * each_per_second * since.elapsed().as_millis() as usize / 1000
}

/// Has three workers deliver this many events at their first attempt, and stops the workers.
async fn with_three_workers(config: &str, events: usize) -> Sandbox {
    let sandbox = Sandbox::new(&format!("{config}{NO_POLLING}")).await;
    sandbox
        .administer(&format!(
            "ALTER DATABASE {} SET track_functions = pl",
            sandbox.name
        ))
        .await;
    let workers = [
        sandbox.worker().await,
        sandbox.worker().await,
        sandbox.worker().await,
    ];
    sandbox.publish_orders(events).await;
    sandbox.wait_until_all_sent().await;
    for worker in workers {
        worker.end(Signal::SIGTERM).await.ok();
    }
    assert_eq!(sandbox.text(SPENT).await, "1|0");
    sandbox
}

#[tokio::test]
async fn concurrency_is_per_worker_even_across_pools_and_neither_pool_starves() {
    for limit in [1, 6] {
        let (receiver, gauge) = Scripted::gauged(10).await;
        let second = "  - {name: few, events: few, webhook: hook, direction: inbound}";
        let sandbox =
            Sandbox::new(&(hook(&receiver.url, &format!("concurrency: {limit}"), "") + second))
                .await;
        sandbox.publish_orders(20_000).await;
        let _worker = sandbox.worker().await;
        eventually("the limit is reached", async || gauge.peak() >= limit).await;
        sandbox.publish_series(30, "'few'", "-n", "NULL").await;
        let sent = "SELECT count(*) FILTER (WHERE pool = 'events_inbound'), count(*) < 10000
                    FROM outboxd.outbox_dispatches
                    WHERE status = 'sent'";
        sandbox.wait_for(sent, "30|t").await;
        assert_eq!(gauge.peak(), limit);
    }
}

#[tokio::test]
async fn fleet_concurrency_holds_across_workers_without_a_round_trip_per_delivery() {
    for (limit, events) in [(1, 300), (7, 2000)] {
        let (receiver, gauge) = Scripted::gauged_from(limit, 5).await;
        let started = Instant::now();
        let sandbox = with_three_workers(
            &hook(&receiver.url, &format!("fleet_concurrency: {limit}"), ""),
            events,
        )
        .await;
        assert_eq!(gauge.peak(), limit);
        let calls = calls(&sandbox, "share_slots").await;
        assert!(
            calls < events / 4 + periodic_calls(started, 5),
            "{calls} calls in {:?}",
            started.elapsed()
        );
        let query = "SELECT count(*) FROM outboxd.destination_shares";
        assert_eq!(sandbox.text(query).await, "0");
    }
}

#[tokio::test]
async fn a_dead_workers_share_comes_back() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), "fleet_concurrency: 2, timeout: 1h", "") + "worker: {lease: 3s}"),
    )
    .await;
    sandbox.publish_orders(10).await;
    let first = sandbox.worker().await;
    let _its_calls = [receiver.next().await, receiver.next().await];
    let _second = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT slots FROM outboxd.destination_shares ORDER BY slots",
            "0\n2",
        )
        .await;
    assert!(!receiver.has_caller());
    first.end(Signal::SIGKILL).await;
    let _both_at_once = [receiver.next().await, receiver.next().await];
}

#[tokio::test]
async fn a_share_that_is_granted_as_its_worker_stops_is_given_back() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "fleet_concurrency: 1", "")).await;
    let worker = sandbox.worker().await;
    let mut slow = sandbox.connection().await;
    slow.execute(
        "SELECT pg_advisory_lock(hashtext('outboxd shares'), hashtext('webhook:hook') & 63)",
    )
    .await
    .unwrap();
    sandbox.publish_orders(1).await;
    let asking =
        "FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    sandbox
        .wait_for(&format!("SELECT count(*) {asking}"), "1")
        .await;
    worker.signal(Signal::SIGTERM);
    sandbox
        .wait_for(
            &format!("SELECT count(*) {asking} AND now() - query_start < '1 s'"),
            "0",
        )
        .await;
    slow.execute("SELECT pg_advisory_unlock_all()")
        .await
        .unwrap();
    worker.finished().await.ok();
    sandbox.wait_for(NO_WORKER, "0").await;
    let query = "SELECT count(*) FROM outboxd.destination_shares";
    assert_eq!(sandbox.text(query).await, "0");
}

#[tokio::test]
async fn a_rate_is_never_exceeded_by_the_fleet_and_takes_no_round_trip_per_delivery() {
    let arrivals: Arc<Mutex<Vec<Instant>>> = Arc::default();
    let log = Arc::clone(&arrivals);
    let start = Instant::now();
    let receiver = Scripted::start(move |_| {
        log.lock().unwrap().push(Instant::now());
        async { 200 }
    })
    .await;
    let sandbox = with_three_workers(&hook(&receiver.url, "rate: 200/s", ""), 800).await;
    let calls = calls(&sandbox, "book_rates").await;
    assert!(
        calls < 200 + periodic_calls(start, 20),
        "{calls} calls in {:?}",
        start.elapsed()
    );
    // A slow machine can only make arrivals later.
    let arrivals = arrivals.lock().unwrap();
    for (before, arrival) in arrivals.iter().enumerate() {
        assert!(
            *arrival - start >= Duration::from_millis(5) * before as u32,
            "arrival {before} came too soon"
        );
    }
    assert!(arrivals[799] - arrivals[0] > Duration::from_secs(3));
}

#[tokio::test]
async fn a_slow_rate_shows_as_throttled_and_a_permit_that_finds_no_row_is_given_back() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "rate: 1/h", "") + NO_POLLING)).await;
    let _worker = sandbox.worker().await;
    sandbox.publish_orders(1).await;
    sandbox.wait_until_all_sent().await;

    // An hour passes. The worker reserves the next permit, and finds its lane empty.
    sandbox
        .execute("UPDATE outboxd.rate_bookings SET booked_until = '2000-01-01'")
        .await;
    sandbox
        .wait_for(
            "SELECT booked_until BETWEEN '2001-01-01' AND now() FROM outboxd.rate_bookings",
            "t",
        )
        .await;
    sandbox.publish_orders(2).await;
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1\nsent|1\nqueued|0")
        .await;
    sandbox.wait_for_state("webhook:hook", "throttled").await;
}

#[tokio::test]
async fn a_permit_that_found_no_free_slot_is_not_lost() {
    let busy = Manual::start().await;
    let rated = Receiver::accepting().await;
    let config = endpoints([
        ("busy", busy.url(), "timeout: 1h"),
        ("rated", rated.url(), "rate: 1/h"),
    ]);
    let sandbox = Sandbox::new(&(config + "pools: {events_outbound: {concurrency: 1}}")).await;
    sandbox.publish("busy", "{}").await;
    let _worker = sandbox.worker().await;
    let call = busy.next().await;
    sandbox.publish("rated", "{}").await;
    sandbox
        .wait_for(
            "SELECT locked_at > created_at + '1 s' FROM outboxd.outbox_dispatches WHERE id = 2",
            "t",
        )
        .await;
    call.answer(200).await;
    rated.wait_for(1).await;
}

#[tokio::test]
async fn limits_fit_tasks_too() {
    let config = "tasks: {work: {fleet_concurrency: 3}}\n\
                  subscriptions: [{name: all, events: '*', task: work}]";
    let sandbox = Sandbox::new(config).await;
    let gauge = Arc::new(Gauge::default());
    sandbox.publish_orders(100).await;
    let run = || {
        let gauge = Arc::clone(&gauge);
        let work = move |_: Task<serde_json::Value>| {
            let in_flight = gauge.enter();
            let gauge = Arc::clone(&gauge);
            async move {
                gauge.reaches(3).await;
                tokio::time::sleep(Duration::from_millis(20)).await;
                drop(in_flight);
                Ok(Verdict::delivered())
            }
        };
        sandbox
            .embedded(config)
            .task("work", work)
            .run(sandbox.wait_until_all_sent())
    };
    tokio::try_join!(run(), run()).unwrap();
    assert_eq!(gauge.peak(), 3);
}

#[tokio::test]
async fn a_zero_negative_or_unreadable_limit_is_refused() {
    let sandbox = Sandbox::empty().await;
    for keys in [
        "concurrency: 0",
        "concurrency: -1",
        "fleet_concurrency: 0",
        "fleet_concurrency: many",
        "rate: 0/s",
        "rate: -5/s",
        "rate: 50",
        "rate: fast",
        "breaker: {failures: 0}",
    ] {
        sandbox.write("outboxd.yaml", hook("http://127.0.0.1:1", keys, ""));
        let stderr = sandbox.run("check").await.failed(2);
        assert_has(
            &stderr,
            &format!("endpoints.hook.{}", keys.split(':').next().unwrap()),
        );
    }
}
