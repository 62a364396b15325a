//! Subscriptions, as the API shows and changes them.

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::Value;

use super::{Connection, Json, Result};

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Subscription)]
pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) enabled: bool,
    pub(crate) events: Vec<String>,
    pub(crate) tenant_id: Option<String>,
    pub(crate) filter: Option<String>,
    pub(crate) destination: String,
    pub(crate) map: Option<Json>,
    pub(crate) delay_seconds: f64,
    pub(crate) ordered: bool,
    pub(crate) dedupe: bool,
    /// Then only `apply` changes it.
    pub(crate) from_config: bool,
    pub(crate) created_at: DateTime<Utc>,
}

/// By name, after one. With `is_own`, only those that send to the tenant's own endpoints.
pub(crate) async fn list(
    connection: &mut Connection,
    name: Option<&str>,
    (tenant, is_own): (Option<&str>, bool),
    after: &str,
    limit: i64,
) -> Result<Vec<Row>> {
    let query = sqlx::query_as(sql!("subscriptions/list_subscriptions"))
        .persistent(false)
        .bind(name)
        .bind(tenant)
        .bind(is_own);
    Ok(query.bind(after).bind(limit).fetch_all(connection).await?)
}

/// `columns` are those of `subscriptions`; `filter` and `map` are text. Says whether it was stored: not if a new one's
/// name is taken, or an old one is from a configuration.
pub(crate) async fn put(
    connection: &mut Connection,
    columns: &Value,
    is_new: bool,
) -> Result<bool> {
    Ok(sqlx::query_scalar(sql!("subscriptions/put_subscription"))
        .bind(columns)
        .bind(is_new)
        .fetch_one(connection)
        .await?)
}

/// Whether a configuration has brought this destination.
pub(crate) async fn is_applied(connection: &mut Connection, destination: &str) -> Result<bool> {
    Ok(sqlx::query_scalar(sql!("subscriptions/is_applied"))
        .bind(destination)
        .fetch_one(connection)
        .await?)
}
