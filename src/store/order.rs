//! The sequencer's statement. It reads the notes that others have left, gives ordering keys their
//! heads, and gives waiting runs their events.

use super::{Connection, Result};

/// Names a lane within a pool. The default sorts before every lane.
#[derive(Default)]
pub(crate) struct LaneKey {
    pub(crate) destination: String,
    pub(crate) tenant: String,
}

/// What one call has done.
#[derive(sqlx::FromRow)]
pub(crate) struct Advanced {
    /// The lane after which the next call starts. Both are empty at the end of a pass.
    pub(crate) last_destination: String,
    pub(crate) last_tenant: String,
    /// Ordering keys whose notes were dealt with.
    #[sqlx(rename = "settled")]
    pub(crate) settled_keys: i64,
    /// Ordering keys that were given a head.
    #[sqlx(rename = "promoted")]
    pub(crate) new_heads: i64,
    /// Notes of ordering keys remain after the call.
    #[sqlx(rename = "is_pending")]
    pub(crate) has_key_notes_left: bool,
    /// Notes of waits that were dealt with.
    #[sqlx(rename = "notes")]
    pub(crate) settled_wait_notes: i64,
    /// Waits that were matched with their event.
    #[sqlx(rename = "woken")]
    pub(crate) woken_waits: i64,
    /// The call found notes of waits, whether or not it could deal with them.
    #[sqlx(rename = "has_notes")]
    pub(crate) found_wait_notes: bool,
}

/// Deals with a bounded number of notes. For ordering keys, it starts with the lane after `after`.
pub(crate) async fn advance_keys(connection: &mut Connection, after: &LaneKey) -> Result<Advanced> {
    let query = sqlx::query_as(sql!("order/advance_keys"))
        .bind(&after.destination)
        .bind(&after.tenant);
    Ok(query.fetch_one(connection).await?)
}
