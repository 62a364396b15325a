//! Endpoints that are made at run time.
//!
//! `config::endpoints` has the rules of every endpoint. Whoever makes one at run time may be a
//! customer, so this file restricts them further:
//!
//! - Only the keys of `NewEndpoint` can be set, and the secret is generated.
//! - The URL is limited in length, and may not lead to a private address (`restrict_url`).
//! - A tenant has a quota (`restrict_count`).

use std::collections::BTreeSet;
use std::time::Duration;

use outboxd_http::Reach;
use serde::{Deserialize, Serialize};

use super::{Error, Page, Result, Scope, dispatches};
use crate::config::{RuntimeEndpoint, values};
use crate::policy::names::{Destination, Kind};
use crate::policy::sealing::Keys;
use crate::store::Connection;
use crate::store::endpoints::{self, NewRow, Row};

/// The most endpoints, and the most subscriptions, that a tenant's token may make.
pub(super) const QUOTA: i64 = 50;
const MAX_URL_BYTES: usize = 4096;
const DEFAULT_OVERLAP: Duration = values::DAY;
const MAX_OVERLAP: Duration = values::DAY.saturating_mul(30);

/// What these operations need from the configuration of the worker that runs them.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) keys: Option<&'a Keys>,
    pub(crate) reach: &'a Reach,
    /// The worker's own endpoints, as `webhook:NAME`, whether or not they have been applied.
    pub(crate) configured: &'a BTreeSet<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewEndpoint {
    #[schema(pattern = "^[A-Za-z0-9_.-]{1,128}$")]
    name: String,
    /// It may hold a user name and password.
    url: String,
    /// Then it gets only that tenant's events. By default, the token's.
    #[serde(alias = "tenant")]
    tenant_id: Option<String>,
}

