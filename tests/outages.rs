//! A database that is away, silent, locked or strict costs a worker no attempt and no outcome.

use crate::support::cluster::{Cluster, SHARED};
use crate::support::{Manual, NO_POLLING, Proxy, Receiver, Sandbox, hook};

#[tokio::test]
async fn connections_that_go_silent_are_noticed_and_replaced() {
    let receiver = Receiver::accepting().await;
    let proxy = Proxy::to(SHARED.port).await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    let mut worker = sandbox
        .worker_with([("DATABASE_URL", proxy.instead_of(&sandbox.url))])
        .await;
    let listening = "SELECT count(*)
                     FROM pg_stat_activity
                     WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    sandbox.wait_for(listening, "1").await;
    proxy.silence();
    sandbox.publish_orders(1).await;
    worker.says("listening again").await;
    sandbox.wait_for_dispatches("status", "sent").await;
}

#[tokio::test]
async fn when_the_database_is_cut_before_the_answer_the_write_is_retried_not_the_send() {
    let cluster = Cluster::start();
    let receiver = Manual::start().await;
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.write(
        "outboxd.yaml",
        hook(&receiver.url(), "timeout: 1h", "") + "worker: {lease: 10m}",
    );
    let mut worker = sandbox.start("run --setup");
    worker.says("is running").await;
    sandbox.publish("order.created", "{}").await;
    let call = receiver.next().await;
    cluster.down();
    call.answer(200).await;
    worker.says("recorder: cannot connect").await;
    cluster.up();
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
    assert!(!receiver.has_caller());
}

#[tokio::test]
async fn a_claim_that_is_stuck_behind_a_lock_is_cancelled_and_spends_no_attempt() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox.publish("order.created", "{}").await;
    let mut blocker = sandbox.connection().await;
    sqlx::raw_sql("BEGIN; LOCK outboxd.events")
        .execute(&mut blocker)
        .await
        .unwrap();
    let _worker = sandbox.worker().await;
    let stuck =
        "FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    sandbox
        .wait_for(&format!("SELECT count(*) {stuck}"), "1")
        .await;
    let first = sandbox.text(&format!("SELECT pid {stuck}")).await;
    sandbox
        .wait_for(&format!("SELECT pid <> {first} {stuck}"), "t")
        .await;
    sqlx::raw_sql("COMMIT").execute(&mut blocker).await.unwrap();
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
}

#[tokio::test]
async fn a_database_that_defaults_to_serializable_changes_nothing() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox
        .administer(&format!(
            "ALTER DATABASE {} SET default_transaction_isolation = serializable",
            sandbox.name
        ))
        .await;
    let _worker = sandbox.worker().await;
    let mut tail = sandbox.start("tail");
    for _ in 0..500 {
        sandbox.publish("order.created", "{}").await;
    }
    tail.says("dispatch 500 of event 500").await;
}

#[tokio::test]
async fn after_an_outage_that_outlasts_the_leases_workers_record_before_any_is_taken_back() {
    let receiver = Manual::start().await;
    let config = hook(&receiver.url(), "timeout: 1h", "") + "worker: {lease: 13s}";
    let sandbox = Sandbox::new(&config).await;
    let proxies = [Proxy::to(SHARED.port).await, Proxy::to(SHARED.port).await];
    let worker_through = async |proxy: &Proxy| {
        let url = proxy.instead_of(&sandbox.url);
        sandbox.worker_with([("DATABASE_URL", url)]).await
    };
    let _holder = worker_through(&proxies[0]).await;
    sandbox.publish_orders(1).await;
    let call = receiver.next().await;
    let mut other = worker_through(&proxies[1]).await;

    for proxy in &proxies {
        proxy.go_down();
    }
    call.answer(200).await;
    let has_expired = "SELECT lease_until < now() FROM outboxd.dispatch_queue";
    sandbox.wait_for(has_expired, "t").await;

    // The worker that does not hold the lease is back first.
    proxies[1].point_at(SHARED.port);
    other.says("janitor: the database answers again").await;
    proxies[0].point_at(SHARED.port);
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
    assert!(!receiver.has_caller());
}
