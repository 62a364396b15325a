//! SIGTERM stops the claiming, finishes or releases what is held, and exits in time.

use nix::sys::signal::Signal;

use crate::support::{Manual, Receiver, Running, Sandbox, assert_has, hook};

/// Publishes events and starts a worker that sends them one at a time, with one attempt each.
async fn sending(receiver: &Manual, grace: &str, events: usize) -> (Sandbox, Running) {
    let endpoint = "timeout: 1h, concurrency: 1, retry: {max_attempts: 1}";
    let sandbox = Sandbox::new(&format!(
        "{}worker: {{shutdown_grace: {grace}}}",
        hook(&receiver.url(), endpoint, "")
    ))
    .await;
    sandbox.publish_orders(events).await;
    let worker = sandbox.worker().await;
    (sandbox, worker)
}

#[tokio::test]
async fn an_attempt_in_flight_finishes_and_nothing_more_is_claimed() {
    let receiver = Manual::start().await;
    let (sandbox, mut worker) = sending(&receiver, "1h", 2).await;
    let call = receiver.next().await;
    worker.signal(Signal::SIGTERM);
    worker.says("stopping").await;
    call.answer(200).await;
    worker.finished().await.ok();
    assert_eq!(
        sandbox.dispatches("status, attempts").await,
        "sent|1\nqueued|0"
    );
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.workers").await,
        "0"
    );
}

#[tokio::test]
async fn a_hanging_send_on_its_last_attempt_is_released_not_dead() {
    let receiver = Manual::start().await;
    let (sandbox, worker) = sending(&receiver, "8s", 1).await;
    let _call = receiver.next().await;
    worker.end(Signal::SIGTERM).await.ok();
    assert_eq!(
        sandbox.dispatches("status, attempts, locked_by").await,
        "queued|0|"
    );
}

#[tokio::test]
async fn a_second_signal_releases_at_once() {
    let receiver = Manual::start().await;
    let (sandbox, mut worker) = sending(&receiver, "1h", 1).await;
    let _call = receiver.next().await;
    worker.signal(Signal::SIGINT);
    worker.says("stopping").await;
    worker.end(Signal::SIGINT).await.ok();
    assert_eq!(sandbox.dispatches("status, attempts").await, "queued|0");
}

#[tokio::test]
async fn it_exits_even_if_the_database_will_not_take_its_last_write() {
    let receiver = Manual::start().await;
    let (sandbox, worker) = sending(&receiver, "1s", 1).await;
    let _call = receiver.next().await;
    let mut blocker = sandbox.connection().await;
    sqlx::raw_sql("BEGIN; LOCK outboxd.dispatch_queue")
        .execute(&mut blocker)
        .await
        .unwrap();
    let stderr = worker.end(Signal::SIGTERM).await.failed(0);
    assert_has(&stderr, "return when their leases expire");
}

#[tokio::test]
async fn stopping_in_the_middle_of_a_backlog_repeats_nothing_and_strands_nothing() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox.publish_orders(6000).await;
    for _ in 0..3 {
        let already = receiver.count();
        let worker = sandbox.worker().await;
        receiver.wait_for((already + 500).min(6000)).await;
        worker.end(Signal::SIGTERM).await.ok();
        let rows = "SELECT count(*) FILTER (WHERE status = 'sent'),
                        count(*) FILTER (WHERE status <> 'sent' AND attempts > 0)
                    FROM outboxd.outbox_dispatches";
        assert_eq!(sandbox.text(rows).await, format!("{}|0", receiver.count()));
    }
}