/// A `NewEndpoint` that has passed every check that needs no database.
pub(crate) struct CheckedEndpoint {
    row: NewRow,
    secret: String,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct EndpointChange {
    url: String,
}

/// An `EndpointChange` that has passed every check that needs no database.
pub(crate) struct CheckedChange {
    url: String,
    origin: String,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rotation {
    /// How long the secrets before go on signing too, at most; 24h by default, and up to 30d.
    overlap: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct EndpointWithSecret {
    #[serde(flatten)]
    pub(crate) endpoint: Row,
    /// It is shown only this once.
    secret: String,
}

impl NewEndpoint {
    pub(crate) fn check(self, context: Context<'_>, scope: Scope<'_>) -> Result<CheckedEndpoint> {
        let name = values::name(&self.name).map_err(Error::in_field("name"))?;
        let definition = RuntimeEndpoint::new(self.url);
        let origin = restrict_url(&definition, context.reach)?;
        let tenant_id = check_tenant(scope, self.tenant_id)?;
        let sealed = seal(context, &definition, &name, tenant_id.as_deref())?;
        let row = NewRow {
            name,
            tenant_id,
            origin,
            sealed,
        };
        let secret = definition.secret;
        Ok(CheckedEndpoint { row, secret })
    }
}

impl EndpointChange {
    pub(crate) fn check(self, context: Context<'_>) -> Result<CheckedChange> {
        // The URL must be one that a new endpoint could have.
        let candidate = RuntimeEndpoint::new(self.url);
        let origin = restrict_url(&candidate, context.reach)?;
        let url = candidate.url;
        Ok(CheckedChange { url, origin })
    }
}

impl Rotation {
    pub(crate) fn overlap(&self) -> Result<Duration> {
        let Some(text) = &self.overlap else {
            return Ok(DEFAULT_OVERLAP);
        };
        values::duration(text, Duration::ZERO..=MAX_OVERLAP).map_err(Error::in_field("overlap"))
    }
}

/// Lists by name the endpoints that the caller can see, or only those `of_tenant`.
pub(crate) async fn list(
    db: &mut Connection,
    scope: Scope<'_>,
    of_tenant: Option<String>,
    after: &str,
    limit: i64,
) -> Result<Page<Row>> {
    let tenant = scope.tenant_filter(of_tenant)?;
    let rows = endpoints::list(db, None, tenant.as_deref(), after, limit + 1).await?;
    Ok(Page::first(rows, limit))
}

pub(crate) async fn find(db: &mut Connection, scope: Scope<'_>, name: &str) -> Result<Row> {
    let row = endpoints::find(db, name, scope.tenant()).await?;
    row.ok_or_else(|| Error::not_found("endpoint", name))
}

pub(crate) async fn create(
    db: &mut Connection,
    context: Context<'_>,
    scope: Scope<'_>,
    new: CheckedEndpoint,
) -> Result<EndpointWithSecret> {
    let revision = endpoints::revise(db).await?;
    if let Scope::Tenant(tenant) = scope {
        let existing = endpoints::list(db, None, Some(tenant), "", QUOTA).await?;
        restrict_count(existing.len())?;
    }
    let destination = Destination::new(Kind::Webhook, &new.row.name);
    if context.configured.contains(destination.as_ref()) {
        return Err(name_taken());
    }
    let added = endpoints::add(db, &new.row, revision).await?;
    Ok(EndpointWithSecret {
        endpoint: added.ok_or_else(name_taken)?,
        secret: new.secret,
    })
}

/// Changes the URL. The endpoint's backlog goes to the new URL too.
pub(crate) async fn change(
    db: &mut Connection,
    context: Context<'_>,
    scope: Scope<'_>,
    name: &str,
    change: CheckedChange,
) -> Result<Row> {
    let mut row = begin_change(db, scope, name).await?;
    let mut definition = open(context, &row)?;
    definition.url = change.url;
    row.origin = change.origin;
    save(db, context, row, &definition).await
}

/// Gives the endpoint a new secret. Earlier secrets sign too, for at most `overlap`.
pub(crate) async fn rotate_secret(
    db: &mut Connection,
    context: Context<'_>,
    scope: Scope<'_>,
    name: &str,
    overlap: Duration,
) -> Result<EndpointWithSecret> {
    let row = begin_change(db, scope, name).await?;
    let mut definition = open(context, &row)?;
    definition.rotate(row.now, overlap);
    Ok(EndpointWithSecret {
        endpoint: save(db, context, row, &definition).await?,
        secret: definition.secret,
    })
}

/// Removes the endpoint and its subscriptions, and cancels one batch of its backlog. Workers mark
/// the rest of the backlog dead, with the removal as the reason.
pub(crate) async fn remove(db: &mut Connection, scope: Scope<'_>, name: &str) -> Result<()> {
    let mut row = begin_change(db, scope, name).await?;
    let destination = Destination::new(Kind::Webhook, name);
    dispatches::cancel_backlog(db, destination.to_string(), row.tenant_id.clone()).await?;
    row.sealed = None;
    Ok(endpoints::update(db, &row).await?)
}

/// Locks the definitions, and returns the endpoint's row with the revision that it will have.
async fn begin_change(db: &mut Connection, scope: Scope<'_>, name: &str) -> Result<Row> {
    let revision = endpoints::revise(db).await?;
    let row = find(db, scope, name).await?;
    Ok(Row { revision, ..row })
}

async fn save(
    db: &mut Connection,
    context: Context<'_>,
    mut row: Row,
    definition: &RuntimeEndpoint,
) -> Result<Row> {
    let sealed = seal(context, definition, &row.name, row.tenant_id.as_deref())?;
    row.sealed = Some(sealed);
    endpoints::update(db, &row).await?;
    Ok(row)
}

fn open(context: Context<'_>, row: &Row) -> Result<RuntimeEndpoint> {
    let keys = context.keys.ok_or_else(key_missing)?;
    row.open(keys).ok_or_else(key_missing)
}

fn seal(
    context: Context<'_>,
    definition: &RuntimeEndpoint,
    name: &str,
    owner: Option<&str>,
) -> Result<Vec<u8>> {
    let keys = context.keys.ok_or_else(key_missing)?;
    endpoints::seal(definition, keys, name, owner).ok_or_else(key_missing)
}

/// Checks a definition by the common rules and by those for a URL from outside, and returns the
/// URL's origin. A refusal never quotes the URL, which may hold a secret.
///
/// Only an IP address can be judged here. A host name is judged each time that it is dialled.
fn restrict_url(definition: &RuntimeEndpoint, reach: &Reach) -> Result<String> {
    if definition.url.len() > MAX_URL_BYTES {
        let detail = format!("url: it is over {MAX_URL_BYTES} bytes");
        return Err(Error::invalid(detail));
    }
    let settings = definition.settings().map_err(Error::invalid)?;
    let origin = settings.endpoint.origin();
    let url = origin.parse().map_err(Error::in_field("url"))?;
    reach.check(&url).map_err(Error::in_field("url"))?;
    Ok(origin)
}

/// Refuses one more endpoint, or one more subscription, to a tenant that has `existing` of them.
pub(super) fn restrict_count(existing: usize) -> Result<()> {
    if existing as i64 >= QUOTA {
        let detail = format!("a tenant has at most {QUOTA} of these");
        return Err(Error::conflict("quota_reached", detail));
    }
    Ok(())
}

/// The tenant that is to own a new endpoint or subscription: the caller's own, or else the one that
/// was asked for.
pub(super) fn check_tenant(scope: Scope<'_>, asked: Option<String>) -> Result<Option<String>> {
    let Some(tenant) = scope.tenant_filter(asked)? else {
        return Ok(None);
    };
    let tenant = values::label(&tenant).map_err(Error::in_field("tenant_id"))?;
    Ok(Some(tenant))
}

fn name_taken() -> Error {
    let detail = "an endpoint has that name; names are shared by all tenants";
    Error::conflict("name_taken", detail)
}

/// The refusal of whatever must be sealed or opened, if this worker has no key that can do so.
pub(crate) fn key_missing() -> Error {
    let detail = format!(
        "this needs {}, which the server lacks, or which is not the key that was used before",
        Keys::VARIABLE
    );
    Error::conflict("secret_key_missing", detail)
}
