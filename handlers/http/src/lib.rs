//! The guarded HTTP client of outboxd's handlers.
//!
//! It follows no redirect, uses no proxy, never repeats a request, bounds each exchange in time and bytes,
//! and keeps URLs out of its errors.

mod retry_after;

use std::error::Error as _;
use std::time::{Duration, SystemTime};

pub use reqwest::{StatusCode, Url, header};
use tokio::time::{Instant, timeout_at};

/// The most that is read of a response body.
const MAX_BODY: usize = 64 * 1024;
/// Once the status is known, the body only saves a connection or explains an error, and gets no longer.
const BODY_WAIT: Duration = Duration::from_secs(2);

/// Why a client could not be built, or a request got no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The private CA's file holds no certificate.
    #[error("it holds no PEM certificate")]
    NoCertificate,
    /// No status arrived in time.
    #[error("no response within {0:?}")]
    Deadline(Duration),
    /// Connecting, TLS or the exchange failed.
    #[error("{0}")]
    Transport(String),
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let cause = cause.map_or_else(|| error.to_string(), ToString::to_string);
        Self::Transport(if error.is_connect() { format!("could not connect: {cause}") } else { cause })
    }
}

/// A response, with as much of its body as arrived within the limits.
#[non_exhaustive]
pub struct Response {
    /// The status code.
    pub status: StatusCode,
    /// `Retry-After`, if it was there and readable.
    pub retry_after: Option<Duration>,
    /// At most 64 KiB.
    pub body: Vec<u8>,
}

/// A pool of connections. Clones share it.
#[derive(Clone)]
pub struct Client(reqwest::Client);

impl Client {
    /// A client that trusts the system's certificate authorities.
    pub fn new() -> Result<Self, Error> {
        Ok(Self(builder().build()?))
    }

    /// A client that trusts only the authorities in a PEM bundle.
    pub fn with_private_ca(pem: &[u8]) -> Result<Self, Error> {
        let authorities = reqwest::Certificate::from_pem_bundle(pem).unwrap_or_default();
        if authorities.is_empty() {
            return Err(Error::NoCertificate);
        }
        Ok(Self(builder().tls_certs_only(authorities).build()?))
    }

    /// Sends one POST. `limit` covers everything from the name lookup to the last byte.
    pub async fn post(
        &self,
        url: Url,
        headers: header::HeaderMap,
        body: Vec<u8>,
        limit: Duration,
    ) -> Result<Response, Error> {
        let deadline = Instant::now() + limit;
        let mut request = reqwest::Request::new(reqwest::Method::POST, url);
        *request.headers_mut() = headers;
        *request.body_mut() = Some(body.into());
        let mut response =
            timeout_at(deadline, self.0.execute(request)).await.map_err(|_| Error::Deadline(limit))??;

        let retry_after = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = retry_after.and_then(|value| retry_after::parse(value, SystemTime::now()));
        let body = read_body(&mut response, deadline.min(Instant::now() + BODY_WAIT)).await;
        Ok(Response { status: response.status(), retry_after, body })
    }
}

fn builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .no_proxy()
        .pool_idle_timeout(Duration::from_secs(30))
        .user_agent(concat!("outboxd/", env!("CARGO_PKG_VERSION")))
}

async fn read_body(response: &mut reqwest::Response, deadline: Instant) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < MAX_BODY && Instant::now() < deadline {
        let Ok(Ok(Some(chunk))) = timeout_at(deadline, response.chunk()).await else { break };
        body.extend_from_slice(&chunk[..chunk.len().min(MAX_BODY - body.len())]);
    }
    body
}
