//! outboxd works in a database that takes part in logical replication.

use sqlx::Executor;

use crate::support::{NO_POLLING, Receiver, Sandbox, assert_has, hook};

const WAITING_FLOW: &str = "{name: f, steps: [{id: hear, wait_for: {event: answer}}]}";

/// A sandbox that sends `order.*` in order, and has the flow `f`, which waits for `answer`.
async fn ordered_with_a_flow(receiver: &Receiver) -> Sandbox {
    let sandbox = Sandbox::empty().await;
    sandbox.write("flows/f.yaml", WAITING_FLOW);
    sandbox.run("migrate").await.ok();
    let config = hook(&receiver.url(), "", "ordered: true") + NO_POLLING + "retention: 1s";
    sandbox.apply(&config).await;
    sandbox
}

#[tokio::test]
async fn a_publication_for_all_tables_stops_neither_order_nor_waits_nor_retention() {
    let receiver = Receiver::accepting().await;
    let sandbox = ordered_with_a_flow(&receiver).await;
    sandbox
        .administer("CREATE PUBLICATION cdc FOR ALL TABLES")
        .await;
    let _worker = sandbox.worker().await;
    sandbox.publish_series(20, "'order.a'", "1", "NULL").await;
    receiver.wait_for(20).await;

    let start = "SELECT outboxd.publish('ask', 'a', '1', '{}', start_flow => 'f')";
    sandbox.execute(start).await;
    sandbox.wait_for_runs("status", "waiting").await;
    sandbox.publish("answer", "{}").await;
    sandbox.wait_for_runs("status", "completed").await;
    let kept = "SELECT count(*) FROM outboxd.dispatch_history";
    sandbox.wait_for(kept, "0").await;
}

#[tokio::test]
async fn every_table_that_can_be_published_has_a_replica_identity() {
    let sandbox = Sandbox::new("").await;
    let tomorrow = "SELECT 'outboxd.dispatch_history_' || to_char(now() + '1 day', 'YYYYMMDD')";
    let partition = sandbox.text(tomorrow).await;
    let make_again = format!("DROP TABLE {partition}; SELECT outboxd.extend_history()");
    sandbox.execute(&make_again).await;
    let without = "SELECT relname FROM pg_class c
                   WHERE relnamespace = 'outboxd'::regnamespace AND relkind IN ('r', 'p')
                     AND relpersistence = 'p' AND relreplident <> 'f'
                     AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)";
    assert_eq!(sandbox.text(without).await, "");
}

#[tokio::test]
async fn everything_works_under_the_replica_role_but_a_direct_insert_which_is_refused() {
    let receiver = Receiver::accepting().await;
    let mut sandbox = Sandbox::empty().await;
    let name = &sandbox.name;
    let set_role = format!("ALTER DATABASE {name} SET session_replication_role = replica");
    sandbox.administer(&set_role).await;
    sandbox.write("flows/f.yaml", WAITING_FLOW);
    sandbox.run("migrate").await.ok();
    let config = hook(&receiver.url(), "", "ordered: true") + NO_POLLING;
    sandbox.apply(&config).await;
    sandbox.db = sqlx::PgPool::connect(&sandbox.url).await.unwrap();
    assert_eq!(
        sandbox.text("SHOW session_replication_role").await,
        "replica"
    );

    sandbox.run("pause hook").await.ok();
    let _worker = sandbox.worker().await;
    sandbox.publish_series(3, "'order.a'", "1", "NULL").await;
    let start =
        "SELECT outboxd.publish('ask', 'a', '1', '{}', start_task => 't', start_flow => 'f')";
    sandbox.execute(start).await;
    sandbox.wait_for_runs("status", "waiting").await;
    sandbox.publish("answer", "{}").await;
    sandbox.wait_for_runs("status", "completed").await;
    sandbox.run("resume hook").await.ok();
    receiver.wait_for(3).await;
    assert_has(&sandbox.dispatches("destination").await, "task:t");

    let insert = r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                    VALUES (1, 'task', '{"task_name": "t"}')"#;
    assert_has(&sandbox.refusal(insert).await, "session_replication_role");
}

#[tokio::test]
async fn a_logical_subscriber_gets_a_copy_of_the_tables_and_adds_nothing_to_it() {
    let cluster = crate::support::cluster::Cluster::start();
    cluster.down();
    cluster.write("postgresql.auto.conf", "wal_level = logical");
    cluster.up();
    let origin = Sandbox::empty_on(&cluster).await;
    let copy = Sandbox::empty().await;
    origin.run("migrate").await.ok();
    copy.run("migrate").await.ok();
    let publish = "CREATE PUBLICATION everything FOR ALL TABLES";
    origin.administer(publish).await;
    let source = cluster.url("admin", &origin.name);
    copy.administer(&format!(
        "CREATE SUBSCRIPTION s CONNECTION '{source}' PUBLICATION everything WITH (copy_data = false)"
    ))
    .await;

    origin.write("flows/f.yaml", WAITING_FLOW);
    let config = hook("http://127.0.0.1:1", "", "ordered: true");
    origin.apply(&config).await;
    let mut publisher = origin.connection().await;
    let events =
        "SELECT outboxd.publish(t, 'a', '1', '{}') FROM unnest('{order.a,answer}'::text[]) t";
    publisher.execute(events).await.unwrap();
    let counts = "SELECT (SELECT count(*) FROM outboxd.routes), (SELECT count(*) FROM outboxd.key_changes),
                         (SELECT count(*) FROM outboxd.awaited_events), (SELECT count(*) FROM outboxd.events)";
    assert_eq!(origin.text(counts).await, "1|1|1|2");
    copy.wait_for(counts, "1|1|1|2").await;
    copy.administer("DROP SUBSCRIPTION s").await;
}
