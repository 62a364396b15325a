//! `migrate` gets in nobody's way, and can be interrupted.

use nix::sys::signal::Signal;
use sqlx::PgConnection;

use crate::schema_code::first_release;
use crate::support::cluster::Cluster;
use crate::support::{Pooler, Running, Sandbox, assert_has, assert_lacks, eventually};

const UPDATED: &str = "Updated the functions and views";
const CHANGE_TRIGGERS: &str =
    "UPDATE outboxd.schema_files SET checksum = '' WHERE name IN ('errors', 'triggers')";
const CHANGED_FILES: &str = "SELECT count(*) FROM outboxd.schema_files WHERE checksum = ''";

/// A database in which `migrate` has to replace the triggers, and so to lock `events`.
async fn with_changed_triggers() -> Sandbox {
    let sandbox = Sandbox::new("").await;
    sandbox.execute(CHANGE_TRIGGERS).await;
    sandbox
}

/// A transaction that has published and stays open.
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
async fn publishers_go_on_while_the_upgrade_from_the_first_release_waits_for_one() {
    let sandbox = first_release().await;
    let long = LongTransaction::begin(&sandbox).await;
    let migrate = sandbox.start("migrate");
    let name = format!("held by process {}", long.pid);
    eventually(&name, async || {
        sandbox.publish_orders(1).await;
        migrate.stderr().contains(&name)
    })
    .await;
    sandbox.publish_orders(1).await;

    long.commit().await;
    let upgraded = migrate.finished().await.ok();
    assert_has(&upgraded, "Upgraded the schema from version 19");
}

#[tokio::test]
async fn publishers_go_on_while_migrate_waits_for_a_long_transaction_and_names_it() {
    let sandbox = with_changed_triggers().await;
    let long = LongTransaction::begin(&sandbox).await;
    let migrate = sandbox.start("migrate");

    // If migrate stayed in the queue for its lock, these would wait for the long transaction too.
    let name = format!("held by process {}", long.pid);
    eventually(&name, async || {
        sandbox.publish_orders(1).await;
        migrate.stderr().contains(&name)
    })
    .await;
    sandbox.publish_orders(1).await;
    assert_has(&migrate.stderr(), "nightly report");
    assert_lacks(&migrate.stderr(), "private");
    assert_eq!(sandbox.text(CHANGED_FILES).await, "2");

    long.commit().await;
    assert_has(&migrate.finished().await.ok(), UPDATED);
}

#[tokio::test]
async fn migrate_gives_up_after_its_lock_wait_and_leaves_nothing_half_done() {
    let sandbox = with_changed_triggers().await;
    let long = LongTransaction::begin(&sandbox).await;

    let error = sandbox.run("migrate --lock-wait 1s").await.failed(1);
    assert_has(&error, "migrate gave up after 1s");
    assert_has(&error, &format!("held by process {}", long.pid));
    assert_eq!(sandbox.text(CHANGED_FILES).await, "2");
}

#[tokio::test]
async fn migrate_says_that_it_waits_even_if_it_cannot_see_for_whom() {
    let sandbox = with_changed_triggers().await;
    let long = LongTransaction::begin(&sandbox).await;
    let url = sandbox.role("").await;
    let owner = &sandbox.name;
    let one_connection =
        format!("GRANT {owner} TO {owner}_; ALTER ROLE {owner}_ CONNECTION LIMIT 1");
    sandbox.administer(&one_connection).await;

    let mut migrate = Running::start(sandbox.command("migrate").env("DATABASE_URL", url));
    migrate.says("held by other transactions").await;
    long.commit().await;
    assert_has(&migrate.finished().await.ok(), UPDATED);
}

#[tokio::test]
async fn a_migrate_that_was_killed_in_its_transaction_can_be_run_again() {
    let sandbox = with_changed_triggers().await;
    let long = LongTransaction::begin(&sandbox).await;
    let migrate = sandbox.start("migrate --lock-timeout 1h");
    let is_in_a_long_try = "SELECT count(*) FROM pg_locks
        WHERE relation = 'outboxd.events'::regclass AND waitstart < now() - interval '1s'
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    sandbox.wait_for(is_in_a_long_try, "1").await;
    migrate.end(Signal::SIGKILL).await;
    long.commit().await;
    assert_eq!(sandbox.text(CHANGED_FILES).await, "2");

    assert_has(&sandbox.run("migrate").await.ok(), UPDATED);
    sandbox.publish_orders(1).await;
}

#[tokio::test]
async fn migrate_interrupts_an_autovacuum_instead_of_waiting_for_it() {
    let cluster = Cluster::start();
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.run("migrate").await.ok();
    sandbox.execute(CHANGE_TRIGGERS).await;
    sandbox
        .execute(
            "ALTER TABLE outboxd.events
             SET (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1)",
        )
        .await;
    sandbox.publish_orders(4000).await;
    sandbox
        .administer("ALTER SYSTEM SET autovacuum_naptime = 1")
        .await;
    sandbox.administer("SELECT pg_reload_conf()").await;
    let is_vacuumed = "SELECT count(*) FROM pg_locks
        WHERE relation = 'outboxd.events'::regclass AND mode = 'ShareUpdateExclusiveLock'";
    sandbox.wait_for(is_vacuumed, "1").await;

    let migrated = sandbox.run("migrate").await;
    assert_has(&migrated.stderr, "held by autovacuum on outboxd.events");
    assert_has(&migrated.ok(), UPDATED);
    let vacuums = "SELECT pg_stat_get_autovacuum_count('outboxd.events'::regclass)";
    assert_eq!(sandbox.text(vacuums).await, "0");
}

#[tokio::test]
async fn migrate_waits_and_upgrades_through_a_pooler_too() {
    let sandbox = with_changed_triggers().await;
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    let url = pooler.url(&sandbox.name, &sandbox.name);
    let long = LongTransaction::begin(&sandbox).await;

    let refused = sandbox.run_at(&url, "migrate --lock-wait 0s").await;
    assert_has(&refused.failed(1), &format!("held by process {}", long.pid));

    long.commit().await;
    assert_has(&sandbox.run_at(&url, "migrate").await.ok(), UPDATED);
}
