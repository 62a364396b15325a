//! Endpoints that are made at run time. Their URLs and secrets reach the database only sealed.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Connection, Result};
use crate::config::RuntimeEndpoint;
use crate::policy::sealing::Keys;

#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Endpoint)]
pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) tenant_id: Option<String>,
    /// The scheme, host and port of its URL. The rest is never shown.
    pub(crate) origin: String,
    pub(crate) created_at: DateTime<Utc>,
    /// Its `RuntimeEndpoint`, encrypted. `None` once the endpoint is removed.
    #[serde(skip)]
    pub(crate) sealed: Option<Vec<u8>>,
    /// The revision of the definitions in which the endpoint last changed.
    #[serde(skip)]
    pub(crate) revision: i64,
    /// When the row was read, by the database's clock.
    #[serde(skip)]
    pub(crate) now: DateTime<Utc>,
}

/// An endpoint that is ready to be stored.
pub(crate) struct NewRow {
    pub(crate) name: String,
    pub(crate) tenant_id: Option<String>,
    pub(crate) origin: String,
    pub(crate) sealed: Vec<u8>,
}

/// What a sealed definition is bound to. Copied to a row of another name or tenant, it does not
/// open.
fn label(name: &str, tenant: Option<&str>) -> Vec<u8> {
    let label = serde_json::json!(["endpoint", name, tenant]);
    label.to_string().into_bytes()
}

/// Encrypts a definition for the row with this name and tenant.
pub(crate) fn seal(
    definition: &RuntimeEndpoint,
    keys: &Keys,
    name: &str,
    tenant: Option<&str>,
) -> Option<Vec<u8>> {
    let json = serde_json::to_string(definition).ok()?;
    keys.seal(&label(name, tenant), &json)
}

impl Row {
    /// `None` if the endpoint is removed, or if none of `keys` sealed it.
    pub(crate) fn open(&self, keys: &Keys) -> Option<RuntimeEndpoint> {
        let label = label(&self.name, self.tenant_id.as_deref());
        let json = keys.open(&label, self.sealed.as_ref()?)?;
        serde_json::from_str(&json).ok()
    }
}

/// Raises the revision of the definitions, and returns it. A transaction that changes an endpoint
/// or a subscription must call this first: it makes other such transactions, and `apply`, wait.
pub(crate) async fn revise(connection: &mut Connection) -> Result<i64> {
    let query = sqlx::query_scalar("SELECT outboxd.revise_definitions()");
    Ok(query.fetch_one(connection).await?)
}

/// Lists the endpoints whose names sort after `after`, in that order. `name` and `tenant` narrow
/// the list.
pub(crate) async fn list(
    connection: &mut Connection,
    name: Option<&str>,
    tenant: Option<&str>,
    after: &str,
    limit: i64,
) -> Result<Vec<Row>> {
    let query = sqlx::query_as(sql!("endpoints/list_endpoints"))
        .persistent(false)
        .bind(name)
        .bind(tenant)
        .bind(after)
        .bind(limit);
    Ok(query.fetch_all(connection).await?)
}

/// With a `tenant`, another tenant's endpoint is not found.
pub(crate) async fn find(
    connection: &mut Connection,
    name: &str,
    tenant: Option<&str>,
) -> Result<Option<Row>> {
    Ok(list(connection, Some(name), tenant, "", 1).await?.pop())
}

/// An endpoint as a worker reads it.
#[derive(sqlx::FromRow)]
pub(crate) struct WorkerRow {
    #[sqlx(flatten)]
    pub(crate) row: Row,
    /// It is paused or disabled.
    pub(crate) is_stopped: bool,
}

/// The endpoints of these names, removed ones included.
pub(crate) async fn read(connection: &mut Connection, names: &[&str]) -> Result<Vec<WorkerRow>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.read_endpoints($1)").bind(names);
    Ok(query.fetch_all(connection).await?)
}

/// `None` if the name is taken, by an endpoint of the API or of an applied configuration.
pub(crate) async fn add(
    connection: &mut Connection,
    new: &NewRow,
    revision: i64,
) -> Result<Option<Row>> {
    let query = sqlx::query_as(sql!("endpoints/add_endpoint"))
        .bind(&new.name)
        .bind(&new.tenant_id)
        .bind(&new.origin)
        .bind(&new.sealed)
        .bind(revision);
    Ok(query.fetch_optional(connection).await?)
}

/// Stores a changed row. If nothing is sealed in it, that removes the endpoint and its
/// subscriptions.
pub(crate) async fn update(connection: &mut Connection, row: &Row) -> Result<()> {
    let query = sqlx::query(sql!("endpoints/update_endpoint"))
        .bind(&row.name)
        .bind(&row.origin)
        .bind(&row.sealed)
        .bind(row.revision);
    query.execute(connection).await?;
    Ok(())
}
