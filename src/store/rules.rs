//! The parts of subscriptions that a worker applies.

use super::{Connection, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct SubscriptionRule {
    pub(crate) id: i64,
    /// It changes whenever one of the other fields does. It is `None` if they ask for nothing.
    pub(crate) digest: Option<i64>,
    pub(crate) name: String,
    pub(crate) map: Option<String>,
    pub(crate) retry: Option<String>,
    /// The subscription's target, if it sends a mail.
    pub(crate) mail: Option<String>,
    pub(crate) dedupe: bool,
}

/// Reads the rules of these subscriptions, removed ones included.
pub(crate) async fn read(
    connection: &mut Connection,
    ids: &[i64],
) -> Result<Vec<SubscriptionRule>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.read_rules($1)").bind(ids);
    Ok(query.fetch_all(connection).await?)
}
