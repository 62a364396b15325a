//! The `Authorization` header: a fixed one, or an OAuth2 token that all attempts share.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::{Verdict, one_line};
use outboxd_http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use outboxd_http::{Client, Response, Target};
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::address::Address;

/// For this long after a token request fails, attempts get that same failure and do not ask again.
const FAILURE_LASTS: Duration = Duration::from_millis(200);
/// The lifetime of a token whose `expires_in` is missing or larger.
const MAX_LIFETIME_SECONDS: f64 = 86_400.0;
/// A token is replaced after this share of its lifetime, so that it does not expire in flight.
const USED_SHARE_OF_LIFETIME: f64 = 0.9;

/// How a connector logs in.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each is the configuration's key of the same name"
)]
pub enum Login {
    Bearer(String),
    Basic { username: String, password: String },
    OAuth2(Box<OAuth2>),
}

/// The client-credentials grant of RFC 6749.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct OAuth2 {
    pub token_url: Address,
    pub client_id: String,
    pub client_secret: String,
    /// Further fields of the token request, such as `scope` and `audience`.
    pub parameters: Vec<(&'static str, String)>,
    pub send_in: SendIn,
}

/// Where a token request carries the client's id and secret.
#[derive(Clone, Copy, Default)]
pub enum SendIn {
    /// In an `Authorization: Basic` header.
    #[default]
    Header,
    /// In the form.
    Body,
}

impl Login {
    /// The part of the login that must be removed from any error or result.
    pub(super) fn secret(&self) -> &str {
        match self {
            Self::Bearer(token) => token,
            // A user name without a password is an API key.
            Self::Basic { username, password } if password.is_empty() => username,
            Self::Basic { password, .. } => password,
            Self::OAuth2(grant) => &grant.client_secret,
        }
    }
}

/// The source of a connector's `Authorization` header.
pub(super) enum Authorization {
    /// The header, or why the configured login cannot be sent as one.
    Fixed(Result<HeaderValue, Verdict>),
    OAuth2(Box<TokenCache>),
}

impl Authorization {
    pub(super) fn new(login: Login, client: &Client) -> Self {
        match login {
            Login::Bearer(token) => Self::Fixed(header("Bearer", &token)),
            Login::Basic { username, password } => Self::Fixed(basic(&username, &password)),
            Login::OAuth2(grant) => Self::OAuth2(Box::new(TokenCache {
                target: client.to(grant.token_url.without_login()),
                grant: *grant,
                cached: Mutex::default(),
            })),
        }
    }

    pub(super) fn can_refresh(&self) -> bool {
        matches!(self, Self::OAuth2(_))
    }

    /// The header to send. `refused` is a header that has just been answered with 401. Its token
    /// is replaced once, however many attempts report it.
    pub(super) async fn header(
        &self,
        refused: Option<&HeaderValue>,
        timeout: Duration,
    ) -> Result<HeaderValue, Verdict> {
        let cache = match self {
            Self::Fixed(header) => return header.clone(),
            Self::OAuth2(cache) => cache,
        };
        let verdict = match tokio::time::timeout(timeout, cache.get(refused, timeout)).await {
            Ok(Ok(header)) => return Ok(header),
            Ok(Err(verdict)) => verdict,
            Err(_) => Verdict::retry(format!("no response within {timeout:?}")),
        };
        let host = cache.grant.token_url.host();
        Err(verdict.map_reason(|reason| format!("the token request to {host}: {reason}")))
    }
}

/// Requests OAuth2 tokens, and keeps the outcome of the last request.
pub(super) struct TokenCache {
    grant: OAuth2,
    target: Target,
    /// Locked for the whole of a token request, so that only one attempt makes it.
    cached: Mutex<Option<Cached>>,
}

struct Cached {
    outcome: Result<HeaderValue, Verdict>,
    expires_at: Instant,
}

