//! Applying the files of `schema/`: the functions, views, triggers and privileges.

use std::collections::HashMap;

use sha2::{Digest, Sha256};
use sqlx::AssertSqlSafe;

use super::check;
use super::sources::{File, Sources};
use crate::store::{Connection, Result};

/// What became of the schema's code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    /// The database already had this program's text.
    Unchanged,
    Updated,
    /// The database has the text of a later release, which was left alone.
    Newer,
}

/// Applies each file whose text differs from what the database has, unless the database has a later
/// revision. The caller must hold the migration lock, in an open transaction.
pub(super) async fn apply(connection: &mut Connection, sources: &Sources<'_>) -> Result<Code> {
    let applied_revision = check::code_revision(connection).await?;
    if applied_revision > sources.revision {
        return Ok(Code::Newer);
    }
    let changed = changed_files(connection, sources.code).await?;
    if changed.is_empty() && applied_revision == sources.revision {
        return Ok(Code::Unchanged);
    }

    let old_functions = function_ids(connection).await?;
    for file in changed {
        sqlx::raw_sql(file.text).execute(&mut *connection).await?;
    }
    close_new_functions_to_public(connection, &old_functions).await?;
    record(connection, sources).await?;
    Ok(Code::Updated)
}

/// Gives each role in `outboxd.grantees` all the rights that its kind of access has now.
pub(super) async fn renew_access(connection: &mut Connection) -> Result<()> {
    let query = sqlx::query(sql!("schema/renew_access"));
    query.execute(connection).await?;
    Ok(())
}

fn checksum(file: &File) -> Vec<u8> {
    Sha256::digest(file.text).to_vec()
}

async fn changed_files(connection: &mut Connection, files: &[File]) -> Result<Vec<File>> {
    let query = sqlx::query_as("SELECT name, checksum FROM outboxd.schema_files");
    let rows: Vec<(String, Vec<u8>)> = query.fetch_all(connection).await?;
    let applied: HashMap<String, Vec<u8>> = rows.into_iter().collect();
    let has_changed = |file: &File| applied.get(file.name) != Some(&checksum(file));
    Ok(files.iter().copied().filter(has_changed).collect())
}

async fn function_ids(connection: &mut Connection) -> Result<Vec<i64>> {
    let query = "SELECT oid::bigint FROM pg_catalog.pg_proc
                 WHERE pronamespace = 'outboxd'::regnamespace";
    Ok(sqlx::query_scalar(query).fetch_all(connection).await?)
}

/// PostgreSQL lets everyone call a new function. A replaced function keeps the grants that it had.
async fn close_new_functions_to_public(
    connection: &mut Connection,
    old_functions: &[i64],
) -> Result<()> {
    let query = sqlx::query_scalar(
        "SELECT format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', oid::regprocedure)
         FROM pg_catalog.pg_proc
         WHERE pronamespace = 'outboxd'::regnamespace AND oid::bigint <> ALL ($1)",
    );
    let statements: Vec<String> = query
        .bind(old_functions)
        .fetch_all(&mut *connection)
        .await?;
    for statement in statements {
        let revoke = sqlx::raw_sql(AssertSqlSafe(statement));
        revoke.execute(&mut *connection).await?;
    }
    Ok(())
}

async fn record(connection: &mut Connection, sources: &Sources<'_>) -> Result<()> {
    let names: Vec<&str> = sources.code.iter().map(|file| file.name).collect();
    let checksums: Vec<Vec<u8>> = sources.code.iter().map(checksum).collect();
    sqlx::query("DELETE FROM outboxd.schema_files")
        .execute(&mut *connection)
        .await?;
    sqlx::query(
        "INSERT INTO outboxd.schema_files (name, checksum, revision)
         SELECT name, checksum, $3 FROM unnest($1::text[], $2::bytea[]) file (name, checksum)",
    )
    .bind(names)
    .bind(checksums)
    .bind(sources.revision)
    .execute(connection)
    .await?;
    Ok(())
}
