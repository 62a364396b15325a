//! Dispatches and dead letters.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::auth::{Admin, Reader};
use super::input::{self, Params, Segment, page};
use super::write::{Reply, Write};
use super::{Answer, Problem, Shared};
use crate::operations::Paging;
use crate::operations::dispatches::{self, Action, Change, Changed, Extent, Filter, Status};
use crate::store::Id;
use crate::store::dispatches::{DeadLetters, FailedAttempt, Row};

// A selection is copied into its audit event, which is kept for ever. These two bound its size.
const MAX_IDS: usize = 1000;
const MAX_FILTER_BYTES: usize = 2000;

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
#[utoipa::path(
    get,
    path = "/v1/dispatches",
    params(Listing),
    responses((status = 200, body = Dispatches))
)]
pub(super) async fn list_dispatches(
    token: Reader,
    api: Shared,
    Params(query): Params<Listing>,
) -> Answer<Dispatches> {
    let paging = Paging {
        before: query.before_id,
        limit: input::limit(query.limit)?,
    };
    let filter = Filter {
        statuses: input::status_list(query.status.as_deref(), &Status::choices())?,
        pool: query.pool,
        destination: query.destination,
        tenant: query.tenant_id,
        event_ids: query.event_id.map(|id| vec![id]),
        cause: query.cause,
        ..Filter::default()
    };
    let page = api
        .read(async |db| dispatches::list(db, token.scope(), filter, paging).await)
        .await?;
    Ok(Json(page.into()))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct DispatchInFull {
    #[serde(flatten)]
    dispatch: Row,
    failed_attempts: Vec<FailedAttempt>,
}

/// Get a dispatch, with its failed attempts
#[utoipa::path(
    get,
    path = "/v1/dispatches/{id}",
    params(("id" = i64, Path)),
    responses((status = 200, body = DispatchInFull))
)]
pub(super) async fn get_dispatch(
    token: Reader,
    api: Shared,
    Segment(id): Segment<i64>,
) -> Answer<DispatchInFull> {
    let dispatch = api
        .read(async |db| dispatches::get(db, token.scope(), id).await)
        .await?;
    Ok(Json(DispatchInFull {
        dispatch: dispatch.row,
        failed_attempts: dispatch.failed_attempts,
    }))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Groups {
    groups: Vec<DeadLetters>,
}

/// List the 200 largest groups of dead and held dispatches, by destination and cause
#[utoipa::path(get, path = "/v1/dispatches/dead-letters", responses((status = 200, body = Groups)))]
pub(super) async fn list_dead_letters(token: Reader, api: Shared) -> Answer<Groups> {
    let groups = api
        .read(async |db| dispatches::dead_letters(db, token.scope()).await)
        .await?;
    Ok(Json(Groups { groups }))
}

/// Every field that is given must match, and one must be given. Of `ids`, all are changed or none.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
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

impl Selection {
    fn check_size(&self) -> Result<(), Problem> {
        if self.ids.as_ref().is_some_and(|ids| ids.len() > MAX_IDS) {
            return Err(Problem::invalid(
                "give up to 1000 ids, or a filter such as status",
            ));
        }
        let texts = [
            &self.status,
            &self.pool,
            &self.destination,
            &self.tenant_id,
            &self.cause,
        ];
        for text in texts.into_iter().flatten() {
            if text.len() > MAX_FILTER_BYTES {
                return Err(Problem::invalid("a filter is at most 2000 bytes"));
            }
        }
        Ok(())
    }

    fn filter(self) -> Result<Filter, Problem> {
        Ok(Filter {
            ids: self.ids.map(|ids| ids.iter().map(|id| id.0).collect()),
            event_ids: self.event_id.map(|id| vec![id.0]),
            statuses: input::status_list(self.status.as_deref(), &Status::choices())?,
            pool: self.pool,
            destination: self.destination,
            tenant: self.tenant_id,
            cause: self.cause,
        })
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Outcome {
    count: i64,
    /// There may be more than the 10,000 that one request changes.
    continue_after_id: Option<Id>,
}

impl From<Changed> for Outcome {
    fn from(changed: Changed) -> Self {
        Self {
            count: changed.count,
            continue_after_id: changed.continue_after,
        }
    }
}

/// Make dead, held or waiting dispatches due now
#[utoipa::path(
    post,
    path = "/v1/dispatches/retry",
    request_body = Selection,
    responses((status = 200, body = Outcome))
)]
pub(super) async fn retry_dispatches(
    token: Admin,
    write: Write<Selection>,
) -> Result<Reply, Problem> {
    change(&token, write, Action::Retry).await
}

/// Give up on dead, held or waiting dispatches
#[utoipa::path(
    post,
    path = "/v1/dispatches/cancel",
    request_body = Selection,
    responses((status = 200, body = Outcome))
)]
pub(super) async fn cancel_dispatches(
    token: Admin,
    write: Write<Selection>,
) -> Result<Reply, Problem> {
    change(&token, write, Action::Cancel).await
}

async fn change(
    token: &Admin,
    Write(mut selection, call): Write<Selection>,
    action: Action,
) -> Result<Reply, Problem> {
    selection.check_size()?;
    let after_id = selection.after_id.take().map_or(0, |id| id.0);
    let audited_selection = json!(selection);
    let extent = Extent::Batch { after_id };
    let change = Change::new(action, token.scope(), selection.filter()?, extent)?;
    let audit_action = match action {
        Action::Retry => "dispatches_retried",
        Action::Cancel => "dispatches_cancelled",
    };

    call.commit(async |db| {
        let outcome = Outcome::from(dispatches::apply(db, &change).await?);
        let reply = Reply::ok(&outcome);
        if outcome.count == 0 {
            return Ok(reply);
        }
        let details = json!({"selection": audited_selection, "count": outcome.count});
        Ok(reply.audit(audit_action, details))
    })
    .await
}
