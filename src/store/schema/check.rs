//! Whether this program can work on the schema that a database has.

use super::sources::{Sources, VERSION};
use crate::store::{Connection, Error, Result, access};

/// What a database has, as far as the system catalog tells. Any role may ask.
#[derive(sqlx::FromRow)]
pub(super) struct Installation {
    /// As in `server_version_num`: 150004 is 15.4.
    pub(super) server_version: i32,
    pub(super) has_schema: bool,
    pub(super) has_migrations: bool,
}

pub(super) async fn inspect(connection: &mut Connection) -> Result<Installation> {
    let query = sqlx::query_as(sql!("schema/inspect_database"));
    Ok(query.fetch_one(connection).await?)
}

/// The number of the last migration that was applied, or 0 if there is no schema.
pub(crate) async fn version(connection: &mut Connection) -> Result<i64> {
    if !inspect(connection).await?.has_migrations {
        return Ok(0);
    }
    access::require_any(connection).await?;
    let query = "SELECT coalesce(max(version), 0) FROM outboxd.migrations WHERE success";
    Ok(sqlx::query_scalar(query).fetch_one(connection).await?)
}

/// The revision of `schema/` that was applied, or 0 if none was.
pub(super) async fn code_revision(connection: &mut Connection) -> Result<i64> {
    let query = "SELECT coalesce(max(revision), 0) FROM outboxd.schema_files";
    Ok(sqlx::query_scalar(query).fetch_one(connection).await?)
}

/// Fails unless this program's `migrate` has run to its end, and no later release has shut this
/// program out.
pub(crate) async fn require(connection: &mut Connection) -> Result<()> {
    let refuse = |reason: String| Err(Error::Schema(reason));
    let found = version(connection).await?;
    if found == 0 {
        return refuse("this database has no outboxd schema; run `outboxd migrate`".to_owned());
    }
    if found < VERSION {
        return refuse(format!(
            "the schema is version {found}, not {VERSION}; run `outboxd migrate`"
        ));
    }
    if found > VERSION {
        let query = sqlx::query_scalar("SELECT oldest_version FROM outboxd.compatibility");
        let oldest: i64 = query.fetch_one(&mut *connection).await?;
        if oldest > VERSION {
            return refuse(format!(
                "the schema is version {found}, for programs of version {oldest} or later, \
                 and this one has {VERSION}; upgrade outboxd"
            ));
        }
    }
    let applied = code_revision(connection).await?;
    let needed = Sources::built_in().revision;
    if applied < needed {
        return refuse(format!(
            "the schema's functions are at revision {applied}, not {needed}; run `outboxd migrate`"
        ));
    }
    Ok(())
}