impl Cached {
    fn is_usable(&self, refused: Option<&HeaderValue>) -> bool {
        let is_refused = matches!(&self.outcome, Ok(header) if Some(header) == refused);
        !is_refused && Instant::now() < self.expires_at
    }
}

struct Token {
    header: HeaderValue,
    use_for: Duration,
}

impl TokenCache {
    async fn get(
        &self,
        refused: Option<&HeaderValue>,
        timeout: Duration,
    ) -> Result<HeaderValue, Verdict> {
        let mut cached = self.cached.lock().await;
        if let Some(cached) = &*cached
            && cached.is_usable(refused)
        {
            return cached.outcome.clone();
        }
        let fresh = match self.request_token(timeout).await {
            Ok(token) => Cached {
                outcome: Ok(token.header),
                expires_at: Instant::now() + token.use_for,
            },
            Err(verdict) => Cached {
                outcome: Err(verdict),
                expires_at: Instant::now() + FAILURE_LASTS,
            },
        };
        cached.insert(fresh).outcome.clone()
    }

    async fn request_token(&self, timeout: Duration) -> Result<Token, Verdict> {
        let headers = self.grant.request_headers()?;
        let form = self.grant.request_form();
        let response = self
            .target
            .post(headers, form.into_bytes(), timeout)
            .await
            .map_err(|error| Verdict::retry(error.to_string()))?;
        read_token(&response)
    }
}

impl OAuth2 {
    fn request_headers(&self) -> Result<HeaderMap, Verdict> {
        let mut headers = HeaderMap::new();
        let form_type = HeaderValue::from_static("application/x-www-form-urlencoded");
        headers.insert(CONTENT_TYPE, form_type);
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        if let SendIn::Header = self.send_in {
            // RFC 6749 has both form-encoded before they go into the header.
            let id: String = byte_serialize(self.client_id.as_bytes()).collect();
            let secret: String = byte_serialize(self.client_secret.as_bytes()).collect();
            headers.insert(AUTHORIZATION, basic(&id, &secret)?);
        }
        Ok(headers)
    }

    fn request_form(&self) -> String {
        let mut form = Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        for (name, value) in &self.parameters {
            form.append_pair(name, value);
        }
        if let SendIn::Body = self.send_in {
            form.append_pair("client_id", &self.client_id);
            form.append_pair("client_secret", &self.client_secret);
        }
        form.finish()
    }
}

fn read_token(response: &Response) -> Result<Token, Verdict> {
    let body: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    if response.status.is_success()
        && let Some(token) = body["access_token"].as_str()
    {
        return Ok(Token {
            header: header("Bearer", token)?,
            use_for: usable_lifetime(&body["expires_in"]),
        });
    }
    // Only the error's code is kept, because the rest of such a body may hold a token.
    let code = body["error"].as_str().unwrap_or("no access_token");
    let status = response.status.as_u16();
    let reason = format!("HTTP {status}: {}", one_line(code, 60));
    if status >= 500 || status == 429 {
        Err(Verdict::retry(reason))
    } else {
        Err(Verdict::unavailable(reason))
    }
}

/// How long to use a token. Servers send `expires_in` as a number or as a string.
fn usable_lifetime(expires_in: &Value) -> Duration {
    let stated = match expires_in {
        Value::String(text) => text.parse().ok(),
        other => other.as_f64(),
    };
    let seconds = stated
        .unwrap_or(MAX_LIFETIME_SECONDS)
        .min(MAX_LIFETIME_SECONDS);
    Duration::try_from_secs_f64(seconds * USED_SHARE_OF_LIFETIME).unwrap_or_default()
}

fn basic(username: &str, password: &str) -> Result<HeaderValue, Verdict> {
    header("Basic", &STANDARD.encode(format!("{username}:{password}")))
}

fn header(scheme: &str, token: &str) -> Result<HeaderValue, Verdict> {
    let mut value = HeaderValue::try_from(format!("{scheme} {token}"))
        .map_err(|_| Verdict::unavailable("the token does not fit a header"))?;
    value.set_sensitive(true);
    Ok(value)
}
