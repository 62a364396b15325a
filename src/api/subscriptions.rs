//! Subscriptions. A tenant's token has only those that send to its own endpoints.

use std::time::Duration;

use axum::Json;
use serde::{Deserialize, Deserializer};
use serde_json::json;
use serde_json::value::RawValue;

use super::auth::{Admin, Reader};
use super::endpoints::{QUOTA, within_quota};
use super::input::{self, ByName, Nothing, Params, Segment, page};
use super::write::{Changed, Reply, Write};
use super::{Answer, Problem, Shared};
use crate::config::{self, Token, values};
use crate::policy::names::{Destination, Kind};
use crate::store::subscriptions::{self, Row};
use crate::store::{Connection, endpoints};

page!(Subscriptions { subscriptions: Row });

/// List subscriptions
#[utoipa::path(get, path = "/v1/subscriptions", params(ByName), responses((status = 200, body = Subscriptions)))]
pub(super) async fn list_subscriptions(
    token: Reader,
    api: Shared,
    Params(page): Params<ByName>,
) -> Answer<Subscriptions> {
    let (limit, tenant) = (input::limit(page.limit)?, token.tenant_for(page.tenant_id)?);
    let whose = (tenant.as_deref(), token.tenant.is_some());
    let mut subscriptions = api
        .readers
        .run(async |db| subscriptions::list(db, None, whose, &page.after, limit + 1).await)
        .await?;
    Ok(Json(Subscriptions {
        more: input::cut(&mut subscriptions, limit),
        subscriptions,
    }))
}

/// Get a subscription
#[utoipa::path(get, path = "/v1/subscriptions/{name}", params(("name" = String, Path)), responses((status = 200, body = Row)))]
pub(super) async fn get_subscription(
    token: Reader,
    api: Shared,
    Segment(name): Segment<String>,
) -> Answer<Row> {
    api.readers
        .run(async |db| Ok(find(db, &token, &name).await))
        .await?
        .map(Json)
}

pub(super) async fn find(db: &mut Connection, token: &Token, name: &str) -> Result<Row, Problem> {
    let found = subscriptions::list(
        db,
        Some(name),
        (token.tenant.as_deref(), token.tenant.is_some()),
        "",
        1,
    )
    .await?
    .pop();
    found.ok_or_else(|| Problem::not_found("such subscription"))
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(untagged, expecting = "expected a glob, or a list of them")]
enum Globs {
    One(String),
    Several(Vec<String>),
}

impl Globs {
    fn check(self) -> Result<Vec<String>, Problem> {
        let globs = match self {
            Self::One(glob) => vec![glob],
            Self::Several(globs) if (1..=100).contains(&globs.len()) => globs,
            Self::Several(_) => return Err(Problem::invalid("events: expected 1 to 100 globs")),
        };
        globs
            .iter()
            .map(|glob| values::glob(glob).map_err(Problem::of("events")))
            .collect()
    }
}

/// The keys are those of the configuration. It has one destination; a tenant's token may give only `webhook`, and no `map` or `filter`.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewSubscription {
    #[schema(pattern = "^[A-Za-z0-9_.-]{1,128}$")]
    name: String,
    events: Globs,
    webhook: Option<String>,
    connector: Option<String>,
    flow: Option<String>,
    task: Option<String>,
    /// By default, that of the token or of the endpoint.
    #[serde(alias = "tenant")]
    tenant_id: Option<String>,
    filter: Option<String>,
    #[schema(value_type = Option<Value>)]
    map: Option<Box<RawValue>>,
    delay: Option<String>,
    enabled: Option<bool>,
    ordered: Option<bool>,
    dedupe: Option<bool>,
}

