//! The order in which configurations were applied.

use super::{Connection, Result};

/// A worker whose configuration has replaced another.
#[derive(sqlx::FromRow)]
pub(crate) struct Successor {
    pub(crate) name: String,
    /// If not, it was killed, or cannot reach the database. One that stops in order leaves no row.
    pub(crate) is_alive: bool,
}

/// `names` are those of the definitions that it has or has removed. The caller must hold the lock on
/// the definitions.
pub(super) async fn note_applied(
    connection: &mut Connection,
    digest: &[u8],
    names: &[&str],
    keeps_its_place: bool,
) -> Result<()> {
    let query = sqlx::query(sql!("configurations/note_applied"))
        .bind(digest)
        .bind(names)
        .bind(keeps_its_place);
    query.execute(connection).await?;
    Ok(())
}

/// `names` are those of the definitions that the configuration would change. Two programs may share a
/// database, and neither replaces the other unless they share such a name. A configuration that was
/// never applied has no successor.
pub(crate) async fn successor(
    connection: &mut Connection,
    digest: &[u8],
    names: &[String],
) -> Result<Option<Successor>> {
    let query = sqlx::query_as(sql!("configurations/find_successor"))
        .bind(digest)
        .bind(names);
    Ok(query.fetch_optional(connection).await?)
}
