//! Running the files of `migrations/`. They are recorded in `outboxd.migrations`, apart from any
//! migrations that the application itself runs with sqlx.

use sqlx::SqlStr;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};

use super::check;
use super::sources::File;
use crate::store::{Connection, Error, Result};

const UPGRADE_KEY: i32 = 0;
const INDEX_KEY: i32 = 1;

/// Runs those of the migrations that have not run, and checks that the others are unchanged.
pub(super) async fn apply(connection: &mut Connection, migrations: &[File]) -> Result<()> {
    let mut migrator = migrator(migrations);
    // CREATE SCHEMA IF NOT EXISTS needs a right on the database. The owner of a schema that an
    // administrator has made may lack that right.
    if !check::inspect(connection).await?.has_schema {
        migrator.create_schema("outboxd");
    }
    let outcome = migrator.run_direct(None, connection, false).await;
    outcome.map_err(explain)
}

/// Records the migrations as applied, without running them.
pub(super) async fn mark_applied(connection: &mut Connection, migrations: &[File]) -> Result<()> {
    let migrator = migrator(migrations);
    let outcome = migrator.run_direct(None, connection, true).await;
    outcome.map_err(explain)
}

/// Takes the locks that let one `migrate` work at a time, until the transaction ends. Returns false
/// if another has them.
///
/// sqlx's own lock belongs to a session, which a pooler may hand to another client. Waiting for a
/// lock in SQL would hold a snapshot, and a concurrent index build waits for every older snapshot,
/// so the two would deadlock.
pub(super) async fn try_lock(connection: &mut Connection) -> Result<bool> {
    Ok(try_lock_for_index(connection).await? && try_key(connection, UPGRADE_KEY).await?)
}

/// As `try_lock`, for the time that an index is built. It leaves out the upgrade's key, because the
/// `migrate` of schema 19 does wait for that one in SQL.
pub(super) async fn try_lock_for_index(connection: &mut Connection) -> Result<bool> {
    try_key(connection, INDEX_KEY).await
}

async fn try_key(connection: &mut Connection, key: i32) -> Result<bool> {
    let query = "SELECT pg_try_advisory_xact_lock(hashtext('outboxd migrations'), $1)";
    let query = sqlx::query_scalar(query).bind(key);
    Ok(query.fetch_one(connection).await?)
}

fn migrator(files: &[File]) -> Migrator {
    let migrations = (1..).zip(files).map(|(version, file)| {
        let text = SqlStr::from_static(file.text);
        Migration::new(
            version,
            file.name.into(),
            MigrationType::Simple,
            text,
            false,
        )
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator
        .set_locking(false)
        .set_ignore_missing(true)
        .dangerous_set_table_name("outboxd.migrations");
    migrator
}

fn explain(error: MigrateError) -> Error {
    match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        MigrateError::VersionMismatch(version) => Error::Schema(format!(
            "migration {version} of this database differs from this program's: \
             a build that was not a release made it. Go on with that build, or use a new database"
        )),
        other => Error::Schema(other.to_string()),
    }
}
