//! The stored responses to writes that had an `Idempotency-Key`.

use super::{Connection, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct Stored {
    /// A digest of the first request.
    pub(crate) request: Vec<u8>,
    /// `None` if this request is the first.
    pub(crate) status: Option<i32>,
    pub(crate) body: Option<Vec<u8>>,
    pub(crate) is_sealed: bool,
}

/// Takes the key until the transaction ends, after waiting for any other that has it.
pub(crate) async fn take(
    connection: &mut Connection,
    digest: &[u8],
    request: &[u8],
) -> Result<Stored> {
    Ok(sqlx::query_as(sql!("responses/take_response"))
        .bind(digest)
        .bind(request)
        .fetch_one(connection)
        .await?)
}

pub(crate) async fn keep(
    connection: &mut Connection,
    digest: &[u8],
    status: u16,
    body: &[u8],
    is_sealed: bool,
) -> Result<()> {
    let query = sqlx::query(sql!("responses/keep_response"))
        .bind(digest)
        .bind(i32::from(status))
        .bind(body)
        .bind(is_sealed);
    query.execute(connection).await?;
    Ok(())
}
