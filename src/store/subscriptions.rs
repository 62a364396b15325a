//! Subscriptions: their columns, and the API's queries and changes.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Connection, Json, Result};
use crate::config::Subscription;
use crate::policy::names::Destination;
use crate::policy::retry::RetryOverride;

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

/// Which subscriptions a query finds.
#[derive(Clone, Copy)]
pub(crate) enum Selection<'a> {
    All,
    /// Those that match only this tenant's events.
    OfTenant(&'a str),
    /// Of those, only the ones that send to the tenant's own endpoints.
    OwnedBy(&'a str),
}

/// What `put_subscription` is asked to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Put {
    Insert,
    Update,
}

/// Lists the subscriptions whose names sort after `after`, in that order.
pub(crate) async fn page(
    connection: &mut Connection,
    selection: Selection<'_>,
    after: &str,
    limit: i64,
) -> Result<Vec<Row>> {
    select(connection, None, selection, after, limit).await
}

pub(crate) async fn find(
    connection: &mut Connection,
    selection: Selection<'_>,
    name: &str,
) -> Result<Option<Row>> {
    let mut rows = select(connection, Some(name), selection, "", 1).await?;
    Ok(rows.pop())
}

async fn select(
    connection: &mut Connection,
    name: Option<&str>,
    selection: Selection<'_>,
    after: &str,
    limit: i64,
) -> Result<Vec<Row>> {
    let tenant = match selection {
        Selection::All => None,
        Selection::OfTenant(tenant) | Selection::OwnedBy(tenant) => Some(tenant),
    };
    let query = sqlx::query_as(sql!("subscriptions/list_subscriptions"))
        .persistent(false)
        .bind(name)
        .bind(tenant)
        .bind(matches!(selection, Selection::OwnedBy(_)))
        .bind(after)
        .bind(limit);
    Ok(query.fetch_all(connection).await?)
}

/// A subscription as the columns of `outboxd.subscriptions`, for `apply` and the API alike.
/// `filter` and `map` are text here, and the statements parse them.
pub(super) fn columns(subscription: &Subscription) -> Value {
    let (dispatch_type, mut target) = subscription.destination.target();
    for (key, value) in subscription.mail.iter().flatten() {
        target[key] = value.clone();
    }
    let has_own_retry = subscription.retry != RetryOverride::default();
    json!({
        "name": subscription.name,
        "enabled": subscription.enabled,
        "events": subscription.events,
        "tenant_id": subscription.tenant,
        "filter": subscription.filter.as_ref().map(|(filter, _)| filter),
        "dispatch_type": dispatch_type,
        "target": target,
        "destination": subscription.destination.as_ref(),
        "pool": subscription.pool.as_ref().map(ToString::to_string),
        "map": subscription.map,
        "ordered": subscription.ordered,
        "on_dead": subscription.on_dead,
        "dedupe": subscription.dedupe,
        "delay": interval(subscription.delay),
        "retry": has_own_retry.then_some(subscription.retry),
    })
}

/// A duration as text that PostgreSQL reads as an interval.
pub(super) fn interval(span: Duration) -> String {
    format!("{} seconds", span.as_secs_f64())
}

/// Stores a subscription that was made through the API. Returns false if its name is taken.
///
/// The schema's `put_subscription` leaves out `pool`, `retry` and `on_dead`, which the API does not
/// take.
pub(crate) async fn add(connection: &mut Connection, subscription: &Subscription) -> Result<bool> {
    put(connection, Put::Insert, &columns(subscription)).await
}

/// Stores `enabled`, `events` and `filter`. Returns false if the subscription is from a
/// configuration.
pub(crate) async fn update(connection: &mut Connection, row: &Row) -> Result<bool> {
    let columns = json!({
        "name": row.name,
        "enabled": row.enabled,
        "events": row.events,
        "filter": row.filter,
    });
    put(connection, Put::Update, &columns).await
}

/// Marks the subscription as removed. Returns false if it is from a configuration.
pub(crate) async fn remove(connection: &mut Connection, row: &Row) -> Result<bool> {
    let columns = json!({
        "name": row.name,
        "enabled": false,
        "events": row.events,
        "removed_at": "now",
    });
    put(connection, Put::Update, &columns).await
}

async fn put(connection: &mut Connection, put: Put, columns: &Value) -> Result<bool> {
    let query = sqlx::query_scalar(sql!("subscriptions/put_subscription"))
        .bind(columns)
        .bind(put == Put::Insert);
    Ok(query.fetch_one(connection).await?)
}

/// Whether `apply` has stored this endpoint, connector or flow.
pub(crate) async fn is_applied(
    connection: &mut Connection,
    destination: &Destination,
) -> Result<bool> {
    let query = sqlx::query_scalar(sql!("subscriptions/is_applied")).bind(destination.as_ref());
    Ok(query.fetch_one(connection).await?)
}
