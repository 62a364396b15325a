//! Migrations that build an index or lock tables. These tests add their own to the built-in ones.

use std::time::{Duration, Instant};

use sqlx::{AssertSqlSafe, Connection as _, PgConnection};

use super::migrate::migrate_to;
use super::sources::{File, Sources};
use super::{LockLimits, Migrated, VERSION};
use crate::config::DatabaseUrl;
use crate::store::Result;

#[allow(dead_code, reason = "the integration tests use the rest of it")]
#[path = "../../../tests/support/cluster.rs"]
mod cluster;

const INDEX_ON_EVENTS: &str = "-- Finds events by their source.
CREATE INDEX CONCURRENTLY by_source ON outboxd.events (source);";
const PUBLISH: &str =
    "SELECT outboxd.publish('a', 'a', gen_random_uuid()::text, '{}', source => 's')";
const WAITING_BUILD: &str = "FROM pg_stat_activity
    WHERE datname = current_database() AND query LIKE 'CREATE INDEX%' AND wait_event_type = 'Lock'";

/// A database of its own, with the built-in schema.
struct Database {
    url: String,
}

impl Database {
    async fn new() -> Self {
        let name = format!("test_{:016x}", fastrand::u64(..));
        let admin = Self {
            url: cluster::SHARED.url("admin", "postgres"),
        };
        admin.execute(&format!("CREATE DATABASE {name}")).await;
        let database = Self {
            url: cluster::SHARED.url("admin", &name),
        };
        database.migrate_with(&[]).await.unwrap();
        database
    }

