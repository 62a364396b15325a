//! `read_events` never skips an event.

use sqlx::Executor;

use crate::support::{Sandbox, assert_has};

const READ: &str = "SELECT event_id FROM outboxd.read_events(0, 100)";

#[tokio::test]
async fn a_cursor_waits_for_an_open_publisher_and_for_nobody_else() {
    let sandbox = Sandbox::new("").await;
    let (mut slow, mut unrelated) = (sandbox.connection().await, sandbox.connection().await);
    unrelated
        .execute("BEGIN; CREATE TABLE mine (x int); SELECT pg_advisory_xact_lock_shared(1), pg_advisory_xact_lock(0)")
        .await
        .unwrap();
    sandbox.publish("a", "{}").await;
    sandbox.execute("BEGIN; SELECT outboxd.publish('a', 'undone', '1', '{}'); ROLLBACK").await;
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.text(READ).await, "1\n3");

    // The savepoint takes the first lock with it, so the second publish must lock again.
    let publish = "SELECT outboxd.publish('a', 'slow', '1', '{}')";
    slow.execute(sqlx::AssertSqlSafe(format!("BEGIN; SAVEPOINT s; {publish}; ROLLBACK TO s; {publish}")))
        .await
        .unwrap();
    sandbox.publish("a", "{}").await;
    assert_eq!(sandbox.text(READ).await, "1\n3");
    slow.execute("COMMIT").await.unwrap();
    assert_eq!(sandbox.text(READ).await, "1\n3\n5\n6");
}

#[tokio::test]
async fn filters_narrow_the_read() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish("order.created", "{}").await;
    sandbox.execute(r#"SELECT outboxd.publish('user.created', 'user', '2', '{}', tenant_id => 'acme', metadata => '{"a": 1, "b": 2}')"#).await;
    for filter in [
        "event_types => 'user.*'",
        "tenant_id => 'acme'",
        "aggregate_type => 'user'",
        "aggregate_id => '2'",
        r#"metadata => '{"a": 1}'"#,
    ] {
        assert_eq!(sandbox.text(&format!("SELECT event_id FROM outboxd.read_events(0, 1, {filter})")).await, "2");
    }
}

#[tokio::test]
async fn a_read_that_could_skip_is_refused() {
    let sandbox = Sandbox::new("").await;
    assert_has(
        &sandbox.refusal(&format!("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {READ}")).await,
        "OB008 unsafe_read",
    );
}
