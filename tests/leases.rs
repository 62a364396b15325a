//! Only the current lease holder can change a dispatch, and a dead worker's rows come back.

use std::collections::HashSet;

use nix::sys::signal::Signal;

use crate::support::{Manual, Sandbox, assert_has, hook};

const SHORT_LEASE: &str = "worker: {lease: 4s, poll_interval: 1h}\n";

#[tokio::test]
async fn a_handler_that_outlasts_its_lease_sends_once_and_so_do_the_rows_behind_it() {
    let receiver = Manual::start().await;
    let sandbox =
        Sandbox::new(&(hook(&receiver.url(), "concurrency: 1, timeout: 1h", "") + SHORT_LEASE))
            .await;
    let _worker = sandbox.worker().await;
    sandbox.publish_orders(200).await;
    let mut seen = HashSet::new();
    let mut has_held_a_batch = false;
    for _ in 0..200 {
        let call = receiver.next().await;
        assert!(seen.insert(call.request.id().to_owned()), "a repeat");
        // Quick answers make the worker claim rows ahead. Then one answer takes longer than two
        // leases.
        let processing = "FROM outboxd.outbox_dispatches WHERE status = 'processing'";
        let holds_a_batch = async || {
            sandbox
                .text(&format!("SELECT count(*) > 4 {processing}"))
                .await
                == "t"
        };
        if !has_held_a_batch && seen.len() >= 5 && holds_a_batch().await {
            has_held_a_batch = true;
            sandbox
                .wait_for(
                    &format!(
                        "SELECT count(*), bool_and(locked_at < now() - interval '9 s') {processing}"
                    ),
                    "1|t",
                )
                .await;
        }
        call.answer(200).await;
    }
    assert!(has_held_a_batch);
    sandbox.wait_until_all_sent().await;
    let query = "SELECT max(attempts) FROM outboxd.outbox_dispatches";
    assert_eq!(sandbox.text(query).await, "1");
    assert!(!receiver.has_caller());
}

#[tokio::test]
async fn a_frozen_workers_late_outcome_changes_nothing() {
    // The late outcome arrives once after the other worker has finished, and once while it holds
    // the row.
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
        let everything = "SELECT d::text,
                              (SELECT count(*) FROM outboxd.dispatch_attempts),
                              (SELECT disabled_at FROM outboxd.destinations)
                          FROM outboxd.outbox_dispatches d";
        let before = sandbox.text(everything).await;

        first.answer(late_status).await;
        frozen.signal(Signal::SIGCONT);
        frozen.says("came after their lease was lost").await;
        assert_eq!(sandbox.text(everything).await, before);
        if let Some(second) = second {
            second.answer(201).await;
        }
        sandbox
            .wait_for_dispatches("status, attempts, result", r#"sent|2|{"status": 201}"#)
            .await;
    }
}

#[tokio::test]
async fn a_killed_workers_rows_come_back_as_their_lease_ends_and_die_only_at_the_third() {
    let receiver = Manual::start().await;
    let config = hook(&receiver.url(), "timeout: 1h, retry: {max_attempts: 2}", "")
        + "worker: {lease: 3s, poll_interval: 1h}";
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish("order.created", "{}").await;
    let mut worker = sandbox.worker().await;
    for (kills, status) in [(1, "processing|2"), (2, "processing|2"), (3, "dead|2")] {
        let _call = receiver.next().await;
        let successor = sandbox.worker().await;
        worker.end(Signal::SIGKILL).await;
        worker = successor;
        let lease_end = sandbox
            .text("SELECT lease_until FROM outboxd.dispatch_queue")
            .await;
        let failures = format!(
            "SELECT count(*), max(failed_at) >= '{lease_end}' FROM outboxd.dispatch_attempts"
        );
        sandbox.wait_for(&failures, &format!("{kills}|t")).await;
        sandbox
            .wait_for_dispatches("status, attempts", status)
            .await;
        let errors = sandbox.dispatches("last_error").await;
        assert_has(&errors, "the lease of worker");
    }
}

#[tokio::test]
async fn a_row_that_kills_every_worker_ends_dead_and_those_beside_it_are_sent() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), "timeout: 1h, retry: {max_attempts: 3}", "")
            + "worker: {lease: 2s}"),
    )
    .await;
    sandbox.publish_orders(6).await;
    for round in 1..=3 {
        // No worker runs between the rounds, so every row is due when the next worker starts.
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
        sandbox
            .wait_for(
                "SELECT count(*) FROM outboxd.dispatch_queue WHERE lease_until > now()",
                "0",
            )
            .await;
    }
    let _worker = sandbox.worker().await;
    for _ in 0..3 {
        receiver.next().await.answer(200).await;
    }
    sandbox
        .wait_for_dispatches("status", "sent\nsent\ndead\nsent\nsent\nsent")
        .await;
}
