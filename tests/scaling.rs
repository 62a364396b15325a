//! `due_backlog` is 0 exactly when a pool needs no worker.

use nix::sys::signal::Signal;

use crate::support::{Manual, Receiver, Sandbox, assert_has, hook};

const BACKLOG: &str = "SELECT outboxd.due_backlog('events_outbound')";

#[tokio::test]
async fn a_pool_at_zero_wakes_for_a_retry() {
    let receiver = Receiver::with_statuses(&[500, 200]).await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "retry: {initial: 1h}", "")).await;
    let worker = sandbox.worker().await;
    sandbox.publish_orders(1).await;
    sandbox
        .wait_for_dispatches("status, attempts", "queued|1")
        .await;
    worker.end(Signal::SIGTERM).await.ok();
    assert_eq!(sandbox.text(BACKLOG).await, "0");
    sandbox
        .execute("UPDATE outboxd.dispatch_queue SET next_attempt_at = now() + interval '200ms'")
        .await;
    sandbox.wait_for(BACKLOG, "1").await;
    let _worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
    assert_eq!(sandbox.text(BACKLOG).await, "0");
}

#[tokio::test]
async fn it_wakes_for_an_ordered_row_and_for_that_of_a_dead_worker() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "ordered: true")).await;
    sandbox.publish_orders(1).await;
    let query = format!("{BACKLOG}, outboxd.due_backlog('events_change')");
    assert_eq!(sandbox.text(&query).await, "1|0");
    let worker = sandbox.worker().await;
    let _call = receiver.next().await;
    worker.end(Signal::SIGKILL).await;
    assert_eq!(sandbox.text(BACKLOG).await, "1");
}

#[tokio::test]
async fn it_counts_over_many_lanes_up_to_its_limit_and_leaves_out_what_is_paused() {
    let sandbox = Sandbox::new(&hook("http://127.0.0.1:1", "", "")).await;
    sandbox
        .publish_series(5000, "'order.created'", "n", "'t' || n % 2500")
        .await;
    let query = format!("{BACKLOG}, outboxd.due_backlog('events_outbound', 2001)");
    assert_eq!(sandbox.text(&query).await, "5000|2001");
    for subject in ["hook", "events_outbound"] {
        sandbox.run(&format!("pause {subject}")).await.ok();
        assert_eq!(sandbox.text(BACKLOG).await, "0");
        sandbox.run(&format!("resume {subject}")).await.ok();
    }
    let refusal = sandbox.refusal("SELECT outboxd.due_backlog(NULL)").await;
    assert_has(&refusal, "OB001");
}

#[tokio::test]
async fn it_reads_a_bounded_number_of_ordered_rows_and_then_asks_for_one_worker() {
    let sandbox = Sandbox::new(&hook("http://127.0.0.1:1", "", "ordered: true")).await;
    sandbox
        .publish_series(10_050, "'order.created'", "n", "NULL")
        .await;
    let query = format!("{BACKLOG}, outboxd.due_backlog('events_change')");
    assert_eq!(sandbox.text(&query).await, "10000|1");
}
