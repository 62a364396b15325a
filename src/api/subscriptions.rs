//! The routes of subscriptions.

use axum::Json;
use outboxd_cpu::Owner;
use serde_json::{Value, json};

use super::auth::{Admin, Reader};
use super::input::{self, ByName, Nothing, Params, Segment, page};
use super::write::{Changed, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::operations::subscriptions::{self, NewSubscription, SubscriptionChange};
use crate::store::subscriptions::Row;

page!(Subscriptions { subscriptions: Row });

/// List subscriptions
#[utoipa::path(
    get,
    path = "/v1/subscriptions",
    params(ByName),
    responses((status = 200, body = Subscriptions))
)]
pub(super) async fn list_subscriptions(
    token: Reader,
    api: Shared,
    Params(query): Params<ByName>,
) -> Answer<Subscriptions> {
    let limit = input::limit(query.limit)?;
    let page = api
        .read(async |db| {
            subscriptions::list(db, token.scope(), query.tenant_id, &query.after, limit).await
        })
        .await?;
    Ok(Json(page.into()))
}

/// Get a subscription
#[utoipa::path(
    get,
    path = "/v1/subscriptions/{name}",
    params(("name" = String, Path)),
    responses((status = 200, body = Row))
)]
pub(super) async fn get_subscription(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<Row> {
    let row = api
        .read(async |db| subscriptions::find(db, token.scope().tenant(), &name).await)
        .await?;
    Ok(Json(row))
}

/// Make a subscription; events match it from the moment that this answers
#[utoipa::path(
    post,
    path = "/v1/subscriptions",
    request_body = NewSubscription,
    responses((status = 201, body = Row))
)]
pub(super) async fn create_subscription(
    token: Admin,
    Write(new, call): Write<NewSubscription>,
) -> Result<Reply, Problem> {
    let owner = Owner::new("api", token.tenant.as_deref());
    let cost = new.check_cost();
    let check = move || (new.check(token.scope()), token);
    let (subscription, token) = outboxd_cpu::run_once(owner, cost, check).await;
    let subscription = subscription?;
    call.commit(async |db| {
        let row = subscriptions::create(db, token.scope(), subscription).await?;
        Ok(Reply::created(&row).audit("subscription_created", audit_payload(&row)))
    })
    .await
}

/// Change a subscription that was made through the API
#[utoipa::path(
    patch,
    path = "/v1/subscriptions/{name}",
    params(("name" = String, Path)),
    request_body = SubscriptionChange,
    responses((status = 200, body = Row))
)]
pub(super) async fn change_subscription(
    token: Admin,
    Segment(name): Segment<String>,
    Write(change, call): Write<SubscriptionChange>,
) -> Result<Reply, Problem> {
    let change = change.check(token.scope())?;
    call.commit(async |db| {
        let row = subscriptions::change(db, token.scope(), &name, change).await?;
        Ok(Reply::ok(&row).audit("subscription_changed", audit_payload(&row)))
    })
    .await
}

/// Remove a subscription that was made through the API; its backlog is still sent
#[utoipa::path(
    delete,
    path = "/v1/subscriptions/{name}",
    params(("name" = String, Path)),
    responses((status = 200, body = Changed))
)]
pub(super) async fn remove_subscription(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        subscriptions::remove(db, token.scope(), &name).await?;
        let reply = Reply::ok(Changed { changed: true });
        Ok(reply.audit("subscription_removed", json!({"name": name})))
    })
    .await
}

fn audit_payload(row: &Row) -> Value {
    json!({
        "name": row.name,
        "enabled": row.enabled,
        "events": row.events,
        "tenant_id": row.tenant_id,
        "filter": row.filter,
        "destination": row.destination,
    })
}
