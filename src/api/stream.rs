//! The live stream of events. It reads a page only when the client has taken the last, and holds no connection between.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};

use super::auth::Reader;
use super::events::Cursor;
use super::input::{self, Params};
use super::{Problem, Shared};
use crate::store::events::{self, Page};

const PAUSE: Duration = Duration::from_millis(200);

/// Follow events, as server-sent events
///
/// It starts after `Last-Event-ID`, or else after `after_event_id`, or else now. `limit` is the size of its pages.
#[utoipa::path(
    get,
    path = "/v1/events/stream",
    params(Cursor, ("Last-Event-ID" = Option<i64>, Header)),
    responses((status = 200, content_type = "text/event-stream", body = String))
)]
pub(super) async fn stream_events(
    token: Reader,
    api: Shared,
    headers: HeaderMap,
    Params(cursor): Params<Cursor>,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, Problem> {
    let resumed = input::text(&headers, "last-event-id")
        .map(str::parse)
        .transpose()
        .map_err(Problem::of("Last-Event-ID"))?;
    let (asked, limit, filter) = (
        resumed.or(cursor.after_event_id),
        input::limit(cursor.limit)? as i32,
        cursor.filter(&token)?,
    );
    let too_many = |_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too_many_streams",
            "a worker serves 64 streams at most, and 8 to a tenant",
        )
    };
    let permit = Arc::clone(&api.allowances[&token.tenant].streams)
        .try_acquire_owned()
        .map_err(too_many)?;
    let start = api.readers.run(async |db| {
        // A filter that the database refuses is told of now, while there can still be a status.
        events::find(db, &filter, Page::Before(2), 1).await?;
        Ok(events::settled(db).await?)
    });
    let start = asked.unwrap_or(start.await?);

    let pages = stream::unfold(
        (start, true, api.0, filter, permit),
        move |(after, has_more, api, filter, permit)| async move {
            if !has_more {
                tokio::time::sleep(PAUSE).await;
            }
            // After a failure it asks again from the same place.
            let page = api.readers.run(async |db| {
                let settled = events::settled(db).await?;
                Ok((
                    settled,
                    events::find(db, &filter, Page::Between(after, settled), limit).await?,
                ))
            });
            let (settled, (rows, has_more)) = page.await.unwrap_or_default();
            // What did not match is not searched again.
            let after = rows
                .last()
                .map_or(after, |row| row.event_id.0)
                .max(if has_more { 0 } else { settled });
            let event = |row: events::Row| {
                Event::default()
                    .id(row.event_id.to_string())
                    .data(serde_json::to_string(&row).unwrap_or_default())
            };
            Some((
                stream::iter(rows).map(event),
                (after, has_more, api, filter, permit),
            ))
        },
    );
    // An id with no data is no event to a client, and yet tells it where to resume.
    let opening = stream::iter(
        asked
            .is_none()
            .then(|| Event::default().id(start.to_string())),
    );
    Ok(Sse::new(opening.chain(pages.flatten()).map(Ok)).keep_alive(KeepAlive::default()))
}
