//! One dispatch per destination and key is in flight, in order; different keys do not wait for each
//! other.

use std::sync::{Arc, Mutex};

use sqlx::Executor;
use tokio::io::AsyncReadExt;
use wiremock::ResponseTemplate;

use crate::support::{DEADLINE, Manual, NO_POLLING, Receiver, Sandbox, assert_has, hook};

async fn ordered(url: &str, endpoint: &str, subscription: &str) -> Sandbox {
    Sandbox::new(&(hook(url, endpoint, &format!("ordered: true, {subscription}")) + NO_POLLING))
        .await
}

/// A receiver that fails each event whose `n` is in a list, and that list, which the test may
/// change.
async fn failing(bad: &[u64]) -> (Receiver, Arc<Mutex<Vec<u64>>>) {
    let bad = Arc::new(Mutex::new(bad.to_vec()));
    let list = Arc::clone(&bad);
    let is_bad = move |n: Option<u64>| list.lock().unwrap().contains(&n.unwrap_or(0));
    let receiver = Receiver::answering(move |_, request| {
        let n = request.json()["data"]["n"].as_u64();
        ResponseTemplate::new(if is_bad(n) { 500 } else { 200 })
    })
    .await;
    (receiver, bad)
}

fn numbers(receiver: &Receiver) -> Vec<u64> {
    receiver
        .requests()
        .iter()
        .map(|request| request.json()["data"]["n"].as_u64().unwrap())
        .collect()
}

fn insert(event_id: u32, key: &str) -> String {
    format!(
        r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target, ordering_key)
           VALUES ({event_id}, 'webhook_delivery', '{{"endpoint": "hook"}}', '{key}')"#
    )
}

#[tokio::test]
async fn a_keys_rows_go_one_at_a_time_through_retries_while_other_keys_run_beside_them() {
    let receiver = Manual::start().await;
    let sandbox = ordered(&receiver.url(), "retry: {initial: 50ms}", "").await;
    sandbox
        .publish_series(6, "'order.created'", "n % 2", "NULL")
        .await;
    let _workers = [sandbox.worker().await, sandbox.worker().await];
    for (seq, status) in [(1, 500), (1, 200), (2, 200), (3, 200)] {
        let calls = [receiver.next().await, receiver.next().await];
        for call in &calls {
            assert_eq!(call.request.json()["aggregate"]["seq"], seq);
        }
        let query = "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'processing'";
        assert_eq!(sandbox.text(query).await, "2");
        for call in calls {
            call.answer(status).await;
        }
    }
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_dead_head_blocks_its_key_visibly_until_it_is_retried_or_cancelled() {
    let (receiver, bad) = failing(&[1, 2]).await;
    let sandbox = ordered(&receiver.url(), "retry: {max_attempts: 1}", "").await;
    sandbox
        .publish_series(4, "'order.created'", "7", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status, blocked", "dead|f\nqueued|t\nqueued|t\nqueued|t")
        .await;
    let output = sandbox.run("status").await.ok();
    assert_has(
        &output,
        "webhook:hook has 1 ordering key blocked by a dead or held dispatch: \
         retry or cancel dispatch 1 to free order/7",
    );

    // Neither command lets a row pass the head.
    sandbox.run("dispatches retry 4").await.ok();
    sandbox.run("dispatches cancel 3").await.ok();
    bad.lock().unwrap().remove(0);
    sandbox.run("dispatches retry 1").await.ok();
    sandbox
        .wait_for_dispatches("status", "sent\ndead\ncancelled\nqueued")
        .await;
    sandbox.run("dispatches cancel 2").await.ok();
    sandbox
        .wait_for_dispatches("status", "sent\ncancelled\ncancelled\nsent")
        .await;
    assert_eq!(numbers(&receiver), [1, 1, 2, 4]);
}

#[tokio::test]
async fn with_on_dead_skip_the_key_moves_on_and_a_retry_goes_to_the_back() {
    let receiver = Manual::start().await;
    let sandbox = ordered(&receiver.url(), "retry: {max_attempts: 1}", "on_dead: Skip").await;
    sandbox
        .publish_series(4, "'order.created'", "7", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    for (n, status) in [(1, 500), (2, 500), (3, 200), (4, 200), (1, 200), (2, 200)] {
        let call = receiver.next().await;
        assert_eq!(call.request.json()["data"]["n"], n);
        if n == 3 {
            let output = sandbox.run("dispatches retry --status dead").await.ok();
            assert_eq!(output, "2 dispatches retried.\n");
        }
        call.answer(status).await;
    }
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_held_row_keeps_its_place() {
    let receiver = Receiver::accepting().await;
    let first = "subscriptions:\n  - {name: first, events: order.*, filter: '$.n == 2', task: t}\n";
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), "", "ordered: true").replace("subscriptions:\n", first)
            + "max_fanout: 1"),
    )
    .await;
    sandbox
        .publish_series(3, "'order.created'", "7", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT status FROM outboxd.dispatch_queue WHERE order_position = 0",
            "held",
        )
        .await;
    sandbox.run("dispatches retry --status held").await.ok();
    receiver.wait_for(3).await;
    assert_eq!(numbers(&receiver), [1, 2, 3]);
}

