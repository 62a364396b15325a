//! More destinations hang than a pool has slots, and those that answer do not notice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Gauge, Receiver, Sandbox, Scripted, endpoints, eventually};

const NEVER_TIMES_OUT: &str = "timeout: 1h";

/// A receiver that answers until `hangs` is set, and then never again. Its gauge counts the requests
/// that hang.
async fn hanging_when(hangs: &Arc<AtomicBool>) -> (Scripted, Arc<Gauge>) {
    let gauge = Arc::new(Gauge::default());
    let state = (Arc::clone(hangs), Arc::clone(&gauge));
    let receiver = Scripted::start(move |_| {
        let (hangs, gauge) = state.clone();
        async move {
            if hangs.load(Ordering::SeqCst) {
                let _in_flight = gauge.enter();
                std::future::pending::<()>().await;
            }
            200
        }
    });
    (receiver.await, gauge)
}

/// `stuck0` and so on go to `stuck_url`, and `healthy0` to `healthy9` go to `healthy`.
async fn sandbox_with(stuck: usize, stuck_url: &str, healthy: &Receiver, pool: &str) -> Sandbox {
    let stuck = (0..stuck).map(|n| (format!("stuck{n}"), stuck_url.to_owned(), NEVER_TIMES_OUT));
    let healthy = (0..10).map(|n| (format!("healthy{n}"), healthy.url(), ""));
    let config = endpoints(stuck.chain(healthy)) + &format!("pools: {{events_outbound: {pool}}}");
    Sandbox::new(&config).await
}

/// Gives each healthy endpoint its first event, and then one of them a backlog.
async fn assert_healthy_ones_are_served(sandbox: &Sandbox, healthy: &Receiver) {
    for number in 0..10 {
        sandbox.publish(&format!("healthy{number}"), "{}").await;
        healthy.wait_for(number + 1).await;
    }
    sandbox.publish_series(100, "'healthy0'", "n", "n").await;
    healthy.wait_for(110).await;
}

#[tokio::test]
async fn after_a_restart_a_crowd_that_hangs_leaves_room_and_stays_within_the_pools_limit() {
    for (pool, crowd_at_least, most) in [
        ("{concurrency: 16}", 12, 16),
        ("{concurrency: 16, overflow: 100}", 87, 116),
    ] {
        let (stuck, gauge) = hanging_when(&Arc::new(AtomicBool::new(true))).await;
        let healthy = Receiver::accepting().await;
        let sandbox = sandbox_with(300, &stuck.url, &healthy, pool).await;
        sandbox
            .publish_series(900, "'stuck' || n % 300", "n", "NULL")
            .await;
        let _worker = sandbox.worker().await;
        eventually("the crowd has its room", async || {
            gauge.peak() >= crowd_at_least
        })
        .await;

        assert_healthy_ones_are_served(&sandbox, &healthy).await;
        assert!(gauge.peak() < most, "{} hang with {pool}", gauge.peak());
    }
}

#[tokio::test]
async fn a_crowd_that_was_answering_and_hangs_at_once_leaves_room() {
    let hangs = Arc::new(AtomicBool::new(false));
    let (stuck, gauge) = hanging_when(&hangs).await;
    let healthy = Receiver::accepting().await;
    let sandbox = sandbox_with(200, &stuck.url, &healthy, "{concurrency: 32, overflow: 64}").await;
    let _worker = sandbox.worker().await;
    sandbox
        .publish_series(200, "'stuck' || n % 200", "n", "NULL")
        .await;
    sandbox.wait_until_all_sent().await;

    hangs.store(true, Ordering::SeqCst);
    sandbox
        .publish_series(1000, "'stuck' || n % 200", "n", "NULL")
        .await;
    eventually("more hang than there are slots", async || gauge.peak() > 64).await;
    assert_healthy_ones_are_served(&sandbox, &healthy).await;
    assert!(gauge.peak() < 96, "{}", gauge.peak());
}

#[tokio::test]
async fn every_destination_of_a_crowd_gets_attempts_again_and_again() {
    let (stuck, _) = hanging_when(&Arc::new(AtomicBool::new(true))).await;
    let keys = "timeout: 200ms, retry: {initial: 10ms, multiplier: 1}";
    let crowd = (0..40).map(|n| (format!("stuck{n}"), stuck.url.clone(), keys));
    let sandbox =
        Sandbox::new(&(endpoints(crowd) + "pools: {events_outbound: {concurrency: 16}}")).await;
    sandbox
        .publish_series(400, "'stuck' || n % 40", "n", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    let tried_often = "SELECT count(*) FROM (
                           SELECT FROM outboxd.dispatch_attempts a
                           JOIN outboxd.outbox_dispatches d ON d.id = a.dispatch_id
                           GROUP BY d.destination HAVING count(*) >= 4) x";
    sandbox.wait_for(tried_often, "40").await;
}
