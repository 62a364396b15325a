//! Working off notes: giving ordering keys their heads, and waits their events.

use super::{Connection, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct Advanced {
    /// Where the next call starts; both are empty at the end of a pass.
    pub(crate) last_destination: String,
    pub(crate) last_tenant: String,
    /// Keys whose notes were dealt with.
    pub(crate) settled: i64,
    pub(crate) promoted: i64,
    pub(crate) is_pending: bool,
    /// These three are the same, for the notes of waits.
    pub(crate) notes: i64,
    pub(crate) woken: i64,
    pub(crate) has_notes: bool,
}

pub(crate) async fn advance_keys(
    connection: &mut Connection,
    after: &(String, String),
) -> Result<Advanced> {
    Ok(
        sqlx::query_as("SELECT * FROM outboxd.advance_keys($1, $2), outboxd.match_waits()")
            .bind(&after.0)
            .bind(&after.1)
            .fetch_one(connection)
            .await?,
    )
}
