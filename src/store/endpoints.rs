//! Endpoints that are made at run time. Their URLs and secrets reach the database only sealed.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Connection, Result};
use crate::policy::sealing::Keys;

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Endpoint)]
pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) tenant_id: Option<String>,
    /// The scheme, host and port of its URL. The rest is never shown.
    pub(crate) origin: String,
    pub(crate) created_at: DateTime<Utc>,
    /// `None` once it is removed.
    #[serde(skip)]
    pub(crate) sealed: Option<Vec<u8>>,
    #[serde(skip)]
    pub(crate) revision: i64,
    /// By the database's clock.
    #[serde(skip)]
    pub(crate) now: DateTime<Utc>,
}

/// What is sealed. Every later release must read it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hidden {
    pub(crate) url: String,
    pub(crate) secret: String,
    /// Earlier secrets, and until when each signs too.
    pub(crate) retiring: Vec<(String, DateTime<Utc>)>,
}

fn label(name: &str, tenant: Option<&str>) -> Vec<u8> {
    serde_json::json!(["endpoint", name, tenant])
        .to_string()
        .into_bytes()
}

impl Hidden {
    pub(crate) fn seal(&self, keys: &Keys, name: &str, tenant: Option<&str>) -> Option<Vec<u8>> {
        keys.seal(&label(name, tenant), &serde_json::to_string(self).ok()?)
    }
}

impl Row {
    pub(crate) fn open(&self, keys: &Keys) -> Option<Hidden> {
        serde_json::from_str(&keys.open(
            &label(&self.name, self.tenant_id.as_deref()),
            self.sealed.as_ref()?,
        )?)
        .ok()
    }
}

/// To be called first in a transaction that changes an endpoint or a subscription. Gives the new revision.
pub(crate) async fn revise(connection: &mut Connection) -> Result<i64> {
    Ok(sqlx::query_scalar("SELECT outboxd.revise_definitions()")
        .fetch_one(connection)
        .await?)
}

/// By name, after one.
pub(crate) async fn list(
    connection: &mut Connection,
    name: Option<&str>,
    tenant: Option<&str>,
    after: &str,
    limit: i64,
) -> Result<Vec<Row>> {
    Ok(sqlx::query_as(sql!("endpoints/list_endpoints"))
        .persistent(false)
        .bind(name)
        .bind(tenant)
        .bind(after)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// Removed ones too.
pub(crate) async fn changed_since(connection: &mut Connection, revision: i64) -> Result<Vec<Row>> {
    Ok(
        sqlx::query_as("SELECT *, now() FROM outboxd.endpoints WHERE revision > $1")
            .persistent(false)
            .bind(revision)
            .fetch_all(connection)
            .await?,
    )
}

/// `None` if the name is taken, also by an endpoint of a configuration.
pub(crate) async fn add(
    connection: &mut Connection,
    name: &str,
    tenant: Option<&str>,
    origin: &str,
    sealed: &[u8],
    revision: i64,
) -> Result<Option<Row>> {
    let query = sqlx::query_as(sql!("endpoints/add_endpoint"))
        .bind(name)
        .bind(tenant)
        .bind(origin)
        .bind(sealed)
        .bind(revision);
    Ok(query.fetch_optional(connection).await?)
}

/// With nothing sealed, it is removed, and its subscriptions with it.
pub(crate) async fn update(connection: &mut Connection, row: &Row) -> Result<()> {
    let query = sqlx::query(sql!("endpoints/update_endpoint"))
        .bind(&row.name)
        .bind(&row.origin)
        .bind(&row.sealed)
        .bind(row.revision);
    query.execute(connection).await?;
    Ok(())
}
