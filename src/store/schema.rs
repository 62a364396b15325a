//! Migrations, recorded in `outboxd.migrations`, apart from any that the application runs with sqlx.

use sqlx::SqlStr;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};

use super::{Connection, Error, Result, access, connect};
use crate::config::DatabaseUrl;

macro_rules! migrations {
    ($($file:literal),* $(,)?) => {
        &[$(($file, include_str!(concat!("../../migrations/", $file, ".sql")))),*]
    };
}

/// In order; a migration's version is its position, from 1.
const MIGRATIONS: &[(&str, &str)] = migrations![
    "0001_ledger",
    "0002_reading",
    "0003_definitions",
    "0004_event_types",
    "0005_dispatches",
    "0006_publish",
    "0007_publish_many",
    "0008_workers",
    "0009_order",
    "0010_limits",
    "0011_retention",
    "0012_gauges",
    "0013_dedupe",
    "0014_consumers",
    "0015_replay",
    "0016_flows",
    "0017_waits",
    "0018_api",
    "0019_access",
];

pub(crate) const VERSION: i64 = MIGRATIONS.len() as i64;
const OLDEST_SERVER: i32 = 150_000;

/// Brings the schema up to date in one transaction, and returns the version that it had.
pub(crate) async fn migrate(url: &DatabaseUrl) -> Result<i64> {
    let mut session = connect(url, "migrate").await?;
    let mut connection = session.begin().await?;
    let (server, ..) = inspect(&mut connection).await?;
    if server < OLDEST_SERVER {
        return Err(Error::Schema(format!(
            "this is PostgreSQL {}; outboxd needs 15 or later",
            server / 10_000
        )));
    }
    // Our own lock, as the migrator's belongs to a session, which a pooler may hand to someone else.
    sqlx::query("SELECT pg_advisory_xact_lock(hashtext('outboxd migrations'), 0)")
        .execute(&mut *connection)
        .await?;
    let (before, (_, has_schema, _)) = (
        version(&mut connection).await?,
        inspect(&mut connection).await?,
    );

    let migration = |(&(name, sql), version): (&(&'static str, &'static str), i64)| {
        Migration::new(
            version,
            name.into(),
            MigrationType::Simple,
            SqlStr::from_static(sql),
            false,
        )
    };
    let mut migrator =
        Migrator::with_migrations(MIGRATIONS.iter().zip(1..).map(migration).collect());
    migrator
        .set_locking(false)
        .set_ignore_missing(true)
        .dangerous_set_table_name("outboxd.migrations");
    // CREATE SCHEMA IF NOT EXISTS needs a right on the database, which the owner of a ready schema may lack.
    if !has_schema {
        migrator.create_schema("outboxd");
    }
    migrator.run_direct(None, &mut *connection, false).await.map_err(|error| match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        MigrateError::VersionMismatch(version) => Error::Schema(format!(
            "migration {version} of this database differs from this program's: a build that was not a release made it. \
             Go on with that build, or use a new database"
        )),
        other => Error::Schema(other.to_string()),
    })?;
    sqlx::query(sql!("schema/renew_access"))
        .execute(&mut *connection)
        .await?;
    connection.commit().await?;
    Ok(before)
}

/// Fails unless the schema has every migration of this program, and no later one that shuts it out.
pub(crate) async fn require(connection: &mut Connection) -> Result<()> {
    match version(connection).await? {
        0 => Err(Error::Schema(
            "this database has no outboxd schema; run `outboxd migrate`".to_owned(),
        )),
        old @ ..VERSION => Err(Error::Schema(format!(
            "the schema is version {old}, not {VERSION}; run `outboxd migrate`"
        ))),
        VERSION => Ok(()),
        new => match sqlx::query_scalar("SELECT oldest_version FROM outboxd.compatibility")
            .fetch_one(connection)
            .await?
        {
            ..=VERSION => Ok(()),
            oldest => Err(Error::Schema(format!(
                "the schema is version {new}, for programs of version {oldest} or later, and this one has {VERSION}; upgrade outboxd"
            ))),
        },
    }
}

/// 0 if there is no schema.
pub(crate) async fn version(connection: &mut Connection) -> Result<i64> {
    match inspect(connection).await? {
        (_, _, true) => {
            access::require_any(connection).await?;
            Ok(sqlx::query_scalar(
                "SELECT coalesce(max(version), 0) FROM outboxd.migrations WHERE success",
            )
            .fetch_one(connection)
            .await?)
        }
        _ => Ok(0),
    }
}

/// The server's version, and whether the schema and its table of migrations exist.
async fn inspect(connection: &mut Connection) -> Result<(i32, bool, bool)> {
    Ok(sqlx::query_as(sql!("schema/inspect_database"))
        .fetch_one(connection)
        .await?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_file_in_the_folder_is_compiled_in() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap();
        let mut files: Vec<String> = folder
            .map(|file| file.unwrap().file_name().into_string().unwrap())
            .collect();
        files.sort();
        assert_eq!(
            files,
            super::MIGRATIONS
                .iter()
                .map(|(name, _)| format!("{name}.sql"))
                .collect::<Vec<_>>()
        );
    }
}
