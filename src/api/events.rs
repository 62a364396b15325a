//! Reading the ledger.

use axum::Json;
use serde::Deserialize;

use super::auth::Reader;
use super::input::{self, More, Params, Segment, page};
use super::{Answer, Api, Problem, Shared};
use crate::ledger::causation::{self, Tree};
use crate::store::events::{self, Filter, Page, Row};

page!(Events { events: Row });

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Cursor {
    pub(super) after_event_id: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    pub(super) limit: Option<i64>,
    /// A glob.
    event_types: Option<String>,
    tenant_id: Option<String>,
    aggregate_type: Option<String>,
    aggregate_id: Option<String>,
}

impl Cursor {
    pub(super) fn filter(self, token: &Reader) -> Result<Filter, Problem> {
        let Self {
            event_types,
            tenant_id,
            aggregate_type,
            aggregate_id,
            ..
        } = self;
        Ok(Filter {
            event_types,
            tenant: token.tenant_for(tenant_id)?,
            aggregate_type,
            aggregate_id,
            ..Filter::default()
        })
    }
}

async fn find(api: &Api, filter: Filter, page: Page, limit: Option<i64>) -> Answer<Events> {
    let limit = input::limit(limit)? as i32;
    let (events, has_more) = api
        .readers
        .run(async |db| events::find(db, &filter, page, limit).await)
        .await?;
    Ok(Json(Events {
        events,
        more: More { has_more },
    }))
}

/// Read events by cursor, oldest first, never passing one that may still commit
#[utoipa::path(get, path = "/v1/events", params(Cursor), responses((status = 200, body = Events)))]
pub(super) async fn read_events(
    token: Reader,
    api: Shared,
    Params(cursor): Params<Cursor>,
) -> Answer<Events> {
    let (page, limit) = (
        Page::After(cursor.after_event_id.unwrap_or(0)),
        cursor.limit,
    );
    find(&api, cursor.filter(&token)?, page, limit).await
}

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Search {
    before_event_id: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// A glob.
    event_types: Option<String>,
    tenant_id: Option<String>,
    correlation_id: Option<String>,
    /// A time with its offset, a day in UTC, or how long ago.
    since: Option<String>,
    until: Option<String>,
}

/// Search events, newest first
#[utoipa::path(get, path = "/v1/events/search", params(Search), responses((status = 200, body = Events)))]
pub(super) async fn search_events(
    token: Reader,
    api: Shared,
    Params(search): Params<Search>,
) -> Answer<Events> {
    let Search {
        before_event_id,
        limit,
        event_types,
        tenant_id,
        correlation_id,
        since,
        until,
    } = search;
    let (since, until) = (
        input::moment("since", since.as_deref())?,
        input::moment("until", until.as_deref())?,
    );
    let filter = Filter {
        event_types,
        tenant: token.tenant_for(tenant_id)?,
        correlation_id,
        since,
        until,
        ..Filter::default()
    };
    find(
        &api,
        filter,
        Page::Before(before_event_id.unwrap_or(i64::MAX)),
        limit,
    )
    .await
}

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Timeline {
    aggregate_type: String,
    aggregate_id: String,
    after_event_id: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
}

/// Read one aggregate's events, oldest first
#[utoipa::path(get, path = "/v1/events/timeline", params(Timeline), responses((status = 200, body = Events)))]
pub(super) async fn get_timeline(
    token: Reader,
    api: Shared,
    Params(of): Params<Timeline>,
) -> Answer<Events> {
    let (aggregate_type, aggregate_id) = (Some(of.aggregate_type), Some(of.aggregate_id));
    let filter = Filter {
        aggregate_type,
        aggregate_id,
        tenant: token.tenant.clone(),
        ..Filter::default()
    };
    find(
        &api,
        filter,
        Page::CommittedAfter(of.after_event_id.unwrap_or(0)),
        of.limit,
    )
    .await
}

/// Get an event
#[utoipa::path(get, path = "/v1/events/{id}", params(("id" = String, Path, description = "Its id or its uid")), responses((status = 200, body = Row)))]
pub(super) async fn get_event(
    token: Reader,
    api: Shared,
    Segment(id): Segment<String>,
) -> Answer<Row> {
    let event = api
        .readers
        .run(async |db| events::get(db, &id).await)
        .await?;
    event
        .filter(|event| token.sees(event.tenant_id.as_deref()))
        .map(Json)
        .ok_or_else(|| Problem::not_found("such event"))
}

/// Get an event's causes and effects, with their dispatches
#[utoipa::path(get, path = "/v1/events/{id}/tree", params(("id" = i64, Path)), responses((status = 200, body = Tree)))]
pub(super) async fn get_tree(
    token: Reader,
    api: Shared,
    Segment(id): Segment<i64>,
) -> Answer<Tree> {
    let tree = api
        .readers
        .run(async |db| causation::around(db, id, token.tenant.as_deref()).await)
        .await?;
    tree.map(Json)
        .ok_or_else(|| Problem::not_found("such event"))
}