#[tokio::test]
async fn an_explicit_key_follows_its_transactions_and_a_late_commit_waits_for_the_head() {
    let receiver = Manual::start().await;
    let sandbox = ordered(&receiver.url(), "", "").await;
    sandbox.publish_series(4, "'other'", "n", "NULL").await;
    let mut late = sandbox.connection().await;
    late.execute(sqlx::AssertSqlSafe(format!("BEGIN; {}", insert(4, "k"))))
        .await
        .unwrap();
    for event_id in [3, 1, 2] {
        sandbox.execute(&insert(event_id, "k")).await;
    }
    let _worker = sandbox.worker().await;
    for n in [3, 4, 1, 2] {
        let call = receiver.next().await;
        assert_eq!(call.request.json()["data"]["n"], n);
        if n == 3 {
            late.execute("COMMIT").await.unwrap();
            sandbox
                .wait_for("SELECT count(*) FROM outboxd.key_changes", "0")
                .await;
            assert_eq!(sandbox.dispatches("blocked").await, "t\nf\nt\nt");
        }
        call.answer(200).await;
    }
}

#[tokio::test]
async fn a_successor_that_commits_after_its_head_has_finished_is_not_stranded() {
    let receiver = Manual::start().await;
    let sandbox = ordered(&receiver.url(), "", "").await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    let head = receiver.next().await;
    let mut publisher = sandbox.connection().await;
    publisher
        .execute("BEGIN; SELECT outboxd.publish('order.paid', 'order', '1', '{}')")
        .await
        .unwrap();
    head.answer(200).await;
    sandbox
        .wait_for(
            "SELECT (SELECT count(*) FROM outboxd.dispatch_queue) + count(*)
             FROM outboxd.key_changes",
            "0",
        )
        .await;
    publisher.execute("COMMIT").await.unwrap();
    assert_eq!(receiver.next().await.request.json()["type"], "order.paid");
}

#[tokio::test]
async fn a_next_row_that_an_operator_has_locked_is_not_forgotten() {
    let receiver = Manual::start().await;
    let sandbox = ordered(&receiver.url(), "", "").await;
    sandbox
        .publish_series(2, "'order.created'", "7", "NULL")
        .await;
    let _worker = sandbox.worker().await;
    let head = receiver.next().await;
    let mut operator = sandbox.connection().await;
    operator
        .execute("BEGIN; SELECT FROM outboxd.dispatch_queue WHERE id = 2 FOR UPDATE")
        .await
        .unwrap();
    head.answer(200).await;
    sandbox.wait_for_dispatches("status", "sent\nqueued").await;
    sandbox
        .publish_series(1, "'order.created'", "8", "NULL")
        .await;
    assert_eq!(receiver.next().await.request.json()["aggregate"]["id"], "8");
    operator.execute("ROLLBACK").await.unwrap();
    assert_eq!(receiver.next().await.request.json()["data"]["n"], 2);
}

#[tokio::test]
async fn an_ordered_attempt_is_cut_off_before_its_lease_can_pass_to_another_worker() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), "timeout: 1h", "ordered: true") + "worker: {lease: 3s}"),
    )
    .await;
    sandbox.publish("order.created", "{}").await;
    let _worker = sandbox.worker().await;
    let mut call = receiver.next().await;
    let mut outage = sandbox.connection().await;
    outage
        .execute("BEGIN; LOCK outboxd.dispatch_queue")
        .await
        .unwrap();
    let read = tokio::time::timeout(DEADLINE, call.stream.read(&mut [0])).await;
    assert_eq!(read.unwrap().unwrap(), 0, "the worker hangs up");
    outage.execute("ROLLBACK").await.unwrap();
    assert_eq!(receiver.next().await.request.id(), call.request.id());
}

#[tokio::test]
async fn rows_behind_stuck_keys_are_not_in_the_way_of_other_work() {
    let (receiver, _) = failing(&[1, 2]).await;
    let sandbox = ordered(&receiver.url(), "retry: {initial: 1h}", "").await;
    sandbox
        .publish_series(20_000, "'order.created'", "n % 2", "NULL")
        .await;
    sandbox
        .execute(
            "SELECT outboxd.publish('order.created', 'other', (n % 50)::text, '{}')
             FROM generate_series(1, 500) n",
        )
        .await;
    let _worker = sandbox.worker().await;
    let counts = "SELECT status, blocked, count(*)
                  FROM outboxd.outbox_dispatches
                  GROUP BY 1, 2
                  ORDER BY 1, 2";
    sandbox
        .wait_for(counts, "queued|f|2\nqueued|t|19998\nsent|f|500")
        .await;
    let query = "SELECT count(*) FROM outboxd.dispatch_queue WHERE status = 'queued'";
    assert_eq!(sandbox.text(query).await, "2", "what the claim index holds");
    assert_eq!(receiver.count(), 502);
}
