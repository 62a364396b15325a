//! An outcome is kept until it is written, so that nothing is sent twice for want of a record.

use crate::support::{Manual, Receiver, Sandbox, hook};

const DROP_PARTITIONS: &str = "DO $$ DECLARE part regclass; BEGIN
    FOR part IN SELECT inhrelid FROM pg_inherits WHERE inhparent = 'outboxd.dispatch_history'::regclass LOOP
        EXECUTE format('DROP TABLE %s', part);
    END LOOP;
END $$";

#[tokio::test]
async fn a_success_is_recorded_although_today_had_no_partition() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "timeout: 1h", "")).await;
    sandbox.execute(DROP_PARTITIONS).await;
    sandbox.publish_orders(1).await;
    let _worker = sandbox.worker().await;
    receiver.next().await.answer(200).await;
    sandbox.wait_until_all_sent().await;

    // As for a worker whose machine was suspended for days.
    sandbox.publish_orders(1).await;
    let call = receiver.next().await;
    sandbox.execute(DROP_PARTITIONS).await;
    call.answer(200).await;
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
    assert!(!receiver.has_caller());
}

#[tokio::test]
async fn an_outcome_that_is_refused_keeps_its_lease_shows_and_holds_up_no_other() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + "worker: {lease: 6s}")).await;
    let refuse = "ALTER TABLE outboxd.dispatch_history ADD CONSTRAINT not_first CHECK (id <> 1)";
    sandbox.execute(refuse).await;
    sandbox.publish_orders(3).await;
    let _worker = sandbox.worker().await;
    let shown = "SELECT actor, cause LIKE '%not_first%' FROM outboxd.list_stalls()";
    sandbox.wait_for(shown, "events_outbound recorder|t").await;
    assert_eq!(sandbox.dispatches("status").await, "processing\nsent\nsent");

    let allow = "ALTER TABLE outboxd.dispatch_history DROP CONSTRAINT not_first";
    sandbox.execute(allow).await;
    sandbox.wait_until_all_sent().await;
    assert_eq!(receiver.count(), 3);
}
