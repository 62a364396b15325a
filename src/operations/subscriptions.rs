//! Subscriptions that are made at run time.
//!
//! `config::subscriptions` has the rules of every subscription. Whoever makes one at run time may
//! be a customer, so this file restricts them further:
//!
//! - Only the keys of `NewSubscription` can be set.
//! - The globs, the filter and the map are limited in size (`restrict_sizes`).
//! - A tenant may subscribe only its own endpoints, with no filter or map
//!   (`restrict_tenant_keys`), and has a quota.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::endpoints::{QUOTA, check_tenant, restrict_count};
use super::{Error, Page, Result, Scope};
use crate::config::{Subscription, request};
use crate::policy::names::Destination;
use crate::store::subscriptions::{self, Row, Selection};
use crate::store::{Connection, endpoints};

const MAX_GLOBS: usize = 100;
/// A filter runs inside every publish that matches its globs.
const MAX_FILTER_BYTES: usize = 1024;
const MAX_MAP_KIB: usize = 64;
/// The cost of checking one byte of a map, whose templates are each compiled more than once.
const CHECK_MAP_BYTE: usize = 200;

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(untagged, expecting = "expected a glob, or a list of them")]
enum Globs {
    One(String),
    Several(Vec<String>),
}

// A field here has the name of its key in the file, and goes to that key's rules as it is.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(
    description = "The keys are those of the configuration. It has one destination; \
    a tenant's token may give only `webhook`, and no `map` or `filter`."
)]
pub(crate) struct NewSubscription {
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

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SubscriptionChange {
    enabled: Option<bool>,
    events: Option<Globs>,
    /// null removes it.
    #[serde(default)]
    #[schema(value_type = Option<String>)]
    filter: FilterChange,
}

/// A `SubscriptionChange` that has passed every check that needs no database.
pub(crate) struct CheckedChange {
    enabled: Option<bool>,
    events: Option<Vec<String>>,
    filter: FilterChange,
}

#[derive(Default, PartialEq, Eq)]
enum FilterChange {
    /// The key is left out.
    #[default]
    Keep,
    /// The key is null.
    Remove,
    Set(String),
}

impl<'de> Deserialize<'de> for FilterChange {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let filter = Option::deserialize(deserializer)?;
        Ok(filter.map_or(Self::Remove, Self::Set))
    }
}

impl NewSubscription {
    /// The cost of [`Self::check`], as `outboxd_cpu` counts it.
    pub(crate) fn check_cost(&self) -> usize {
        let map_bytes = self.map.as_ref().map_or(0, |map| map.get().len());
        map_bytes * CHECK_MAP_BYTE
    }

    /// Makes every check that needs no database.
    pub(crate) fn check(mut self, scope: Scope<'_>) -> Result<Subscription> {
        if scope.tenant().is_some() {
            self.restrict_tenant_keys()?;
        }
        self.restrict_sizes()?;
        // The file calls this key `tenant`, so it is checked apart, under the API's name for it.
        let tenant_id = self.tenant_id.take();
        // Only the map is still unparsed, so only the map can fail here.
        let definition = serde_json::to_value(&self).map_err(Error::in_field("map"))?;
        let mut subscription = request::subscription(&definition).map_err(Error::invalid)?;
        subscription.tenant = check_tenant(scope, tenant_id)?;
        // The map is stored as it was sent. Parsing has sorted its keys and rounded its numbers.
        subscription.map = self.map.map(|map| map.get().to_owned());
        Ok(subscription)
    }

    /// Every destination but an endpoint is the operator's. A costly filter would slow the
    /// application's own transactions, and a costly map the workers that all tenants share.
    fn restrict_tenant_keys(&self) -> Result<()> {
        let others = [&self.connector, &self.flow, &self.task];
        let has_other_destination = others.into_iter().any(Option::is_some);
        if has_other_destination || self.map.is_some() || self.filter.is_some() {
            return Err(Error::forbidden(
                "a tenant's token subscribes only its own endpoints, and with no map or filter",
            ));
        }
        Ok(())
    }

    fn restrict_sizes(&self) -> Result<()> {
        restrict_globs(&self.events)?;
        if let Some(filter) = &self.filter {
            restrict_filter(filter)?;
        }
        if let Some(map) = &self.map
            && map.get().len() > MAX_MAP_KIB << 10
        {
            return Err(Error::invalid(format!("map: it is over {MAX_MAP_KIB} KiB")));
        }
        Ok(())
    }
}

impl SubscriptionChange {
    pub(crate) fn check(self, scope: Scope<'_>) -> Result<CheckedChange> {
        if scope.tenant().is_some() && self.filter != FilterChange::Keep {
            return Err(Error::forbidden("a tenant's token cannot change a filter"));
        }
        let events = self.events.as_ref().map(check_events).transpose()?;
        if let FilterChange::Set(filter) = &self.filter {
            restrict_filter(filter)?;
        }
        Ok(CheckedChange {
            enabled: self.enabled,
            events,
            filter: self.filter,
        })
    }
}

fn check_events(globs: &Globs) -> Result<Vec<String>> {
    restrict_globs(globs)?;
    request::events(json!(globs)).map_err(Error::invalid)
}

