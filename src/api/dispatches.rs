//! Dispatches and dead letters.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, Reader};
use super::input::{self, Params, Segment, page};
use super::write::{Reply, Write};
use super::{Answer, Problem, Shared};
use crate::store::Id;
use crate::store::dispatches::{self, Acted, Action, DeadLetters, FailedAttempt, Filter, Row};

/// The most that one request retries or cancels.
pub(super) const STRETCH: i64 = 10_000;

page!(Dispatches { dispatches: Row });

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Listing {
    before_id: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// One, or several with commas.
    status: Option<String>,
    pool: Option<String>,
    destination: Option<String>,
    tenant_id: Option<String>,
    event_id: Option<i64>,
    /// As in the dead letters.
    cause: Option<String>,
}

/// List dispatches, newest first
#[utoipa::path(get, path = "/v1/dispatches", params(Listing), responses((status = 200, body = Dispatches)))]
pub(super) async fn list_dispatches(
    token: Reader,
    api: Shared,
    Params(listing): Params<Listing>,
) -> Answer<Dispatches> {
    let Listing {
        before_id,
        limit,
        status,
        pool,
        destination,
        tenant_id,
        event_id,
        cause,
    } = listing;
    let (limit, statuses) = (
        input::limit(limit)?,
        input::statuses(status.as_deref(), &dispatches::STATUSES)?,
    );
    let (tenant, event_ids) = (token.tenant_for(tenant_id)?, event_id.map(|id| vec![id]));
    let filter = Filter {
        statuses,
        pool,
        destination,
        tenant,
        event_ids,
        cause,
        ..Filter::default()
    };
    let mut dispatches = api
        .readers
        .run(async |db| dispatches::list(db, &filter, before_id, limit + 1).await)
        .await?;
    Ok(Json(Dispatches {
        more: input::cut(&mut dispatches, limit),
        dispatches,
    }))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct DispatchInFull {
    #[serde(flatten)]
    dispatch: Row,
    failed_attempts: Vec<FailedAttempt>,
}

/// Get a dispatch, with its failed attempts
#[utoipa::path(get, path = "/v1/dispatches/{id}", params(("id" = i64, Path)), responses((status = 200, body = DispatchInFull)))]
pub(super) async fn get_dispatch(
    token: Reader,
    api: Shared,
    Segment(id): Segment<i64>,
) -> Answer<DispatchInFull> {
    let filter = Filter {
        ids: Some(vec![id]),
        tenant: token.tenant.clone(),
        ..Filter::default()
    };
    let read = api.readers.run(async |db| {
        let Some(dispatch) = dispatches::list(db, &filter, None, 1).await?.pop() else {
            return Ok(None);
        };
        Ok(Some(DispatchInFull {
            failed_attempts: dispatches::failed_attempts(db, dispatch.id).await?,
            dispatch,
        }))
    });
    read.await?
        .map(Json)
        .ok_or_else(|| Problem::not_found("such dispatch"))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Groups {
    groups: Vec<DeadLetters>,
}

/// List the 200 largest groups of dead and held dispatches, by destination and cause
#[utoipa::path(get, path = "/v1/dispatches/dead-letters", responses((status = 200, body = Groups)))]
pub(super) async fn list_dead_letters(token: Reader, api: Shared) -> Answer<Groups> {
    Ok(Json(Groups {
        groups: api
            .readers
            .run(async |db| dispatches::dead_letters(db, token.tenant.as_deref()).await)
            .await?,
    }))
}

/// Every field that is given must match, and one must be given. Of `ids`, all are changed or none.
#[derive(Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Selection {
    #[schema(max_items = 1000)]
    ids: Option<Vec<Id>>,
    /// queued, dead or held, or several with commas.
    status: Option<String>,
    pool: Option<String>,
    destination: Option<String>,
    tenant_id: Option<String>,
    event_id: Option<Id>,
    cause: Option<String>,
    /// The `continue_after_id` of the answer before.
    after_id: Option<Id>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Outcome {
    count: i64,
    /// There may be more than the 10,000 that one request changes.
    continue_after_id: Option<Id>,
}

impl Outcome {
    pub(super) fn of(acted: Acted) -> Result<Self, Problem> {
        match acted {
            Acted::On(count, last) => Ok(Self {
                count,
                continue_after_id: last.filter(|_| count == STRETCH),
            }),
            Acted::Refused(ids) => {
                let detail = format!(
                    "nothing was changed: there is no dispatch {} that matches, is queued, dead or held, and is not its run's to change",
                    ids[0]
                );
                Err(Problem::conflict("not_changeable", detail))
            }
        }
    }
}

/// Make dead, held or waiting dispatches due now
#[utoipa::path(post, path = "/v1/dispatches/retry", request_body = Selection, responses((status = 200, body = Outcome)))]
pub(super) async fn retry_dispatches(
    token: Admin,
    write: Write<Selection>,
) -> Result<Reply, Problem> {
    act(&token, write, Action::Retry, "dispatches_retried").await
}

/// Give up on dead, held or waiting dispatches
#[utoipa::path(post, path = "/v1/dispatches/cancel", request_body = Selection, responses((status = 200, body = Outcome)))]
pub(super) async fn cancel_dispatches(
    token: Admin,
    write: Write<Selection>,
) -> Result<Reply, Problem> {
    act(&token, write, Action::Cancel, "dispatches_cancelled").await
}

async fn act(
    token: &Admin,
    Write(mut selection, call): Write<Selection>,
    action: Action,
    audit: &'static str,
) -> Result<Reply, Problem> {
    let after = selection.after_id.take().map_or(0, |id| id.0);
    if selection == Selection::default()
        || selection.ids.as_ref().is_some_and(|ids| ids.len() > 1000)
    {
        return Err(Problem::invalid(
            "give up to 1000 ids, or a filter such as status",
        ));
    }
    // They are kept for ever, in the audit event.
    let texts = [
        &selection.status,
        &selection.pool,
        &selection.destination,
        &selection.tenant_id,
        &selection.cause,
    ];
    if texts.into_iter().flatten().any(|text| text.len() > 2000) {
        return Err(Problem::invalid("a filter is at most 2000 bytes"));
    }
    let (
        asked,
        Selection {
            ids,
            status,
            pool,
            destination,
            tenant_id,
            event_id,
            cause,
            ..
        },
    ) = (json!(selection), selection);
    let filter = Filter {
        ids: ids.map(|ids| ids.iter().map(|id| id.0).collect()),
        event_ids: event_id.map(|id| vec![id.0]),
        statuses: input::statuses(status.as_deref(), &["queued", "dead", "held"])?,
        tenant: token.tenant_for(tenant_id)?,
        stretch: Some((after, STRETCH)),
        pool,
        destination,
        cause,
        replayed_to: None,
        is_to_own_endpoints: token.tenant.is_some(),
    };
    call.commit(async |db| {
        let outcome = Outcome::of(dispatches::act(db, action, &filter).await?)?;
        let reply = Reply::ok(&outcome);
        Ok(if outcome.count > 0 {
            reply.audit(audit, json!({"selection": asked, "count": outcome.count}))
        } else {
            reply
        })
    })
    .await
}
