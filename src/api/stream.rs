//! The live stream of events. It reads a page only once the client has taken the one before, and
//! holds no database connection in between.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use super::auth::Reader;
use super::events::Cursor;
use super::input::{self, Params};
use super::responses::Room;
use super::{Api, Problem, Shared};
use crate::config::Token;
use crate::operations::events::Follower;
use crate::store::events::Row;

/// The wait between reads, once the stream has caught up.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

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
    Params(query): Params<Cursor>,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, Problem> {
    let asked_cursor = last_event_id(&headers)?.or(query.after_event_id);
    let page_size = input::limit(query.limit)? as i32;
    let follower = Follower::new(token.scope(), query.filter(), page_size)?;
    let streams = Arc::clone(&api.allowance(&token).streams);
    let Ok(slot) = streams.try_acquire_owned() else {
        return Err(Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too_many_streams",
            "a worker serves 64 streams at most, and 8 to a tenant",
        ));
    };
    // This is also the last chance to answer a bad filter with a status of its own.
    let latest = api.read(async |db| follower.start(db).await).await?;

    // A message with an id and no data is no event to a client, but tells it where to resume.
    let opening = match asked_cursor {
        Some(_) => None,
        None => Some(Event::default().id(latest.to_string())),
    };
    let state = OpenStream {
        api: api.0,
        follower,
        cursor: asked_cursor.unwrap_or(latest),
        has_more: true,
        token: Token::clone(&token),
        room: Room::default(),
        _slot: slot,
    };
    let pages = stream::unfold(state, |mut state| async move {
        let rows = state.next_page().await;
        Some((stream::iter(rows), state))
    });
    let messages = stream::iter(opening).chain(pages.flatten().map(message));
    Ok(Sse::new(messages.map(Ok)).keep_alive(KeepAlive::default()))
}

fn last_event_id(headers: &HeaderMap) -> Result<Option<i64>, Problem> {
    let Some(text) = input::text(headers, "last-event-id") else {
        return Ok(None);
    };
    let event_id = text.parse().map_err(Problem::of("Last-Event-ID"))?;
    Ok(Some(event_id))
}

/// What a stream keeps between pages. It is dropped when the client goes.
struct OpenStream {
    api: Arc<Api>,
    follower: Follower,
    cursor: i64,
    has_more: bool,
    token: Token,
    /// For the page that the client is reading.
    room: Room,
    _slot: OwnedSemaphorePermit,
}

impl OpenStream {
    async fn next_page(&mut self) -> Vec<Row> {
        self.room = Room::default();
        if !self.has_more {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let budget = &self.api.allowance(&self.token).responses;
        let mut waited_for = None;
        loop {
            let read = self
                .api
                .try_read(async |db| self.follower.read(db, self.cursor).await);
            let Ok(followed) = read.await else {
                // The next read asks again from the same place, after the interval.
                self.has_more = false;
                return Vec::new();
            };
            let bytes = followed.page.rows.iter().map(bytes_of).sum();
            if let Some(room) = budget.take(bytes, waited_for) {
                self.room = room;
                self.cursor = followed.cursor;
                self.has_more = followed.page.has_more;
                return followed.page.rows;
            }
            drop(followed);
            waited_for = Some(budget.wait_for(bytes).await);
        }
    }
}

fn bytes_of(row: &Row) -> usize {
    row.payload.get().len() + row.metadata.get().len() + row.actor_metadata.get().len()
}

fn message(row: Row) -> Event {
    let json = serde_json::to_string(&row).unwrap_or_default();
    Event::default().id(row.event_id.to_string()).data(json)
}
