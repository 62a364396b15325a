//! `migrate` gets in nobody's way, and can be interrupted.

use nix::sys::signal::Signal;
use sqlx::PgConnection;

use crate::schema_code::first_release;
use crate::support::{Pooler, Sandbox, assert_has};

const VERSION: &str = "SELECT max(version) FROM outboxd.migrations";

/// A transaction that has published and stays open. An upgrade from the first release has to wait
/// for it, to replace the triggers.
struct LongTransaction {
    connection: PgConnection,
    pid: i32,
}

impl LongTransaction {
    async fn begin(sandbox: &Sandbox) -> Self {
        let mut connection = sandbox.connection().await;
        let begin = sqlx::raw_sql(
            "SET application_name = 'nightly report';
             BEGIN;
             SELECT outboxd.publish('report', 'report', '1', '{\"private\": 1}')",
        );
        begin.execute(&mut connection).await.unwrap();
        let pid = sqlx::query_scalar("SELECT pg_backend_pid()");
        let pid = pid.fetch_one(&mut connection).await.unwrap();
        Self { connection, pid }
    }

    async fn commit(mut self) {
        let commit = sqlx::raw_sql("COMMIT");
        commit.execute(&mut self.connection).await.unwrap();
    }
}

#[tokio::test]
async fn publishers_go_on_while_migrate_waits_for_a_long_transaction_and_names_it() {
    let sandbox = first_release().await;
    let long = LongTransaction::begin(&sandbox).await;
    let mut migrate = sandbox.start("migrate");
    migrate.says(&format!("held by process {}", long.pid)).await;
    assert_has(&migrate.stderr(), "nightly report");
    assert!(
        !migrate.stderr().contains("private"),
        "{}",
        migrate.stderr()
    );

    // If migrate stood in the queue for its lock, this would wait for the long transaction too.
    sandbox.publish_orders(1).await;
    assert_eq!(sandbox.text(VERSION).await, "19");

    long.commit().await;
    assert_has(
        &migrate.finished().await.ok(),
        "Upgraded the schema from version 19",
    );
}

#[tokio::test]
async fn migrate_gives_up_after_its_lock_wait_and_leaves_nothing_half_done() {
    let sandbox = first_release().await;
    let long = LongTransaction::begin(&sandbox).await;

    let error = sandbox.run("migrate --lock-wait 1s").await.failed(1);
    assert_has(&error, "migrate gave up after 1s");
    assert_has(&error, &format!("held by process {}", long.pid));
    assert_eq!(sandbox.text(VERSION).await, "19");
    let new_table = "SELECT to_regclass('outboxd.schema_files')";
    assert_eq!(sandbox.text(new_table).await, "");
}

#[tokio::test]
async fn a_migrate_that_was_killed_can_be_run_again() {
    let sandbox = first_release().await;
    let long = LongTransaction::begin(&sandbox).await;
    let mut migrate = sandbox.start("migrate");
    migrate.says("held by process").await;
    migrate.end(Signal::SIGKILL).await;
    long.commit().await;

    assert_has(
        &sandbox.run("migrate").await.ok(),
        "Upgraded the schema from version 19",
    );
    sandbox.publish_orders(1).await;
}

#[tokio::test]
async fn migrate_waits_and_upgrades_through_a_pooler_too() {
    let sandbox = first_release().await;
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    let long = LongTransaction::begin(&sandbox).await;

    let refused = sandbox.run_at(&url, "migrate --lock-wait 0s").await;
    assert_has(&refused.failed(1), &format!("held by process {}", long.pid));

    long.commit().await;
    assert_has(&sandbox.run_at(&url, "migrate").await.ok(), "Upgraded");
}
