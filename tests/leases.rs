//! Only the current lease holder can change a dispatch, and a dead worker's rows come back.

use std::collections::HashSet;

use nix::sys::signal::Signal;

use crate::support::cluster::{Cluster, SHARED};
use crate::support::{Manual, NO_POLLING, Proxy, Receiver, Sandbox, assert_has, hook};

const SHORT_LEASE: &str = "worker: {lease: 2s, poll_interval: 1h}\n";

#[tokio::test]
async fn a_handler_that_outlasts_its_lease_sends_once_and_so_do_the_rows_behind_it() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "concurrency: 1, timeout: 1h", "") + SHORT_LEASE)).await;
    sandbox.publish_orders(30).await;
    let _worker = sandbox.worker().await;
    let mut seen = HashSet::new();
    let mut has_held_a_batch = false;
    for _ in 0..30 {
        let call = receiver.next().await;
        assert!(seen.insert(call.request.id().to_owned()), "a repeat");
        // Quick answers earn a prefetch; then one answer takes more than two leases.
        let processing = "FROM outboxd.outbox_dispatches WHERE status = 'processing'";
        if !has_held_a_batch
            && seen.len() >= 5
            && sandbox.text(&format!("SELECT count(*) > 4 {processing}")).await == "t"
        {
            has_held_a_batch = true;
            sandbox
                .wait_for(&format!("SELECT count(*), bool_and(locked_at < now() - interval '5 s') {processing}"), "1|t")
                .await;
        }
        call.answer(200).await;
    }
    assert!(has_held_a_batch);
    sandbox.wait_until_all_sent().await;
    assert_eq!(sandbox.text("SELECT max(attempts) FROM outboxd.outbox_dispatches").await, "1");
    assert!(!receiver.has_caller());
}

