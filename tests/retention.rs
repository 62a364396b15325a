//! Finished dispatches go after their time, in bounded steps that never block a publisher. All else
//! stays.

use sqlx::Executor;

use crate::support::{Receiver, Sandbox, hook};

const STEP: &str = "SELECT continue_after_id FROM outboxd.expire_history";

/// `count` dispatches that finished `days` ago, in a partition for that day.
async fn finished_earlier(sandbox: &Sandbox, days: u32, count: u32) {
    let day = sandbox.text(&format!("SELECT current_date - {days}")).await;
    sandbox
        .execute(&format!(
            "CREATE TABLE outboxd.dispatch_history_{} PARTITION OF outboxd.dispatch_history
             FOR VALUES FROM ('{day}') TO ('{day}'::date + 1);
             INSERT INTO outboxd.dispatch_history
             SELECT (100 - {days}) * 1000000 + n, 1, NULL, t, t, t, gen_random_uuid(), 1,
                 1, 'sent', 'p', 'd', '', 'task', '{{}}'
             FROM generate_series(1, {count}) n, CAST('{day}' AS timestamptz) t",
            day.replace('-', "")
        ))
        .await;
}

#[tokio::test]
async fn sent_and_cancelled_rows_go_with_their_attempts_and_dead_held_and_events_stay() {
    let receiver = Receiver::with_statuses(&[500, 500, 500, 200]).await;
    let more = "  - {name: t, events: '*', task: t, filter: '$.n == 3'}\nmax_fanout: 1\n";
    let config = hook(
        &receiver.url(),
        "concurrency: 1, retry: {max_attempts: 1}",
        "",
    ) + more;
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish_orders(3).await;
    let worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status", "dead\ndead\ndead\nheld")
        .await;
    sandbox.run("dispatches retry 1").await.ok();
    sandbox.run("dispatches cancel 2").await.ok();
    sandbox
        .wait_for_dispatches("status", "sent\ncancelled\ndead\nheld")
        .await;
    let attempts = "SELECT dispatch_id, error FROM outboxd.dispatch_attempts ORDER BY 1";
    assert_eq!(
        sandbox.text(attempts).await,
        "1|HTTP 500\n2|HTTP 500\n3|HTTP 500"
    );

    drop(worker);
    sandbox.apply(&(config + "retention: 1s")).await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_dispatches("status", "dead\nheld").await;
    assert_eq!(sandbox.text(attempts).await, "3|HTTP 500");
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.events").await,
        "3"
    );
}

#[tokio::test]
async fn by_default_a_day_is_dropped_once_all_of_it_is_seven_days_old() {
    let sandbox = Sandbox::new("").await;
    for days in [30, 9, 6] {
        finished_earlier(&sandbox, days, 10).await;
    }
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT DISTINCT id / 1000000 FROM outboxd.outbox_dispatches",
            "94",
        )
        .await;
}

#[tokio::test]
async fn a_step_deletes_a_bounded_number_of_rows_and_blocks_no_publisher() {
    let sandbox =
        Sandbox::new("retention: 1s\nsubscriptions: [{name: t, events: '*', task: t}]").await;
    finished_earlier(&sandbox, 3, 12_000).await;

    // A reader keeps the partition from being dropped, so its rows are deleted in pages instead.
    let mut reader = sandbox.connection().await;
    reader
        .execute("BEGIN; SELECT count(*) FROM outboxd.outbox_dispatches")
        .await
        .unwrap();
    assert_eq!(sandbox.text(&format!("{STEP}(0)")).await, "97005000");
    let query = "SELECT count(*) FROM outboxd.outbox_dispatches";
    assert_eq!(sandbox.text(query).await, "7000");
    reader.execute("COMMIT").await.unwrap();

    // The drop holds its locks for as long as this transaction is open.
    reader
        .execute(sqlx::AssertSqlSafe(format!("BEGIN; {STEP}(0)")))
        .await
        .unwrap();
    sandbox
        .execute(
            r#"SET LOCAL lock_timeout = '5s';
               SELECT outboxd.publish('a', 't', '1', '{}');
               INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
               VALUES (1, 'task', '{"task_name": "t"}')
               RETURNING id"#,
        )
        .await;
    reader.execute("COMMIT").await.unwrap();
    assert_eq!(sandbox.dispatches("id").await, "1\n2");
}
