//! The webhook handler of outboxd: a POST signed per Standard Webhooks.

mod body;
mod endpoint;
mod signature;

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub use body::Format;
pub use endpoint::{Endpoint, EndpointError};
use outboxd_contract::{Attempt, Dispatch, Handler, Verdict};
use outboxd_cpu::ENCODE_BYTE;
use outboxd_http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use outboxd_http::{Client, Response, StatusCode, Target};
pub use signature::{Secret, SecretError};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Delivers to one endpoint.
pub struct Webhook {
    endpoint: Arc<Endpoint>,
    target: Target,
}

impl Webhook {
    /// A handler that sends to `endpoint` through `client`.
    pub fn new(endpoint: Endpoint, client: &Client) -> Self {
        Self {
            target: client.to(endpoint.url.clone()),
            endpoint: Arc::new(endpoint),
        }
    }

    async fn send(&self, dispatch: &Dispatch) -> Verdict {
        let endpoint = Arc::clone(&self.endpoint);
        let cost = dispatch.data().len() * ENCODE_BYTE * endpoint.secrets.len().max(1);
        let signing = dispatch.compute(cost, move |dispatch| endpoint.request(dispatch));
        let (headers, body) = match signing.await {
            Ok(request) => request,
            Err(error) => {
                return Verdict::rejected(format!("the body could not be written: {error}"));
            }
        };

        let endpoint = Arc::clone(&self.endpoint);
        let response = match self.target.post(headers, body, endpoint.timeout).await {
            Ok(response) => response,
            Err(error) => return Verdict::retry(format!("{}: {error}", endpoint.origin())),
        };
        let judging = dispatch.compute(0, move |dispatch| endpoint.classify(&response, dispatch));
        judging.await
    }
}

impl Endpoint {
    /// The headers and the body of a signed request.
    fn request(&self, dispatch: &Dispatch) -> serde_json::Result<(HeaderMap, Vec<u8>)> {
        let body = self.format.body(dispatch)?;
        Ok((self.headers(dispatch, &body), body))
    }

    /// The endpoint's own headers, with the content type, the signature and the trace context.
    fn headers(&self, dispatch: &Dispatch, body: &[u8]) -> HeaderMap {
        let mut headers = self.headers.clone();
        let content_type = HeaderValue::from_static(self.format.content_type());
        headers.entry(CONTENT_TYPE).or_insert(content_type);

        let id = dispatch.message_id();
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        signature::add_headers(&mut headers, &self.secrets, id, now.as_secs(), body);

        if let Some(traceparent) = dispatch.traceparent.as_deref()
            && let Ok(value) = HeaderValue::try_from(traceparent)
        {
            headers.insert(TRACEPARENT, value);
        }
        headers
    }

    fn classify(&self, response: &Response, dispatch: &Dispatch) -> Verdict {
        let status = response.status;
        if status.is_success() {
            let confidential = &self.confidential;
            let result = confidential.result(status.as_u16(), response.whole_body(), dispatch);
            return Verdict::Delivered {
                result: Some(result),
            };
        }
        let reason = self.describe_failure(response, dispatch);
        let after = response.retry_after.filter(|wait| !wait.is_zero());
        if status == StatusCode::GONE {
            Verdict::Gone { reason }
        } else if status == StatusCode::TOO_MANY_REQUESTS || after.is_some() {
            Verdict::Throttled { reason, after }
        } else {
            Verdict::retry(reason)
        }
    }

    fn describe_failure(&self, response: &Response, dispatch: &Dispatch) -> String {
        let code = response.status.as_u16();
        if response.status.is_redirection() {
            return format!("HTTP {code}: redirects are not followed");
        }
        let excerpt = self.confidential.excerpt(&response.body, dispatch);
        if excerpt.is_empty() {
            format!("HTTP {code}")
        } else {
            format!("HTTP {code}: {excerpt}")
        }
    }
}

impl Handler for Webhook {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.send(dispatch))
    }
}
