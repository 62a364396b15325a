//! The `Authorization` header: a fixed one, or an OAuth2 token that all attempts share.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::{Verdict, one_line};
use outboxd_http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use outboxd_http::{Client, Target};
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::Address;

/// Attempts that come this soon after a failure share it, and do not each ask again.
const FAILURE_LASTS: Duration = Duration::from_millis(200);
/// For a token that does not say, or says more.
const LONGEST_LIFE: f64 = 86_400.0;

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
    /// Such as `scope` and `audience`.
    pub parameters: Vec<(&'static str, String)>,
    /// Whether the id and the secret go in the form, and not in the header.
    pub is_in_body: bool,
}

impl Login {
    pub(super) fn secrets(&self) -> Vec<&str> {
        match self {
            Self::Basic { username, password } if password.is_empty() => vec![username],
            Self::Bearer(secret)
            | Self::Basic {
                password: secret, ..
            } => vec![secret],
            Self::OAuth2(grant) => vec![&grant.client_secret],
        }
    }
}

pub(super) enum Tokens {
    Fixed(Result<HeaderValue, Verdict>),
    Granted(Box<Granted>),
}

pub(super) struct Granted {
    grant: OAuth2,
    target: Target,
    /// The last answer, and until when it stands.
    known: Mutex<Option<(Result<HeaderValue, Verdict>, Instant)>>,
}

impl Tokens {
    pub(super) fn new(login: Login, client: &Client) -> Self {
        match login {
            Login::Bearer(token) => Self::Fixed(header("Bearer", &token)),
            Login::Basic { username, password } => Self::Fixed(basic(&username, &password)),
            Login::OAuth2(grant) => {
                let target = client.to(grant.token_url.without_login());
                Self::Granted(Box::new(Granted {
                    grant: *grant,
                    target,
                    known: Mutex::default(),
                }))
            }
        }
    }

    pub(super) fn can_refresh(&self) -> bool {
        matches!(self, Self::Granted(_))
    }

    /// `refused` is one that has just got a 401. It is replaced once, however many attempts report it.
    pub(super) async fn header(
        &self,
        refused: Option<&HeaderValue>,
        limit: Duration,
    ) -> Result<HeaderValue, Verdict> {
        let granted = match self {
            Self::Fixed(header) => return header.clone(),
            Self::Granted(granted) => granted,
        };
        let current = async {
            let mut known = granted.known.lock().await;
            match &*known {
                Some((Ok(header), _)) if Some(header) == refused => {}
                Some((answer, until)) if Instant::now() < *until => return answer.clone(),
                _ => {}
            }
            let answer = granted.fetch(limit).await;
            let until = Instant::now() + answer.as_ref().map_or(FAILURE_LASTS, |(_, life)| *life);
            known
                .insert((answer.map(|(header, _)| header), until))
                .0
                .clone()
        };
        let late = |_| Err(Verdict::retry(format!("no response within {limit:?}")));
        let answer = tokio::time::timeout(limit, current)
            .await
            .unwrap_or_else(late);
        answer.map_err(|verdict| {
            verdict.map_reason(|reason| {
                format!(
                    "the token request to {}: {reason}",
                    granted.grant.token_url.host()
                )
            })
        })
    }
}

impl Granted {
    async fn fetch(&self, limit: Duration) -> Result<(HeaderValue, Duration), Verdict> {
        let OAuth2 {
            client_id,
            client_secret,
            parameters,
            is_in_body,
            ..
        } = &self.grant;
        let mut headers = HeaderMap::from_iter([
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
            (ACCEPT, HeaderValue::from_static("application/json")),
        ]);
        let mut fields = vec![("grant_type", "client_credentials")];
        fields.extend(parameters.iter().map(|(name, value)| (*name, &**value)));
        if *is_in_body {
            fields.extend([
                ("client_id", &**client_id),
                ("client_secret", client_secret),
            ]);
        } else {
            let [id, secret] = [client_id, client_secret]
                .map(|text| byte_serialize(text.as_bytes()).collect::<String>());
            headers.insert(AUTHORIZATION, basic(&id, &secret)?);
        }
        let form = Serializer::new(String::new()).extend_pairs(fields).finish();
        let response = self
            .target
            .post(headers, form.into_bytes(), limit)
            .await
            .map_err(|error| Verdict::retry(error.to_string()))?;

        let (status, answer) = (
            response.status.as_u16(),
            serde_json::from_slice::<Value>(&response.body).unwrap_or_default(),
        );
        let Some(token) = answer["access_token"]
            .as_str()
            .filter(|_| response.status.is_success())
        else {
            // Only the error's code is kept: the rest of such a body may hold a token.
            let reason = format!(
                "HTTP {status}: {}",
                one_line(answer["error"].as_str().unwrap_or("no access_token"), 60)
            );
            return Err(if status >= 500 || status == 429 {
                Verdict::retry(reason)
            } else {
                Verdict::unavailable(reason)
            });
        };
        let seconds = answer["expires_in"]
            .as_f64()
            .or_else(|| answer["expires_in"].as_str()?.parse().ok());
        // It is replaced a little early.
        let life =
            Duration::try_from_secs_f64(seconds.unwrap_or(LONGEST_LIFE).min(LONGEST_LIFE) * 0.9);
        Ok((header("Bearer", token)?, life.unwrap_or_default()))
    }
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
