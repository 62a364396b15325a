//! Reading the ledger.

use axum::Json;
use serde::Deserialize;

use super::auth::Reader;
use super::input::{self, Params, Segment, page};
use super::{Answer, Api, Shared};
use crate::ledger::causation::Tree;
use crate::operations::events::{self, Filter, Range};
use crate::store::events::Row;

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
    pub(super) fn filter(self) -> Filter {
        Filter {
            event_types: self.event_types,
            tenant: self.tenant_id,
            aggregate_type: self.aggregate_type,
            aggregate_id: self.aggregate_id,
            ..Filter::default()
        }
    }
}

async fn find(
    api: &Api,
    token: &Reader,
    filter: Filter,
    range: Range,
    limit: Option<i64>,
) -> Answer<Events> {
    let limit = input::limit(limit)? as i32;
    let page = api
        .read(async |db| events::find(db, token.scope(), filter, range, limit).await)
        .await?;
    Ok(Json(page.into()))
}

/// Read events by cursor, oldest first, never passing one that may still commit
#[utoipa::path(get, path = "/v1/events", params(Cursor), responses((status = 200, body = Events)))]
pub(super) async fn read_events(
    token: Reader,
    api: Shared,
    Params(query): Params<Cursor>,
) -> Answer<Events> {
    let range = Range::After(query.after_event_id.unwrap_or(0));
    let limit = query.limit;
    find(&api, &token, query.filter(), range, limit).await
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
#[utoipa::path(
    get,
    path = "/v1/events/search",
    params(Search),
    responses((status = 200, body = Events))
)]
pub(super) async fn search_events(
    token: Reader,
    api: Shared,
    Params(query): Params<Search>,
) -> Answer<Events> {
    let filter = Filter {
        event_types: query.event_types,
        tenant: query.tenant_id,
        correlation_id: query.correlation_id,
        since: input::moment("since", query.since.as_deref())?,
        until: input::moment("until", query.until.as_deref())?,
        ..Filter::default()
    };
    let range = Range::Before(query.before_event_id.unwrap_or(i64::MAX));
    find(&api, &token, filter, range, query.limit).await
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
#[utoipa::path(
    get,
    path = "/v1/events/timeline",
    params(Timeline),
    responses((status = 200, body = Events))
)]
pub(super) async fn get_timeline(
    token: Reader,
    api: Shared,
    Params(query): Params<Timeline>,
) -> Answer<Events> {
    let filter = Filter {
        aggregate_type: Some(query.aggregate_type),
        aggregate_id: Some(query.aggregate_id),
        ..Filter::default()
    };
    let range = Range::CommittedAfter(query.after_event_id.unwrap_or(0));
    find(&api, &token, filter, range, query.limit).await
}

/// Get an event
#[utoipa::path(
    get,
    path = "/v1/events/{id}",
    params(("id" = String, Path, description = "Its id or its uid")),
    responses((status = 200, body = Row))
)]
pub(super) async fn get_event(
    token: Reader,
    api: Shared,
    Segment(id): Segment<String>,
) -> Answer<Row> {
    let event = api
        .read(async |db| events::get(db, token.scope(), &id).await)
        .await?;
    Ok(Json(event))
}

// A uid works here too. The document says integer, as clients that were generated from it expect.
/// Get an event's causes and effects, with their dispatches
#[utoipa::path(
    get,
    path = "/v1/events/{id}/tree",
    params(("id" = i64, Path)),
    responses((status = 200, body = Tree))
)]
pub(super) async fn get_tree(
    token: Reader,
    api: Shared,
    Segment(id): Segment<String>,
) -> Answer<Tree> {
    let (tree, _event_id) = api
        .read(async |db| events::tree(db, token.scope(), &id).await)
        .await?;
    Ok(Json(tree))
}
