//! A call to someone's REST API.

mod login;

use std::sync::Arc;
use std::time::Duration;

use login::Authorization;
pub use login::{Login, OAuth2, SendIn};
use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict};
use outboxd_http::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use outboxd_http::{Client, Method, Response, StatusCode, Target, Url};
use outboxd_template::{Shape, Text};

use crate::address::Address;
use crate::message::render;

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

/// The method of this name, in upper or lower case.
pub fn method(name: &str) -> Result<Method, &'static str> {
    METHODS
        .into_iter()
        .find(|method| method.as_str().eq_ignore_ascii_case(name.trim()))
        .ok_or("expected POST, PUT, PATCH, DELETE or GET")
}

impl Http {
    /// Makes the connector's handler, which sends through `client`.
    pub fn handler(&self, client: &Client, timeout: Duration) -> Arc<dyn Handler> {
        let base = self.url.without_login();
        let login = self.auth.clone().or_else(|| self.login_in_url());
        let secrets = self.secrets(&base, login.as_ref());
        let api = Arc::new(Api {
            settings: self.clone(),
            authorization: login.map(|login| Authorization::new(login, client)),
            target: client.to(base.clone()),
            base,
            timeout,
            secrets,
        });
        Arc::new(ApiHandler(api))
    }

    fn login_in_url(&self) -> Option<Login> {
        let username = self.url.username();
        let password = self.url.password();
        if username.is_empty() && password.is_empty() {
            return None;
        }
        Some(Login::Basic { username, password })
    }

    /// What must be removed from a response before it is stored. Any value in the URL's query and
    /// the last word of any header may be an API key, so those count as well as the login.
    fn secrets(&self, base: &Url, login: Option<&Login>) -> Confidential {
        let mut secrets = self.url.secrets();
        secrets.extend(base.query_pairs().map(|(_, value)| value));
        secrets.extend(self.headers.values().filter_map(last_word));
        secrets.extend(login.map(Login::secret));
        secrets
    }
}

/// The handler of an `http` connector.
struct ApiHandler(Arc<Api>);

/// What a handler shares with the threads that do its heavy work.
struct Api {
    settings: Http,
    /// The configured URL without its login.
    base: Url,
    target: Target,
    authorization: Option<Authorization>,
    timeout: Duration,
    secrets: Confidential,
}

/// One dispatch's request, but for its `Authorization` header.
struct Request {
    method: Method,
    url: Url,
    headers: HeaderMap,
    body: Option<String>,
}

impl Handler for ApiHandler {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(async move {
            self.0
                .call(dispatch)
                .await
                .unwrap_or_else(|verdict| verdict)
        })
    }
}

impl Api {
    /// Returns the verdict on the response. The error is the verdict when there is no response.
    async fn call(self: &Arc<Self>, dispatch: &Dispatch) -> Result<Verdict, Verdict> {
        let api = Arc::clone(self);
        let rendering = dispatch.compute(0, move |dispatch| api.request(dispatch));
        let request = rendering.await?;
        let mut refused = None;
        loop {
            let authorization = self.authorization_header(refused.as_ref()).await?;
            let response = self.send(&request, authorization.as_ref()).await?;
            // The server may have revoked an OAuth2 token, so a 401 gets one try with a new one.
            let is_unauthorized = response.status == StatusCode::UNAUTHORIZED;
            if is_unauthorized && refused.is_none() && self.can_refresh() {
                refused = authorization;
                continue;
            }
            let api = Arc::clone(self);
            let judging = dispatch.compute(0, move |dispatch| {
                api.classify(&response, dispatch, authorization.as_ref())
            });
            return Ok(judging.await);
        }
    }

    fn request(&self, dispatch: &Dispatch) -> Result<Request, Verdict> {
        let method_name = render("method", &self.settings.method, dispatch)?;
        let method =
            method(&method_name).map_err(|cause| Verdict::rejected(format!("method: {cause}")))?;
        let body = self.body(&method, dispatch)?;
        let url = self.url(dispatch)?;
        let mut headers = self.headers(dispatch)?;
        if body.is_some() {
            let json = HeaderValue::from_static("application/json");
            headers.entry(CONTENT_TYPE).or_insert(json);
        }
        Ok(Request {
            method,
            url,
            headers,
            body,
        })
    }

    fn body(&self, method: &Method, dispatch: &Dispatch) -> Result<Option<String>, Verdict> {
        if let Some(shape) = &self.settings.body {
            let body = shape
                .render(&dispatch.event)
                .map_err(|error| Verdict::rejected(format!("body: {error}")))?;
            Ok(Some(body))
        } else if method == Method::GET || method == Method::DELETE {
            Ok(None)
        } else {
            Ok(Some(dispatch.data().to_owned()))
        }
    }

