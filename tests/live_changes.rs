//! A change to a subscription or an endpoint applies to its very next delivery, and to no other's.

use serde_json::json;
use sqlx::Executor;

use crate::support::api::{LOOPBACK, TOKENS};
use crate::support::{NO_POLLING, Receiver, Sandbox, hook, verifies};

#[tokio::test]
async fn a_backlog_drains_while_the_revision_never_stays_the_same() {
    let receiver = Receiver::accepting().await;
    let config = hook(
        &receiver.url(),
        "concurrency: 2",
        "map: {n: '{{ payload.n }}'}",
    );
    let sandbox = Sandbox::new(&(config + NO_POLLING)).await;
    sandbox.publish_orders(300).await;
    // Every reading of the revision gives another, as if a change always came in between.
    let mut owner = sandbox.connection().await;
    let unsteady = "ALTER TABLE outboxd.settings RENAME TO stored_settings;
                    CREATE VIEW outboxd.settings AS
                    SELECT only_row, max_fanout, max_attempts, notify, retention, idempotency_window,
                           (random() * 1e15)::bigint AS revision
                    FROM outboxd.stored_settings";
    owner.execute(unsteady).await.unwrap();
    let _worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_changed_map_applies_to_the_next_event_and_a_removed_one_no_longer() {
    let receiver = Receiver::accepting().await;
    let config = |keys: &str| hook(&receiver.url(), "", keys) + NO_POLLING;
    let sandbox = Sandbox::new(&config("")).await;
    let _worker = sandbox.worker().await;
    let cases = [
        ("map: {v: 1}", 1),
        ("map: {v: 2}", 2),
        ("", 0),
        ("map: {v: 1}", 1),
    ];
    for (index, (keys, expected)) in cases.into_iter().enumerate() {
        sandbox.apply(&config(keys)).await;
        sandbox.publish("order.created", r#"{"v": 0}"#).await;
        let request = receiver.wait_for(index + 1).await.remove(index);
        assert_eq!(request.json()["data"]["v"], expected, "with `{keys}`");
    }
}

#[tokio::test]
async fn a_rotated_secret_signs_the_next_event_and_only_endpoints_with_work_are_read() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&format!("{TOKENS}{LOOPBACK}{NO_POLLING}")).await;
    sandbox
        .execute(
            "INSERT INTO outboxd.endpoints (name, origin, sealed, revision)
             SELECT 'idle' || n, 'https://example.com', 'sealed', 1 FROM generate_series(1, 5000) n",
        )
        .await;
    let (worker, api) = sandbox.api().await;
    api.subscribe("hook", &receiver.url()).await;
    for index in 0..5 {
        let rotated = api.post("/v1/endpoints/hook/rotate", json!({"overlap": "0s"}));
        let secret = rotated.await.json(200)["secret"].clone();
        sandbox.publish("order.created", "{}").await;
        let request = receiver.wait_for(index + 1).await.remove(index);
        assert!(verifies(&request, secret.as_str().unwrap()));
    }

    worker.end(nix::sys::signal::Signal::SIGTERM).await.ok();
    let workers = "SELECT count(*) FROM pg_stat_activity
                   WHERE datname = current_database() AND usename <> current_user";
    sandbox.wait_for(workers, "0").await;
    let read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables
                WHERE relname = 'endpoints'";
    let read: usize = sandbox.text(read).await.parse().unwrap();
    assert!(
        (5..1000).contains(&read),
        "{read} rows of endpoints were read"
    );
}