fn restrict_globs(globs: &Globs) -> Result<()> {
    if let Globs::Several(globs) = globs
        && globs.len() > MAX_GLOBS
    {
        let detail = format!("events: expected 1 to {MAX_GLOBS} globs");
        return Err(Error::invalid(detail));
    }
    Ok(())
}

fn restrict_filter(filter: &str) -> Result<()> {
    if filter.len() > MAX_FILTER_BYTES {
        let detail = format!("filter: it is over {MAX_FILTER_BYTES} bytes");
        return Err(Error::invalid(detail));
    }
    Ok(())
}

/// Lists by name the subscriptions that the caller can see, or only those `of_tenant`.
pub(crate) async fn list(
    db: &mut Connection,
    scope: Scope<'_>,
    of_tenant: Option<String>,
    after: &str,
    limit: i64,
) -> Result<Page<Row>> {
    let of_tenant = scope.tenant_filter(of_tenant)?;
    let selection = match (scope, &of_tenant) {
        (Scope::Fleet, Some(tenant)) => Selection::OfTenant(tenant),
        _ => visible_to(scope.tenant()),
    };
    let rows = subscriptions::page(db, selection, after, limit + 1).await?;
    Ok(Page::first(rows, limit))
}

/// `tenant` is the tenant that the caller is confined to, if any.
pub(crate) async fn find(db: &mut Connection, tenant: Option<&str>, name: &str) -> Result<Row> {
    let row = subscriptions::find(db, visible_to(tenant), name).await?;
    row.ok_or_else(|| Error::not_found("subscription", name))
}

/// A tenant sees only the subscriptions that send to its own endpoints.
fn visible_to(tenant: Option<&str>) -> Selection<'_> {
    tenant.map_or(Selection::All, Selection::OwnedBy)
}

/// Stores a subscription that has passed `NewSubscription::check`.
pub(crate) async fn create(
    db: &mut Connection,
    scope: Scope<'_>,
    mut subscription: Subscription,
) -> Result<Row> {
    endpoints::revise(db).await?;
    if let Some(owner) = destination_owner(db, scope, &subscription.destination).await? {
        // A tenant's endpoint gets only that tenant's events.
        if subscription.tenant.is_some_and(|asked| asked != owner) {
            return Err(unknown(&subscription.destination));
        }
        subscription.tenant = Some(owner);
    }
    if scope.tenant().is_some() {
        let existing = subscriptions::page(db, visible_to(scope.tenant()), "", QUOTA).await?;
        restrict_count(existing.len())?;
    }
    if !subscriptions::add(db, &subscription).await? {
        let detail = "a subscription has that name; names are shared by all tenants";
        return Err(Error::conflict("name_taken", detail));
    }
    find(db, scope.tenant(), &subscription.name).await
}

/// The tenant whose endpoint the destination is, if it is any tenant's. Fails unless the
/// destination exists and the caller can see it.
async fn destination_owner(
    db: &mut Connection,
    scope: Scope<'_>,
    destination: &Destination,
) -> Result<Option<String>> {
    if let Some(name) = destination.as_ref().strip_prefix("webhook:")
        && let Some(endpoint) = endpoints::find(db, name, scope.tenant()).await?
    {
        return Ok(endpoint.tenant_id);
    }
    if scope.tenant().is_some() {
        return Err(unknown(destination));
    }
    // A task needs no definition: its dispatches wait for a worker that has its handler.
    let is_task = destination.as_ref().starts_with("task:");
    if is_task || subscriptions::is_applied(db, destination).await? {
        return Ok(None);
    }
    Err(unknown(destination))
}

pub(crate) async fn change(
    db: &mut Connection,
    scope: Scope<'_>,
    name: &str,
    change: CheckedChange,
) -> Result<Row> {
    endpoints::revise(db).await?;
    let mut row = find(db, scope.tenant(), name).await?;
    row.enabled = change.enabled.unwrap_or(row.enabled);
    row.events = change.events.unwrap_or(row.events);
    match change.filter {
        FilterChange::Keep => {}
        FilterChange::Remove => row.filter = None,
        FilterChange::Set(filter) => row.filter = Some(filter),
    }
    if !subscriptions::update(db, &row).await? {
        return Err(from_config());
    }
    // It is read again, because PostgreSQL prints a filter in a form of its own.
    find(db, scope.tenant(), name).await
}

/// Removes the subscription. Its backlog is still sent.
pub(crate) async fn remove(db: &mut Connection, scope: Scope<'_>, name: &str) -> Result<()> {
    endpoints::revise(db).await?;
    let row = find(db, scope.tenant(), name).await?;
    if !subscriptions::remove(db, &row).await? {
        return Err(from_config());
    }
    Ok(())
}

/// The two cases read alike, so that the refusal says nothing about other tenants.
fn unknown(destination: &Destination) -> Error {
    Error::invalid(format!(
        "there is no {destination}, or it is another tenant's"
    ))
}

fn from_config() -> Error {
    let detail = "it is from a configuration; change it there, and apply";
    Error::conflict("from_config", detail)
}