    /// Appends the rendered `path`, with its query if it has one, to the base URL.
    fn url(&self, dispatch: &Dispatch) -> Result<Url, Verdict> {
        let rendered = render("path", &self.settings.path, dispatch)?;
        let (path, query) = split_query(&rendered);
        // The template percent-encodes its values, but a value that is empty, `.` or `..` would
        // still name another resource. Only such segments as the template itself has are allowed.
        let (template_path, _) = split_query(self.settings.path.source());
        if count_relative_segments(path) > count_relative_segments(template_path) {
            return Err(Verdict::rejected("path: a value is empty, `.` or `..`"));
        }

        let mut url = self.base.clone();
        if !path.is_empty() {
            let base_path = self.base.path().trim_end_matches('/');
            url.set_path(&format!("{base_path}/{}", path.trim_start_matches('/')));
        }
        if !query.is_empty() {
            match self.base.query() {
                Some(base_query) => url.set_query(Some(&format!("{base_query}&{query}"))),
                None => url.set_query(Some(query)),
            }
        }
        Ok(url)
    }

    fn headers(&self, dispatch: &Dispatch) -> Result<HeaderMap, Verdict> {
        let mut headers = self.settings.headers.clone();
        let event_type = &dispatch.event.event_type;
        insert_header(&mut headers, "idempotency-key", &dispatch.message_id())?;
        insert_header(&mut headers, "outboxd-event-type", event_type)?;
        if let Some(traceparent) = &dispatch.traceparent {
            insert_header(&mut headers, "traceparent", traceparent)?;
        }
        Ok(headers)
    }

    /// The header that the login makes, or else one that is among the configured `headers`.
    async fn authorization_header(
        &self,
        refused: Option<&HeaderValue>,
    ) -> Result<Option<HeaderValue>, Verdict> {
        let Some(authorization) = &self.authorization else {
            return Ok(self.settings.headers.get(AUTHORIZATION).cloned());
        };
        match authorization.header(refused, self.timeout).await {
            Ok(header) => Ok(Some(header)),
            Err(verdict) => Err(verdict.map_reason(|reason| self.secrets.redact(reason))),
        }
    }

    fn can_refresh(&self) -> bool {
        self.authorization
            .as_ref()
            .is_some_and(Authorization::can_refresh)
    }

    async fn send(
        &self,
        request: &Request,
        authorization: Option<&HeaderValue>,
    ) -> Result<Response, Verdict> {
        let method = request.method.clone();
        let url = request.url.clone();
        let mut headers = request.headers.clone();
        if let Some(authorization) = authorization {
            headers.insert(AUTHORIZATION, authorization.clone());
        }
        let body = request.body.clone().map(String::into_bytes);
        self.target
            .send(method, url, headers, body, self.timeout)
            .await
            .map_err(|error| Verdict::retry(format!("{}: {error}", self.settings.url.host())))
    }

    /// `authorization` is the header that was sent, which the response may quote.
    fn classify(
        &self,
        response: &Response,
        dispatch: &Dispatch,
        authorization: Option<&HeaderValue>,
    ) -> Verdict {
        let status = response.status.as_u16();
        let mut secrets = self.secrets.clone();
        secrets.extend(authorization.and_then(last_word));
        if response.status.is_success() {
            let result = Some(secrets.result(status, response.whole_body(), dispatch));
            return Verdict::Delivered { result };
        }

        let excerpt = secrets.excerpt(&response.body, dispatch);
        let reason = format!("HTTP {status}: {excerpt}");
        let reason = reason.trim_end_matches([':', ' ']).to_owned();
        let after = response.retry_after.filter(|wait| !wait.is_zero());
        match status {
            401 => Verdict::unavailable(reason),
            _ if status == 429 || after.is_some() => Verdict::Throttled { reason, after },
            400 | 410 | 413 | 414 | 422 => Verdict::rejected(reason),
            _ => Verdict::retry(reason),
        }
    }
}

/// The path and the query. The query is empty if there is none.
fn split_query(text: &str) -> (&str, &str) {
    text.split_once('?').unwrap_or((text, ""))
}

/// How many of the path's segments are empty, `.` or `..`.
fn count_relative_segments(path: &str) -> usize {
    let path = path.strip_prefix('/').unwrap_or(path);
    path.split('/')
        .filter(|segment| matches!(*segment, "" | "." | ".."))
        .count()
}

fn insert_header(headers: &mut HeaderMap, name: &'static str, value: &str) -> Result<(), Verdict> {
    let value = HeaderValue::from_bytes(value.as_bytes())
        .map_err(|_| Verdict::rejected(format!("{name} does not fit a header")))?;
    headers.insert(HeaderName::from_static(name), value);
    Ok(())
}

/// The secret in a value such as `Bearer TOKEN`.
fn last_word(value: &HeaderValue) -> Option<&str> {
    value.to_str().ok()?.split_whitespace().last()
}
