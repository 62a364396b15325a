//! The stored responses to writes that had an `Idempotency-Key`.

use super::{Connection, Result};

/// What is known of an idempotency key.
#[derive(sqlx::FromRow)]
pub(crate) struct Stored {
    /// A digest of the body of the first request with this key.
    pub(crate) request: Vec<u8>,
    /// This and `body` are `None` if the current request is the first.
    pub(crate) status: Option<i32>,
    pub(crate) body: Option<Vec<u8>>,
    pub(crate) is_sealed: bool,
}

/// Locks a key until the transaction ends. If another transaction has it, waits for that to end.
pub(crate) async fn lock(
    connection: &mut Connection,
    key_digest: &[u8],
    body_digest: &[u8],
) -> Result<Stored> {
    Ok(sqlx::query_as(sql!("responses/lock_response"))
        .bind(key_digest)
        .bind(body_digest)
        .fetch_one(connection)
        .await?)
}

pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) body: Vec<u8>,
    pub(crate) is_sealed: bool,
}

/// Stores the response for a key that this transaction has locked.
pub(crate) async fn save(
    connection: &mut Connection,
    key_digest: &[u8],
    response: &Response,
) -> Result<()> {
    sqlx::query(sql!("responses/save_response"))
        .bind(key_digest)
        .bind(i32::from(response.status))
        .bind(&response.body)
        .bind(response.is_sealed)
        .execute(connection)
        .await?;
    Ok(())
}