#[tokio::test]
async fn a_frozen_workers_late_outcome_changes_nothing() {
    // The late outcome arrives once after the other worker has finished, and once while it holds the row.
    for (late_status, is_finished_first) in [(500, true), (200, false), (410, false)] {
        let receiver = Manual::start().await;
        let sandbox = Sandbox::new(&(hook(&receiver.url(), "timeout: 1h", "") + SHORT_LEASE)).await;
        sandbox.publish("order.created", "{}").await;
        let mut frozen = sandbox.worker().await;
        let first = receiver.next().await;
        frozen.signal(Signal::SIGSTOP);

        let _other = sandbox.worker().await;
        let mut second = Some(receiver.next().await);
        assert_eq!(first.request.id(), second.as_ref().unwrap().request.id());
        if is_finished_first {
            second.take().unwrap().answer(201).await;
            sandbox.wait_until_all_sent().await;
        }
        let everything = "SELECT d::text, (SELECT count(*) FROM outboxd.dispatch_attempts), (SELECT disabled_at FROM outboxd.destinations)
                          FROM outboxd.outbox_dispatches d";
        let before = sandbox.text(everything).await;

        first.answer(late_status).await;
        frozen.signal(Signal::SIGCONT);
        frozen.says("came after their lease was lost").await;
        assert_eq!(sandbox.text(everything).await, before);
        if let Some(second) = second {
            second.answer(201).await;
        }
        sandbox.wait_for_dispatches("status, attempts, result", r#"sent|2|{"status": 201}"#).await;
    }
}

#[tokio::test]
async fn a_killed_workers_rows_come_back_as_their_lease_ends_and_die_only_at_the_third() {
    let receiver = Manual::start().await;
    let config =
        hook(&receiver.url(), "timeout: 1h, retry: {max_attempts: 2}", "") + "worker: {lease: 3s, poll_interval: 1h}";
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish("order.created", "{}").await;
    let mut worker = sandbox.worker().await;
    for (kills, status) in [(1, "processing|2"), (2, "processing|2"), (3, "dead|2")] {
        let _call = receiver.next().await;
        let successor = sandbox.worker().await;
        std::mem::replace(&mut worker, successor).end(Signal::SIGKILL).await;
        let lease_end = sandbox.text("SELECT lease_until FROM outboxd.dispatch_queue").await;
        let failures = format!("SELECT count(*), max(failed_at) >= '{lease_end}' FROM outboxd.dispatch_attempts");
        sandbox.wait_for(&failures, &format!("{kills}|t")).await;
        sandbox.wait_for_dispatches("status, attempts", status).await;
        assert_has(&sandbox.dispatches("last_error").await, "the lease of worker");
    }
}

#[tokio::test]
async fn a_row_that_kills_every_worker_ends_dead_and_those_beside_it_are_sent() {
    let receiver = Manual::start().await;
    let sandbox =
        Sandbox::new(&(hook(&receiver.url(), "timeout: 1h, retry: {max_attempts: 3}", "") + "worker: {lease: 2s}"))
            .await;
    sandbox.publish_orders(6).await;
    for round in 1..=3 {
        // With no worker up meanwhile, they are all due when the next one starts.
        let worker = sandbox.worker().await;
        let mut unanswered = vec![receiver.next().await];
        while unanswered.last().unwrap().request.json()["data"]["n"] != 3 {
            if round == 3 {
                unanswered.pop().unwrap().answer(200).await;
            }
            unanswered.push(receiver.next().await);
        }
        while round < 3 && unanswered.len() < 6 {
            unanswered.push(receiver.next().await);
        }
        worker.end(Signal::SIGKILL).await;
        sandbox.wait_for("SELECT count(*) FROM outboxd.dispatch_queue WHERE lease_until > now()", "0").await;
    }
    let _worker = sandbox.worker().await;
    for _ in 0..3 {
        receiver.next().await.answer(200).await;
    }
    sandbox.wait_for_dispatches("status", "sent\nsent\ndead\nsent\nsent\nsent").await;
}

#[tokio::test]
async fn connections_that_go_silent_are_noticed_and_replaced() {
    let (receiver, proxy) = (Receiver::accepting().await, Proxy::to(SHARED.port).await);
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    let mut worker = sandbox.worker_with([("DATABASE_URL", proxy.instead_of(&sandbox.url))]).await;
    let listening = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    sandbox.wait_for(listening, "1").await;
    proxy.silence();
    sandbox.publish_orders(1).await;
    worker.says("listening again").await;
    sandbox.wait_for_dispatches("status", "sent").await;
}

#[tokio::test]
async fn when_the_database_is_cut_before_the_answer_the_write_is_retried_not_the_send() {
    let (cluster, receiver) = (Cluster::start(), Manual::start().await);
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.write("outboxd.yaml", hook(&receiver.url(), "timeout: 1h", "") + "worker: {lease: 10m}");
    let mut worker = sandbox.start("run --setup");
    worker.says("is running").await;
    sandbox.publish("order.created", "{}").await;
    let call = receiver.next().await;
    cluster.down();
    call.answer(200).await;
    worker.says("recorder: cannot connect").await;
    cluster.up();
    sandbox.wait_for_dispatches("status, attempts", "sent|1").await;
    assert!(!receiver.has_caller());
}

#[tokio::test]
async fn a_worker_started_while_the_database_is_down_waits_and_then_drains() {
    let (cluster, receiver) = (Cluster::start(), Receiver::accepting().await);
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.run("migrate").await.ok();
    sandbox.apply(&hook(&receiver.url(), "", "")).await;
    sandbox.publish_orders(10).await;
    cluster.down();
    let mut worker = sandbox.start("run");
    worker.says("waiting for it").await;
    cluster.up();
    receiver.wait_for(10).await;
}

#[tokio::test]
async fn a_claim_that_is_stuck_behind_a_lock_is_cancelled_and_spends_no_attempt() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox.publish("order.created", "{}").await;
    let mut blocker = sandbox.connection().await;
    sqlx::raw_sql("BEGIN; LOCK outboxd.events").execute(&mut blocker).await.unwrap();
    let _worker = sandbox.worker().await;
    let stuck = "FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    sandbox.wait_for(&format!("SELECT count(*) {stuck}"), "1").await;
    let first = sandbox.text(&format!("SELECT pid {stuck}")).await;
    sandbox.wait_for(&format!("SELECT pid <> {first} {stuck}"), "t").await;
    sqlx::raw_sql("COMMIT").execute(&mut blocker).await.unwrap();
    sandbox.wait_for_dispatches("status, attempts", "sent|1").await;
}

#[tokio::test]
async fn a_database_that_defaults_to_serializable_changes_nothing() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox
        .administer(&format!("ALTER DATABASE {} SET default_transaction_isolation = serializable", sandbox.name))
        .await;
    let (_worker, mut tail) = (sandbox.worker().await, sandbox.start("tail"));
    for _ in 0..500 {
        sandbox.publish("order.created", "{}").await;
    }
    tail.says("dispatch 500 of event 500").await;
}
