//! Nothing slow stalls anything else: not a destination, a tenant or an ordering key.

use std::sync::Arc;

use tokio::process::Command;
use tokio::sync::Barrier;

use crate::support::{
    Manual, NO_POLLING, Receiver, Running, Sandbox, Scripted, assert_has, endpoints, eventually,
    hook,
};

const IN_FLIGHT: &str = "FROM outboxd.outbox_dispatches WHERE status = 'processing'";

#[tokio::test]
async fn fifty_hanging_endpoints_leave_slots_for_a_healthy_one_and_their_backlog_in_the_database() {
    let hanging = Manual::start().await;
    // The first request is answered alone, and the others only once 30 of them are in flight
    // together.
    let together = Arc::new(Barrier::new(30));
    let healthy = Scripted::start(move |body| {
        let together = Arc::clone(&together);
        async move {
            if body["data"]["n"] != 1 {
                together.wait().await;
            }
            200
        }
    })
    .await;
    let stuck = (0..50).map(|n| (format!("stuck{n}"), hanging.url(), "timeout: 1h"));
    let healthy_entry = ("healthy".to_owned(), healthy.url, "timeout: 1h");
    let sandbox = Sandbox::new(&endpoints(stuck.chain([healthy_entry]))).await;
    sandbox
        .publish_series(50_000, "'stuck' || n % 50", "n", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            &format!("SELECT count(DISTINCT destination), count(*) >= 768 {IN_FLIGHT}"),
            "50|t",
        )
        .await;

    sandbox.publish_series(31, "'healthy'", "n", "NULL").await;
    sandbox
        .wait_for(
            "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'sent'",
            "31",
        )
        .await;
    let query = format!("SELECT count(*) < 1024 {IN_FLIGHT}");
    assert_eq!(sandbox.text(&query).await, "t");
}

#[tokio::test]
async fn even_a_small_pool_keeps_a_slot_from_a_destination_that_hangs() {
    let hanging = Manual::start().await;
    let healthy = Receiver::accepting().await;
    let config = endpoints([
        ("stuck", hanging.url(), "timeout: 1h"),
        ("healthy", healthy.url(), ""),
    ]);
    let sandbox = Sandbox::new(&(config + "pools: {events_outbound: {concurrency: 4}}")).await;
    sandbox.publish_series(100, "'stuck'", "n", "NULL").await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(&format!("SELECT count(*) {IN_FLIGHT}"), "3")
        .await;
    sandbox.publish_series(100, "'healthy'", "n", "NULL").await;
    healthy.wait_for(100).await;
}

#[tokio::test]
async fn busy_destinations_share_the_slots_evenly_however_slow_they_are() {
    let (slow, slow_gauge) = Scripted::gauged(300).await;
    let (quick, quick_gauge) = Scripted::gauged(30).await;
    let config = endpoints([("slow", slow.url, ""), ("quick", quick.url, "")])
        + "pools: {events_outbound: {concurrency: 16}}";
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish_series(1000, "'slow'", "n", "NULL").await;
    let _worker = sandbox.worker().await;
    eventually("the slow one has most of the pool", async || {
        slow_gauge.peak() >= 12
    })
    .await;
    sandbox.publish_series(5000, "'quick'", "n", "NULL").await;
    eventually("the quick one has its half", async || {
        quick_gauge.peak() >= 7
    })
    .await;
}

#[tokio::test]
async fn large_payloads_that_hang_neither_fill_the_memory_nor_stop_others() {
    // Behind a few hanging destinations any event gets through; behind many, small ones still do.
    for (destinations, stuck_bytes, healthy_bytes, held_at_least) in
        [(2, 200_000, 1_000_000, 60), (15, 3_000_000, 100, 10)]
    {
        let hanging = Manual::start().await;
        let healthy = Receiver::accepting().await;
        let stuck = (0..destinations).map(|n| (format!("stuck{n}"), hanging.url(), "timeout: 1h"));
        let healthy_entry = ("healthy".to_owned(), healthy.url(), "");
        let sandbox = Sandbox::new(&endpoints(stuck.chain([healthy_entry]))).await;
        let publish = |event_type: &str, bytes: usize, count: usize| {
            format!(
                "SELECT outboxd.publish(
                     {event_type}, 't', '1', jsonb_build_object('x', repeat('x', {bytes})))
                 FROM generate_series(1, {count}) n"
            )
        };
        sandbox
            .execute(&publish(
                &format!("'stuck' || n % {destinations}"),
                stuck_bytes,
                60_000_000 / stuck_bytes,
            ))
            .await;
        let _worker = sandbox.worker().await;
        sandbox
            .wait_for(
                &format!("SELECT count(*) >= {held_at_least} {IN_FLIGHT}"),
                "t",
            )
            .await;
        sandbox
            .execute(&publish("'healthy'", healthy_bytes, 20))
            .await;
        healthy.wait_for(20).await;
        let held = format!(
            "SELECT count(*) * {stuck_bytes} < 34e6 {IN_FLIGHT}
                 AND destination <> 'webhook:healthy'"
        );
        assert_eq!(sandbox.text(&held).await, "t");
    }
}

#[tokio::test]
async fn a_low_limit_on_open_files_slows_the_worker_and_fails_no_attempt() {
    let mut hosts = Vec::new();
    for n in 0..150 {
        let (receiver, _) = Scripted::gauged(20).await;
        hosts.push((format!("host{n}"), receiver.url, ""));
    }
    let sandbox = Sandbox::new(&endpoints(hosts)).await;
    sandbox
        .publish_series(3000, "'host' || n % 150", "n", "NULL")
        .await;
    let mut limited = Command::new("sh");
    limited.args([
        "-c",
        r#"ulimit -n 128 && exec "$0" run --config "$1""#,
        env!("CARGO_BIN_EXE_outboxd"),
    ]);
    let worker = Running::start(
        limited
            .arg(sandbox.path("outboxd.yaml"))
            .env("DATABASE_URL", &sandbox.url),
    );
    sandbox.wait_until_all_sent().await;
    let query = "SELECT error FROM outboxd.dispatch_attempts LIMIT 1";
    assert_eq!(sandbox.text(query).await, "");
    assert_has(&worker.stderr(), "raise `ulimit -n`");
}

#[tokio::test]
async fn a_small_tenant_does_not_queue_behind_a_large_ones_backlog() {
    let receiver = Receiver::answering(|_, _| {
        wiremock::ResponseTemplate::new(200).set_delay(std::time::Duration::from_millis(20))
    })
    .await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "concurrency: 4", "")).await;
    sandbox
        .publish_series(20_000, "'order.created'", "n", "'large'")
        .await;
    let _worker = sandbox.worker().await;
    receiver.wait_for(20).await;
    sandbox
        .publish_series(10, "'order.created'", "-n", "'small'")
        .await;
    let sent = |tenant| {
        format!(
            "SELECT count(*)
             FROM outboxd.outbox_dispatches
             WHERE status = 'sent' AND tenant_id = '{tenant}'"
        )
    };
    sandbox.wait_for(&sent("small"), "10").await;
    let large_sent: u32 = sandbox.text(&sent("large")).await.parse().unwrap();
    assert!(large_sent < 2000, "{large_sent}");
}

#[tokio::test]
async fn more_tenants_than_a_survey_lists_are_all_served() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    sandbox
        .publish_series(6000, "'order.created'", "n", "n")
        .await;
    let _worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
    assert_eq!(receiver.count(), 6000);
}
