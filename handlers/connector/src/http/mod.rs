//! A call to someone's REST API.

mod login;

use std::sync::Arc;
use std::time::Duration;

use login::Tokens;
pub use login::{Login, OAuth2};
use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict};
use outboxd_http::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use outboxd_http::{Client, Method, Response, StatusCode, Target, Url};
use outboxd_template::{Shape, Text};

use crate::{Address, fill};

const METHODS: [Method; 5] = [
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::GET,
];

/// A connector of `kind: http`.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Http {
    pub url: Address,
    pub method: Text,
    pub path: Text,
    pub body: Option<Arc<Shape>>,
    pub headers: HeaderMap,
    pub auth: Option<Login>,
}

/// The method of this name, in any case.
pub fn method(name: &str) -> Result<Method, &'static str> {
    let method = METHODS
        .into_iter()
        .find(|method| method.as_str().eq_ignore_ascii_case(name.trim()));
    method.ok_or("expected POST, PUT, PATCH, DELETE or GET")
}

impl Http {
    /// Its handler, which sends through `client`.
    pub fn handler(&self, client: &Client, timeout: Duration) -> Arc<dyn Handler> {
        let (base, [username, password]) = (self.url.without_login(), self.url.login());
        let in_url = (!username.is_empty() || !password.is_empty())
            .then_some(Login::Basic { username, password });
        let login = self.auth.clone().or(in_url);
        let mut secrets = self.url.secrets();
        secrets.extend(base.query_pairs().map(|(_, value)| value));
        secrets.extend(
            self.headers
                .values()
                .filter_map(|value| value.to_str().ok()?.split_whitespace().last()),
        );
        secrets.extend(login.iter().flat_map(Login::secrets));
        let tokens = login.map(|login| Tokens::new(login, client));
        Arc::new(Api {
            settings: self.clone(),
            target: client.to(base.clone()),
            base,
            tokens,
            timeout,
            secrets,
        })
    }
}

struct Api {
    settings: Http,
    base: Url,
    target: Target,
    tokens: Option<Tokens>,
    timeout: Duration,
    secrets: Confidential,
}

impl Api {
    /// Values are encoded, but an empty one or `..` would still name another resource.
    fn url(&self, dispatch: &Dispatch) -> Result<Url, Verdict> {
        let filled = fill("path", &self.settings.path, dispatch)?;
        let (path, query) = filled.split_once('?').unwrap_or((&filled, ""));
        let odd = |path: &str| {
            path.strip_prefix('/')
                .unwrap_or(path)
                .split('/')
                .filter(|segment| matches!(*segment, "" | "." | ".."))
                .count()
        };
        if odd(path)
            > odd(self
                .settings
                .path
                .source()
                .split('?')
                .next()
                .unwrap_or_default())
        {
            return Err(Verdict::rejected("path: a value is empty, `.` or `..`"));
        }
        let mut url = self.base.clone();
        if !path.is_empty() {
            url.set_path(&format!(
                "{}/{}",
                self.base.path().trim_end_matches('/'),
                path.trim_start_matches('/')
            ));
        }
        if !query.is_empty() {
            url.set_query(Some(
                &self
                    .base
                    .query()
                    .into_iter()
                    .chain([query])
                    .collect::<Vec<_>>()
                    .join("&"),
            ));
        }
        Ok(url)
    }

    fn headers(&self, dispatch: &Dispatch, has_body: bool) -> Result<HeaderMap, Verdict> {
        let (mut headers, id) = (self.settings.headers.clone(), dispatch.message_id());
        let trace = dispatch
            .traceparent
            .as_ref()
            .map(|context| ("traceparent", context));
        for (name, value) in [
            ("idempotency-key", &id),
            ("outboxd-event-type", &dispatch.event.event_type),
        ]
        .into_iter()
        .chain(trace)
        {
            let value = HeaderValue::from_bytes(value.as_bytes())
                .map_err(|_| Verdict::rejected(format!("{name} does not fit a header")))?;
            headers.insert(HeaderName::from_static(name), value);
        }
        if has_body {
            headers
                .entry(CONTENT_TYPE)
                .or_insert(HeaderValue::from_static("application/json"));
        }
        Ok(headers)
    }

    async fn call(&self, dispatch: &Dispatch) -> Result<Verdict, Verdict> {
        let method = method(&fill("method", &self.settings.method, dispatch)?)
            .map_err(|cause| Verdict::rejected(format!("method: {cause}")))?;
        let body = match &self.settings.body {
            Some(shape) => Some(
                shape
                    .render(&dispatch.event)
                    .map_err(|error| Verdict::rejected(format!("body: {error}")))?,
            ),
            None => (method != Method::GET && method != Method::DELETE)
                .then(|| dispatch.data().to_owned()),
        };
        let (url, mut headers) = (self.url(dispatch)?, self.headers(dispatch, body.is_some())?);
        let mut refused = None;
        loop {
            if let Some(tokens) = &self.tokens {
                let header = tokens.header(refused.as_ref(), self.timeout).await;
                headers.insert(
                    AUTHORIZATION,
                    header.map_err(|verdict| {
                        verdict.map_reason(|reason| self.secrets.redact(reason))
                    })?,
                );
            }
            let body = body.clone().map(String::into_bytes);
            let response = self
                .target
                .send(
                    method.clone(),
                    url.clone(),
                    headers.clone(),
                    body,
                    self.timeout,
                )
                .await;
            let response = response.map_err(|error| {
                Verdict::retry(format!("{}: {error}", self.settings.url.host()))
            })?;
            let sent = headers.remove(AUTHORIZATION);
            let can_refresh =
                refused.is_none() && self.tokens.as_ref().is_some_and(Tokens::can_refresh);
            if response.status != StatusCode::UNAUTHORIZED || !can_refresh {
                return Ok(self.classify(&response, dispatch, sent.as_ref()));
            }
            refused = sent;
        }
    }

    fn classify(
        &self,
        response: &Response,
        dispatch: &Dispatch,
        authorization: Option<&HeaderValue>,
    ) -> Verdict {
        let status = response.status.as_u16();
        let mut secrets = self.secrets.clone();
        secrets.extend(authorization.and_then(|value| value.to_str().ok()?.split(' ').next_back()));
        if response.status.is_success() {
            return Verdict::Delivered {
                result: Some(secrets.result(status, response.whole_body(), dispatch)),
            };
        }
        let excerpt = secrets.excerpt(&response.body, dispatch);
        let reason = format!("HTTP {status}: {excerpt}")
            .trim_end_matches([':', ' '])
            .to_owned();
        match (status, response.retry_after.filter(|wait| !wait.is_zero())) {
            (401, _) => Verdict::unavailable(reason),
            (429, after) | (_, after @ Some(_)) => Verdict::Throttled { reason, after },
            (400 | 410 | 413 | 414 | 422, _) => Verdict::rejected(reason),
            _ => Verdict::retry(reason),
        }
    }
}

impl Handler for Api {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(async move { self.call(dispatch).await.unwrap_or_else(|verdict| verdict) })
    }
}
