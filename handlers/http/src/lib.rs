//! The guarded HTTP client of outboxd's handlers.
//!
//! It follows no redirect, uses no proxy, never repeats a request, bounds each exchange in time and
//! bytes, and keeps URLs out of its errors.

mod error;
mod keep_alive;
mod reach;
mod resolver;
mod response;
mod retry_after;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use error::Error;
pub use keep_alive::KeepAlive;
use keep_alive::{HostId, Outcome, Pool};
pub use reach::Reach;
pub use reqwest::{Method, StatusCode, Url, header};
pub use response::Response;
use tokio::time::{Instant, timeout_at};

/// A request may take another connection that becomes free while its own is still being made. The
/// library then goes on making that one in the background, and only this timeout ends it.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// The certificate authorities that a client trusts. The default is the system's.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Trust(Option<Arc<[u8]>>);

impl Trust {
    /// Trusts only the authorities in a PEM bundle.
    pub fn private(pem: &[u8]) -> Result<Self, Error> {
        let trust = Self(Some(pem.into()));
        // Only building a client shows whether the certificates can be used.
        trust.builder()?.build()?;
        Ok(trust)
    }

    fn builder(&self) -> Result<reqwest::ClientBuilder, Error> {
        let builder = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .no_proxy()
            .connect_timeout(CONNECT_TIMEOUT)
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
    /// These two are for the requests that get a permit from `keep_alive`.
    lasting: reqwest::Client,
    brief: reqwest::Client,
    /// For the other requests. It closes each connection after its request.
    unpooled: reqwest::Client,
    keep_alive: KeepAlive,
    /// Two clients do not share connections, so `keep_alive` counts a host once for each client.
    id: usize,
    /// The addresses that may be dialled. `None` allows them all.
    reach: Option<Reach>,
}

impl Client {
    /// A client whose idle connections count against `keep_alive`.
    pub fn new(trust: &Trust, keep_alive: &KeepAlive) -> Result<Self, Error> {
        Self::build(trust, keep_alive, None)
    }

    /// A client for URLs from outside. It dials only addresses that it has found within `reach`.
    pub fn within(reach: &Reach, keep_alive: &KeepAlive) -> Result<Self, Error> {
        Self::build(&Trust::default(), keep_alive, Some(reach.clone()))
    }

    fn build(trust: &Trust, keep_alive: &KeepAlive, reach: Option<Reach>) -> Result<Self, Error> {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        let resolver = resolver::Resolver {
            reach: reach.clone(),
        };
        let pooled = |pool: Pool| -> Result<reqwest::Client, Error> {
            let builder = trust.builder()?.dns_resolver(resolver.clone());
            Ok(builder.pool_idle_timeout(pool.idle_timeout()).build()?)
        };
        let lasting = pooled(Pool::Lasting)?;
        let brief = pooled(Pool::Brief)?;
        let unpooled = trust
            .builder()?
            .dns_resolver(resolver)
            .pool_max_idle_per_host(0)
            .build()?;
        Ok(Self {
            lasting,
            brief,
            unpooled,
            keep_alive: keep_alive.clone(),
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            reach,
        })
    }

    /// The way to one URL. It is cheap to make, and leaves nothing behind when it is dropped.
    pub fn to(&self, url: Url) -> Target {
        Target {
            client: self.clone(),
            host: HostId::new(self.id, &url),
            url,
        }
    }
}

/// A URL, and the client that reaches it.
pub struct Target {
    client: Client,
    host: HostId,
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
        // The resolver checks the addresses of a name. It never sees a URL whose host is itself
        // an address, so such a URL is checked here.
        if let Some(reach) = &self.client.reach {
            reach.check(&url)?;
        }
        let deadline = Instant::now() + limit;
        // HTTP/2 is only ever agreed on over TLS.
        let if_cut_short = if url.scheme() == "https" {
            Outcome::MaybeOpen
        } else {
            Outcome::Closed
        };
        let mut usage = self.client.keep_alive.begin(self.host, if_cut_short);
        let client = match usage.pool() {
            Some(Pool::Lasting) => &self.client.lasting,
            Some(Pool::Brief) => &self.client.brief,
            None => &self.client.unpooled,
        };

        let mut request = reqwest::Request::new(method, url);
        *request.headers_mut() = headers;
        *request.body_mut() = body.map(freed_once_sent);
        let Ok(result) = timeout_at(deadline, client.execute(request)).await else {
            return Err(Error::Deadline(limit));
        };
        if result.as_ref().is_err_and(reqwest::Error::is_connect) {
            usage.outcome = Outcome::Closed;
        }
        let mut incoming = result?;
        let response = Response::read(&mut incoming, deadline).await;
        if response.whole_body().is_some() {
            usage.outcome = Outcome::Answered;
        }
        Ok(response)
    }
}

/// The library keeps a plain body until the answer comes, in case of a redirect. It cannot keep one
/// that is wrapped as a stream. The stream knows its length, so `content-length` is still sent.
fn freed_once_sent(body: impl Into<reqwest::Body>) -> reqwest::Body {
    reqwest::Body::wrap(body.into())
}
