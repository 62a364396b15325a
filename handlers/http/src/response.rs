//! Reading a response, within limits of time and size.

use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::RETRY_AFTER;
use tokio::time::{Instant, timeout_at};

use crate::retry_after;

/// The most that is read of a response's body.
const MAX_BODY: usize = 64 * 1024;
/// The longest wait for the body. The status has decided the verdict by then, and reading the body
/// only explains an error or lets the connection be used again.
const BODY_WAIT: Duration = Duration::from_secs(2);

/// A response, with as much of its body as arrived within the limits.
#[non_exhaustive]
pub struct Response {
    /// The status code.
    pub status: StatusCode,
    /// `Retry-After`, if it was there and readable.
    pub retry_after: Option<Duration>,
    /// At most 64 KiB.
    pub body: Vec<u8>,
    is_whole: bool,
}

impl Response {
    /// The body, unless a limit cut it short.
    pub fn whole_body(&self) -> Option<&[u8]> {
        self.is_whole.then_some(&self.body)
    }

    /// Reads the body until it ends, fails, or reaches a limit.
    pub(crate) async fn read(incoming: &mut reqwest::Response, deadline: Instant) -> Self {
        let mut response = Self {
            status: incoming.status(),
            retry_after: read_retry_after(incoming),
            body: Vec::new(),
            is_whole: false,
        };
        let deadline = deadline.min(Instant::now() + BODY_WAIT);
        while response.body.len() < MAX_BODY && Instant::now() < deadline {
            let Ok(Ok(next)) = timeout_at(deadline, incoming.chunk()).await else {
                break;
            };
            let Some(chunk) = next else {
                response.is_whole = true;
                break;
            };
            let kept = chunk.len().min(MAX_BODY - response.body.len());
            response.body.extend_from_slice(&chunk[..kept]);
        }
        response
    }
}

fn read_retry_after(response: &reqwest::Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    retry_after::parse(value, SystemTime::now())
}
