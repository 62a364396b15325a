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