    /// Migrates as a program would that has these migrations after the built-in ones.
    async fn migrate_with(&self, later: &[&'static str]) -> Result<Migrated> {
        self.migrate_within(LockLimits::default(), later).await
    }

    async fn migrate_within(&self, limits: LockLimits, later: &[&'static str]) -> Result<Migrated> {
        let built_in = Sources::built_in();
        let mut migrations = built_in.migrations.to_vec();
        migrations.extend(later.iter().map(|text| File {
            name: "later",
            text,
        }));
        let sources = Sources {
            migrations: &migrations,
            ..built_in
        };
        let url = DatabaseUrl::parse(&self.url).unwrap();
        migrate_to(&url, sources, limits).await
    }

    /// Returns the connection, in case the statements leave a transaction open.
    async fn execute(&self, sql: &str) -> PgConnection {
        let mut connection = PgConnection::connect(&self.url).await.unwrap();
        let statements = sqlx::raw_sql(AssertSqlSafe(sql));
        statements.execute(&mut connection).await.unwrap();
        connection
    }

    async fn number(&self, sql: &str) -> i64 {
        let mut connection = PgConnection::connect(&self.url).await.unwrap();
        let query = sqlx::query_scalar(AssertSqlSafe(sql));
        query.fetch_one(&mut connection).await.unwrap()
    }

    async fn version(&self) -> i64 {
        self.number("SELECT max(version) FROM outboxd.migrations")
            .await
    }

    /// How many indexes have a name that starts so, and meet the condition.
    async fn indexes(&self, name: &str, condition: &str) -> i64 {
        self.number(&format!(
            "SELECT count(*) FROM pg_index
             WHERE indexrelid::regclass::text LIKE 'outboxd.{name}%' AND {condition}"
        ))
        .await
    }

    /// Waits until the build of an index is waiting for another transaction.
    async fn wait_for_blocked_build(&self) {
        let started = Instant::now();
        while self
            .number(&format!("SELECT count(*) {WAITING_BUILD}"))
            .await
            == 0
        {
            assert!(started.elapsed() < Duration::from_secs(240));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

#[tokio::test]
async fn publishers_go_on_while_an_index_is_built() {
    let database = Database::new().await;
    let long_transaction = database.execute(&format!("BEGIN; {PUBLISH}")).await;
    let later = [
        "CREATE TABLE outboxd.before (x int);",
        INDEX_ON_EVENTS,
        "CREATE TABLE outboxd.after (x int);",
    ];
    let meanwhile = async {
        database.wait_for_blocked_build().await;
        database.execute(PUBLISH).await;
        // The `migrate` of schema 19 waits for this lock with a snapshot, which the build needs gone.
        let released_lock = "SELECT pg_advisory_xact_lock(hashtext('outboxd migrations'), 0)";
        database.execute(released_lock).await;
        assert_eq!(database.version().await, VERSION + 1);
        drop(long_transaction);
    };
    // The second run has to wait for the first, and then finds nothing to do.
    let (first, second, ()) = tokio::join!(
        database.migrate_with(&later),
        database.migrate_with(&later),
        meanwhile
    );

    assert_eq!(first.unwrap().to, VERSION + 3);
    assert_eq!(second.unwrap().to, VERSION + 3);
    assert_eq!(database.version().await, VERSION + 3);
    assert_eq!(database.indexes("by_source", "indisvalid").await, 1);
}

#[tokio::test]
async fn an_index_whose_build_was_interrupted_is_built_again() {
    let database = Database::new().await;
    let long_transaction = database.execute(&format!("BEGIN; {PUBLISH}")).await;
    let interrupt = async {
        database.wait_for_blocked_build().await;
        let terminate = format!("SELECT pg_terminate_backend(pid) {WAITING_BUILD}");
        database.execute(&terminate).await;
    };
    let (interrupted, ()) = tokio::join!(database.migrate_with(&[INDEX_ON_EVENTS]), interrupt);
    assert!(interrupted.is_err());
    assert_eq!(database.indexes("by_source", "NOT indisvalid").await, 1);
    assert_eq!(database.version().await, VERSION);
    drop(long_transaction);

    database.migrate_with(&[INDEX_ON_EVENTS]).await.unwrap();
    assert_eq!(database.indexes("by_source", "indisvalid").await, 1);
    assert_eq!(database.indexes("by_source", "NOT indisvalid").await, 0);
    assert_eq!(database.version().await, VERSION + 1);
}

#[tokio::test]
async fn a_build_that_outlives_its_migrate_is_kept() {
    let database = Database::new().await;
    let long_transaction = database.execute(&format!("BEGIN; {PUBLISH}")).await;
    // Dropping the first run closes its connections, as killing the program would.
    tokio::select! {
        outcome = database.migrate_with(&[INDEX_ON_EVENTS]) => panic!("it ended: {outcome:?}"),
        () = database.wait_for_blocked_build() => {}
    }
    let index_id = "SELECT 'outboxd.by_source'::regclass::bigint";
    let begun = database.number(index_id).await;
    drop(long_transaction);

    database.migrate_with(&[INDEX_ON_EVENTS]).await.unwrap();
    assert_eq!(database.number(index_id).await, begun);
    assert_eq!(database.indexes("by_source", "indisvalid").await, 1);
    assert_eq!(database.version().await, VERSION + 1);
}

#[tokio::test]
async fn a_unique_index_that_the_data_does_not_allow_is_not_recorded() {
    let database = Database::new().await;
    database.execute(&format!("{PUBLISH}; {PUBLISH}")).await;
    let unique = "CREATE UNIQUE INDEX CONCURRENTLY by_source ON outboxd.events (source);";

    let error = database.migrate_with(&[unique]).await.unwrap_err();
    assert_eq!(error.sqlstate(), "23505");
    assert_eq!(database.version().await, VERSION);
}

#[tokio::test]
async fn a_partitioned_table_is_indexed_partition_by_partition() {
    let database = Database::new().await;
    let partitions = database
        .number(
            "SELECT count(*) FROM pg_inherits
             WHERE inhparent = 'outboxd.dispatch_history'::regclass",
        )
        .await;
    assert!(partitions > 1, "{partitions}");
    let index = "CREATE INDEX CONCURRENTLY by_step ON outboxd.dispatch_history (step)
                 WHERE step IS NOT NULL;";

    database.migrate_with(&[index]).await.unwrap();
    let valid = database.indexes("by_step", "indisvalid").await;
    assert_eq!(valid, partitions + 1);
    assert_eq!(database.indexes("by_step", "NOT indisvalid").await, 0);
}

#[tokio::test]
async fn a_try_ends_at_its_limit_even_if_no_single_lock_times_out() {
    let database = Database::new().await;
    let _long_transaction = database.execute(&format!("BEGIN; {PUBLISH}")).await;
    // Turning the timeout off stands for a series of locks that each come just in time.
    let migration = "SELECT set_config('lock_timeout', '0', true)
                     WHERE current_setting('lock_timeout') = '400ms';
                     ALTER TABLE outboxd.events ADD later integer;";
    let limits = LockLimits {
        total: Duration::ZERO,
        ..LockLimits::default()
    };

    let later = [migration];
    let migrate = database.migrate_within(limits, &later);
    let outcome = tokio::time::timeout(Duration::from_secs(240), migrate).await;
    let error = outcome.unwrap().unwrap_err().to_string();
    assert!(error.contains("held by process"), "{error}");
    assert_eq!(database.version().await, VERSION);
}
