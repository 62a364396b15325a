//! The guarded HTTP client of outboxd's handlers.
//!
//! It follows no redirect, uses no proxy, never repeats a request, bounds each exchange in time and bytes,
//! and keeps URLs out of its errors.

mod keep_alive;
mod reach;
mod resolver;
mod retry_after;

use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

pub use keep_alive::KeepAlive;
pub use reach::Reach;
pub use reqwest::{Method, StatusCode, Url, header};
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
    /// The host is not public, and the client is for URLs from outside.
    #[error("its address is private, and network.allow_private does not list it")]
    OutOfReach,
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
        Self::Transport(if error.is_connect() {
            format!("could not connect: {cause}")
        } else {
            cause
        })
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
    is_whole: bool,
}

impl Response {
    /// The body, unless a limit cut it short.
    pub fn whole_body(&self) -> Option<&[u8]> {
        self.is_whole.then_some(&self.body)
    }
}

/// The certificate authorities that a client trusts.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Trust(Option<Arc<[u8]>>);

impl Trust {
    /// Only the authorities in a PEM bundle. The default is the system's.
    pub fn private(pem: &[u8]) -> Result<Self, Error> {
        let trust = Self(Some(pem.into()));
        trust.builder()?.build()?;
        Ok(trust)
    }

    fn builder(&self) -> Result<reqwest::ClientBuilder, Error> {
        let builder = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .no_proxy()
            // For a connection that is still being made when its request has taken another.
            .connect_timeout(Duration::from_secs(30))
            .pool_idle_timeout(keep_alive::IDLE_TIMEOUT)
            .user_agent(concat!("outboxd/", env!("CARGO_PKG_VERSION")));
        let Some(pem) = &self.0 else {
            return Ok(builder);
        };
        match reqwest::Certificate::from_pem_bundle(pem) {
            Ok(authorities) if !authorities.is_empty() => Ok(builder.tls_certs_only(authorities)),
            _ => Err(Error::NoCertificate),
        }
    }
}

/// A pool of connections. Clones share it.
#[derive(Clone)]
pub struct Client {
    pooled: reqwest::Client,
    unpooled: reqwest::Client,
    keep_alive: KeepAlive,
    number: usize,
    reach: Option<Reach>,
}

impl Client {
    /// A client whose idle connections count against `keep_alive`.
    pub fn new(trust: &Trust, keep_alive: &KeepAlive) -> Result<Self, Error> {
        Self::build(trust, keep_alive, None)
    }

    /// One for URLs from outside. It dials only addresses that it has found within `reach`.
    pub fn within(reach: &Reach, keep_alive: &KeepAlive) -> Result<Self, Error> {
        Self::build(&Trust::default(), keep_alive, Some(reach.clone()))
    }

    fn build(trust: &Trust, keep_alive: &KeepAlive, reach: Option<Reach>) -> Result<Self, Error> {
        static CLIENTS: AtomicUsize = AtomicUsize::new(0);
        let resolver = resolver::Resolver::system(reach.clone());
        Ok(Self {
            pooled: trust.builder()?.dns_resolver(resolver.clone()).build()?,
            unpooled: trust
                .builder()?
                .dns_resolver(resolver)
                .pool_max_idle_per_host(0)
                .build()?,
            keep_alive: keep_alive.clone(),
            reach,
            number: CLIENTS.fetch_add(1, Ordering::Relaxed),
        })
    }

    /// The way to one URL.
    pub fn to(&self, url: Url) -> Target {
        let host = self.keep_alive.register(format!(
            "{} {}",
            self.number,
            url.origin().ascii_serialization()
        ));
        Target {
            client: self.clone(),
            host,
            url,
        }
    }
}

/// A URL, and the client that reaches it.
pub struct Target {
    client: Client,
    host: usize,
    url: Url,
}

impl Target {
    /// Sends one POST. `limit` covers everything from the name lookup to the last byte.
    pub async fn post(
        &self,
        headers: header::HeaderMap,
        body: Vec<u8>,
        limit: Duration,
    ) -> Result<Response, Error> {
        self.send(Method::POST, self.url.clone(), headers, Some(body), limit)
            .await
    }

    /// Sends one request to another URL of the same origin.
    pub async fn send(
        &self,
        method: Method,
        url: Url,
        headers: header::HeaderMap,
        body: Option<Vec<u8>>,
        limit: Duration,
    ) -> Result<Response, Error> {
        // An address in the URL never comes before the resolver.
        self.client
            .reach
            .as_ref()
            .map_or(Ok(()), |reach| reach.check(&url))?;
        let now = Instant::now();
        let (deadline, permit) = (
            now + limit,
            self.client.keep_alive.permit(self.host, now.into_std()),
        );
        let client = if permit.is_some() {
            &self.client.pooled
        } else {
            &self.client.unpooled
        };
        let mut request = reqwest::Request::new(method, url);
        *request.headers_mut() = headers;
        *request.body_mut() = body.map(Into::into);
        let mut response = timeout_at(deadline, client.execute(request))
            .await
            .map_err(|_| Error::Deadline(limit))??;

        let retry_after = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|value| value.to_str().ok());
        let retry_after =
            retry_after.and_then(|value| retry_after::parse(value, SystemTime::now()));
        let (body, is_whole) =
            read_body(&mut response, deadline.min(Instant::now() + BODY_WAIT)).await;
        Ok(Response {
            status: response.status(),
            retry_after,
            body,
            is_whole,
        })
    }
}

/// Also says whether that is all of it.
async fn read_body(response: &mut reqwest::Response, deadline: Instant) -> (Vec<u8>, bool) {
    let mut body = Vec::new();
    while body.len() < MAX_BODY && Instant::now() < deadline {
        let Ok(Ok(chunk)) = timeout_at(deadline, response.chunk()).await else {
            break;
        };
        let Some(chunk) = chunk else {
            return (body, true);
        };
        body.extend_from_slice(&chunk[..chunk.len().min(MAX_BODY - body.len())]);
    }
    (body, false)
}
