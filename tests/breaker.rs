//! A destination that keeps failing, or asks for a break, is sent almost nothing, and its backlog
//! is kept.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use wiremock::ResponseTemplate;

use crate::support::{
    Gauge, NO_POLLING, Receiver, Sandbox, Scripted, assert_has, assert_lacks, eventually, hook,
};

const QUICK_PROBES: &str = "breaker: {probe_interval: 20ms}";

/// A receiver that answers 500 to the events whose `n` is bad, and 200 to the others.
async fn failing(is_bad: impl Fn(u64) -> bool + Send + Sync + 'static) -> Receiver {
    Receiver::answering(move |_, request| {
        let n = request.json()["data"]["n"].as_u64().unwrap();
        ResponseTemplate::new(if is_bad(n) { 500 } else { 200 })
    })
    .await
}

#[tokio::test]
async fn an_outage_stops_the_flood_probes_rotate_for_free_and_the_backlog_resumes_gradually() {
    let is_up = Arc::new(AtomicBool::new(false));
    let gauge = Arc::new(Gauge::default());
    let failed = Arc::new(std::sync::Mutex::new(Vec::new()));
    let state = (Arc::clone(&is_up), Arc::clone(&gauge), Arc::clone(&failed));
    let receiver = Scripted::start(move |body| {
        let (is_up, gauge, failed) = state.clone();
        async move {
            if !is_up.load(Ordering::SeqCst) {
                let n = body["data"]["n"].as_u64().unwrap();
                failed.lock().unwrap().push(n);
                return 500;
            }
            let _in_flight = gauge.enter();
            if gauge.seen().len() > 300 {
                gauge.reaches(16).await;
            }
            tokio::time::sleep(Duration::from_millis(30)).await;
            200
        }
    })
    .await;
    let endpoint = format!("{QUICK_PROBES}, concurrency: 16, retry: {{max_attempts: 1}}");
    let sandbox = Sandbox::new(&(hook(&receiver.url, &endpoint, "") + NO_POLLING)).await;
    sandbox.publish_orders(1000).await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_state("webhook:hook", "breaker_open").await;
    assert_has(&sandbox.run("status").await.ok(), "breaker open");

    let before = failed.lock().unwrap().len();
    eventually("forty probes", async || {
        failed.lock().unwrap().len() >= before + 40
    })
    .await;
    let probed: HashSet<u64> = failed.lock().unwrap()[before..before + 40]
        .iter()
        .copied()
        .collect();
    assert!(probed.len() >= 35, "{probed:?}");
    let spent = "SELECT count(*) BETWEEN 20 AND 35,
                     count(*) = (SELECT count(*) FROM outboxd.dispatch_attempts)
                 FROM outboxd.outbox_dispatches
                 WHERE status = 'dead'";
    assert_eq!(
        sandbox.text(spent).await,
        "t|t",
        "only the failures that opened it spent an attempt"
    );

    is_up.store(true, Ordering::SeqCst);
    sandbox
        .wait_for(
            "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status NOT IN ('sent', 'dead')",
            "0",
        )
        .await;
    assert_eq!(gauge.seen()[..2], [1, 1]);
    assert_eq!(gauge.peak(), 16);
    assert_eq!(sandbox.text(spent).await, "t|t");
}

#[tokio::test]
async fn failures_of_single_messages_do_not_open_it() {
    let receiver = failing(|n| n % 5 == 0).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "retry: {max_attempts: 3, initial: 1200ms, multiplier: 1}",
        "",
    ))
    .await;
    sandbox.publish_orders(501).await;
    let worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT status, count(*) FROM outboxd.outbox_dispatches GROUP BY 1 ORDER BY 1",
            "dead|100\nsent|401",
        )
        .await;
    assert_eq!(receiver.count(), 701);
    assert_lacks(&worker.stderr(), "breaker");
}

#[tokio::test]
async fn a_long_run_of_bad_messages_does_not_hide_that_the_destination_is_healthy() {
    let receiver = failing(|n| n <= 5000).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        &format!("{QUICK_PROBES}, retry: {{initial: 1h}}"),
        "",
    ))
    .await;
    sandbox.publish_orders(5001).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT status FROM outboxd.outbox_dispatches WHERE id = 5001",
            "sent",
        )
        .await;
    let good = receiver
        .requests()
        .iter()
        .position(|request| request.json()["data"]["n"] == 5001)
        .unwrap();
    assert!(good < 200, "it was request {good}");
}

#[tokio::test]
async fn it_can_be_turned_off() {
    let receiver = failing(|_| true).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "breaker: off, retry: {max_attempts: 1}",
        "",
    ))
    .await;
    sandbox.publish_orders(300).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'dead'",
            "300",
        )
        .await;
}

#[tokio::test]
async fn a_request_for_a_break_holds_all_of_the_destination_on_every_worker() {
    for status in [429, 503] {
        let receiver = Receiver::answering(move |before, _| match before {
            0 => ResponseTemplate::new(status).insert_header("retry-after", "86400"),
            _ => ResponseTemplate::new(200),
        })
        .await;
        let sandbox =
            Sandbox::new(&(hook(&receiver.url(), "concurrency: 1", "") + NO_POLLING)).await;
        sandbox.publish_orders(3).await;
        let _first = sandbox.worker().await;
        sandbox.wait_for_state("webhook:hook", "throttled").await;
        let _second = sandbox.worker().await;
        sandbox
            .wait_for(
                "SELECT count(*) FROM outboxd.destination_shares WHERE health = 'recovering'",
                "2",
            )
            .await;
        let output = sandbox.run("status").await.ok();
        assert_has(&output, "it asked for a break, which ends in 1");
        let query = "SELECT throttled_until - now() BETWEEN '13 min' AND '15 min'
                     FROM outboxd.destinations";
        assert_eq!(sandbox.text(query).await, "t");
        assert_eq!(receiver.count(), 1);

        sandbox.run("resume hook").await.ok();
        sandbox
            .wait_for_dispatches("status, attempts", "queued|1\nsent|1\nsent|1")
            .await;
    }
}

#[tokio::test]
async fn a_bare_429_makes_a_short_break_that_ends_by_itself() {
    let receiver = Receiver::with_statuses(&[429, 200]).await;
    let sandbox = Sandbox::new(
        &(hook(
            &receiver.url(),
            "concurrency: 1, retry: {initial: 10ms}",
            "",
        ) + NO_POLLING),
    )
    .await;
    sandbox.publish_orders(3).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, finished_at > (SELECT claimed_at + '1 s' FROM outboxd.dispatch_attempts)",
            "sent|t\nsent|t\nsent|t",
        )
        .await;
}

#[tokio::test]
async fn an_outage_that_says_retry_after_opens_it_too() {
    let receiver =
        Receiver::answering(|_, _| ResponseTemplate::new(503).insert_header("retry-after", "1"))
            .await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        &format!("{QUICK_PROBES}, retry: {{max_attempts: 2, initial: 10ms}}"),
        "",
    ))
    .await;
    sandbox.publish_orders(25).await;
    let mut worker = sandbox.worker().await;
    worker.says("its breaker is open").await;
    receiver.wait_for(28).await;
    sandbox
        .wait_for(
            "SELECT DISTINCT status, attempts FROM outboxd.outbox_dispatches",
            "queued|1",
        )
        .await;
}
