//! A limit on the memory for large responses that their clients have not read yet.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::Method;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Problem, Shared};
use crate::config::Token;

/// A response of up to this size counts against no limit. It fits the socket's buffer.
const SMALL_BYTES: usize = 64 << 10;
/// The longest that a response waits for room. A client that does not read is cut off sooner.
const LONGEST_WAIT: Duration = Duration::from_secs(25);

/// The room for the responses of one tenant's tokens.
pub(super) struct Budget {
    /// A permit for each KiB.
    permits: Arc<Semaphore>,
    kibibytes: usize,
}

/// Room that is taken until this is dropped.
#[derive(Default)]
pub(super) struct Room(Option<OwnedSemaphorePermit>);

impl Budget {
    pub(super) fn of_mebibytes(mebibytes: usize) -> Self {
        let kibibytes = mebibytes << 10;
        Self {
            permits: Arc::new(Semaphore::new(kibibytes)),
            kibibytes,
        }
    }

    /// Room for this many bytes, if there is any at once. Room that was waited for serves even if the
    /// response has grown a little since.
    pub(super) fn take(&self, bytes: usize, waited_for: Option<Room>) -> Option<Room> {
        if bytes <= SMALL_BYTES {
            return Some(Room::default());
        }
        let at_once = || {
            Arc::clone(&self.permits)
                .try_acquire_many_owned(self.permits_for(bytes))
                .ok()
        };
        waited_for.or_else(|| Some(Room(Some(at_once()?))))
    }

    pub(super) async fn wait_for(&self, bytes: usize) -> Room {
        let permits = Arc::clone(&self.permits).acquire_many_owned(self.permits_for(bytes));
        Room(permits.await.ok())
    }

    /// A response that is larger than the whole budget takes all of it.
    fn permits_for(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1 << 10).min(self.kibibytes) as u32
    }
}

/// A response's bytes. The server drops them once it has written the last.
struct Held {
    bytes: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Counts each large response to a GET against its token's budget. If there is no room, the response
/// is thrown away, so that waiting takes no memory, and is made again once there is.
pub(super) async fn limit(api: Shared, request: Request, next: Next) -> Response {
    let token = request.extensions().get::<Arc<Token>>().cloned();
    let Some(token) = token.filter(|_| request.method() == Method::GET) else {
        return next.run(request).await;
    };
    let budget = &api.allowance(&token).responses;
    let (parts, _) = request.into_parts();
    let mut waited_for = None;
    loop {
        let request = Request::from_parts(parts.clone(), Body::empty());
        let response = next.clone().run(request).await;
        // A stream has no size, and takes room for each of its pages by itself.
        let bytes = response.body().size_hint().exact().unwrap_or(0) as usize;
        if let Some(room) = budget.take(bytes, waited_for) {
            return hold(response, room).await;
        }
        drop(response);
        let Ok(room) = tokio::time::timeout(LONGEST_WAIT, budget.wait_for(bytes)).await else {
            let detail =
                "too many large responses wait to be read; try again, or ask for a smaller page";
            return Problem::unavailable(detail).into_response();
        };
        waited_for = Some(room);
    }
}

async fn hold(response: Response, room: Room) -> Response {
    let Room(Some(permit)) = room else {
        return response;
    };
    let (parts, body) = response.into_parts();
    // The body is in memory already, so this cannot fail.
    let bytes = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    let held = Held {
        bytes,
        _permit: permit,
    };
    Response::from_parts(parts, Bytes::from_owner(held).into())
}