/// Make a subscription; events match it from the moment that this answers
#[utoipa::path(post, path = "/v1/subscriptions", request_body = NewSubscription, responses((status = 201, body = Row)))]
pub(super) async fn create_subscription(
    token: Admin,
    Write(new, call): Write<NewSubscription>,
) -> Result<Reply, Problem> {
    let kinds = [
        (Kind::Webhook, new.webhook),
        (Kind::Connector, new.connector),
        (Kind::Flow, new.flow),
        (Kind::Task, new.task),
    ];
    let mut given = kinds
        .into_iter()
        .filter_map(|(kind, name)| Some((kind, name?)));
    let (Some((kind, to)), None) = (given.next(), given.next()) else {
        return Err(Problem::invalid(
            "give one of webhook, connector, flow and task",
        ));
    };
    if token.tenant.is_some()
        && (!matches!(kind, Kind::Webhook) || new.map.is_some() || new.filter.is_some())
    {
        return Err(Problem::forbidden(
            "a tenant's token subscribes only its own endpoints, and with no map or filter",
        ));
    }
    let (name, destination) = (
        values::name(&new.name).map_err(Problem::of("name"))?,
        Destination::new(kind, &to),
    );
    let (dispatch_type, target) = destination.target();
    let delay = values::duration(
        new.delay.as_deref().unwrap_or("0"),
        Duration::ZERO..=values::YEAR,
    )
    .map_err(Problem::of("delay"))?;
    let mut columns = json!({
        "name": name, "events": new.events.check()?, "dispatch_type": dispatch_type, "target": target,
        "filter": check_filter(new.filter)?, "map": new.map.as_deref().map(|map| check_map(map, kind)).transpose()?,
        "delay": format!("{} seconds", delay.as_secs_f64()), "enabled": new.enabled.unwrap_or(true),
        "ordered": new.ordered.unwrap_or(false), "dedupe": new.dedupe.unwrap_or(false),
    });
    let tenant = token
        .tenant_for(new.tenant_id)?
        .as_deref()
        .map(values::label)
        .transpose()
        .map_err(Problem::of("tenant_id"))?;
    call.commit(async |db| {
        endpoints::revise(db).await?;
        let endpoint = endpoints::list(db, Some(&to), token.tenant.as_deref(), "", 1)
            .await?
            .pop()
            .filter(|_| matches!(kind, Kind::Webhook));
        let is_known = match kind {
            Kind::Task => config::task_name(&to).is_ok(),
            _ => {
                endpoint.is_some()
                    || token.tenant.is_none()
                        && subscriptions::is_applied(db, destination.as_ref()).await?
            }
        };
        let owner = endpoint.and_then(|endpoint| endpoint.tenant_id);
        if !is_known || owner.is_some() && tenant.is_some() && owner != tenant {
            return Err(Problem::invalid(format!(
                "there is no {destination}, or it is another tenant's"
            )));
        }
        if token.tenant.is_some() {
            within_quota(
                subscriptions::list(db, None, (token.tenant.as_deref(), true), "", QUOTA)
                    .await?
                    .len(),
            )?;
        }
        columns["tenant_id"] = json!(tenant.or(owner));
        if !subscriptions::put(db, &columns, true).await? {
            return Err(Problem::conflict(
                "name_taken",
                "a subscription has that name; names are shared by all tenants",
            ));
        }
        let row = find(db, &token, &name).await?;
        Ok(Reply::created(&row).audit("subscription_created", audit(&row)))
    })
    .await
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SubscriptionChange {
    enabled: Option<bool>,
    events: Option<Globs>,
    /// null removes it.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    filter: Option<Option<String>>,
}

fn given<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// Change a subscription that was made through the API
#[utoipa::path(patch, path = "/v1/subscriptions/{name}", params(("name" = String, Path)), request_body = SubscriptionChange, responses((status = 200, body = Row)))]
pub(super) async fn change_subscription(
    token: Admin,
    Segment(name): Segment<String>,
    Write(change, call): Write<SubscriptionChange>,
) -> Result<Reply, Problem> {
    // A costly one would slow the application's own transactions.
    if token.tenant.is_some() && change.filter.is_some() {
        return Err(Problem::forbidden(
            "a tenant's token cannot change a filter",
        ));
    }
    let (events, filter) = (
        change.events.map(Globs::check).transpose()?,
        change.filter.map(check_filter).transpose()?,
    );
    call.commit(async |db| {
        let (_, old) = (endpoints::revise(db).await?, find(db, &token, &name).await?);
        let (enabled, events) = (change.enabled.unwrap_or(old.enabled), events.unwrap_or(old.events));
        update(db, json!({"name": name, "enabled": enabled, "events": events, "filter": filter.unwrap_or(old.filter)}))
            .await?;
        let row = find(db, &token, &name).await?;
        Ok(Reply::ok(&row).audit("subscription_changed", audit(&row)))
    })
    .await
}

/// Remove a subscription that was made through the API; its backlog is still sent
#[utoipa::path(delete, path = "/v1/subscriptions/{name}", params(("name" = String, Path)), responses((status = 200, body = Changed)))]
pub(super) async fn remove_subscription(
    token: Admin,
    Segment(name): Segment<String>,
    Write(_, call): Write<Nothing>,
) -> Result<Reply, Problem> {
    call.commit(async |db| {
        let (_, old) = (endpoints::revise(db).await?, find(db, &token, &name).await?);
        update(
            db,
            json!({"name": name, "enabled": false, "events": old.events, "removed_at": "now"}),
        )
        .await?;
        Ok(Reply::ok(Changed { changed: true })
            .audit("subscription_removed", json!({"name": name})))
    })
    .await
}

async fn update(db: &mut Connection, columns: serde_json::Value) -> Result<(), Problem> {
    let is_stored = subscriptions::put(db, &columns, false).await?;
    is_stored.then_some(()).ok_or_else(|| {
        Problem::conflict(
            "from_config",
            "it is from a configuration; change it there, and apply",
        )
    })
}

fn audit(
    Row {
        name,
        enabled,
        events,
        tenant_id,
        filter,
        destination,
        ..
    }: &Row,
) -> serde_json::Value {
    json!({"name": name, "enabled": enabled, "events": events, "tenant_id": tenant_id, "filter": filter, "destination": destination})
}

/// It runs inside every matching publish. PostgreSQL checks the rest.
fn check_filter(filter: Option<String>) -> Result<Option<String>, Problem> {
    match filter {
        Some(filter) if filter.len() > 1024 => {
            Err(Problem::invalid("filter: it is over 1024 bytes"))
        }
        filter => Ok(filter),
    }
}

fn check_map(map: &RawValue, kind: Kind) -> Result<&str, Problem> {
    if map.get().len() > 64 << 10 || matches!(kind, Kind::Flow) {
        return Err(Problem::invalid(
            "map: it is at most 64 KiB, and a flow takes none",
        ));
    }
    let mistakes =
        config::mistakes_in_shape(&serde_json::from_str(map.get()).map_err(Problem::of("map"))?);
    mistakes
        .first()
        .map_or(Ok(map.get()), |mistake| Err(Problem::of("map")(mistake)))
}
