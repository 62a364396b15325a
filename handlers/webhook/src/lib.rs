//! The webhook handler of outboxd: a POST signed per Standard Webhooks.

mod body;
mod endpoint;
mod signature;

use std::time::{SystemTime, UNIX_EPOCH};

pub use body::Format;
pub use endpoint::{Endpoint, EndpointError};
use outboxd_contract::{Attempt, Dispatch, Handler, Verdict};
use outboxd_http::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use outboxd_http::{Client, Response, StatusCode, Target};
pub use signature::{Secret, SecretError};

const ID: HeaderName = HeaderName::from_static("webhook-id");
const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Delivers to one endpoint.
pub struct Webhook {
    endpoint: Endpoint,
    target: Target,
}

impl Webhook {
    /// A handler that sends to `endpoint` through `client`.
    pub fn new(endpoint: Endpoint, client: &Client) -> Self {
        Self {
            target: client.to(endpoint.url.clone()),
            endpoint,
        }
    }

    async fn send(&self, dispatch: &Dispatch) -> Verdict {
        let endpoint = &self.endpoint;
        let body = match endpoint.format.body(dispatch) {
            Ok(body) => body,
            Err(error) => {
                return Verdict::Rejected {
                    reason: format!("the body could not be written: {error}"),
                };
            }
        };
        let id = dispatch.message_id();
        let timestamp = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs()
            .to_string();
        let signature = signature::sign(&endpoint.secrets, &id, &timestamp, &body);

        let mut headers = endpoint.headers.clone();
        headers
            .entry(CONTENT_TYPE)
            .or_insert(HeaderValue::from_static(endpoint.format.content_type()));
        for (name, value) in [(ID, id), (TIMESTAMP, timestamp), (SIGNATURE, signature)] {
            headers.insert(
                name,
                HeaderValue::try_from(value).expect("hex, digits and base64 fit a header"),
            );
        }
        if let Some(Ok(context)) = dispatch.traceparent.as_deref().map(HeaderValue::try_from) {
            headers.insert(TRACEPARENT, context);
        }
        match self.target.post(headers, body, endpoint.timeout).await {
            Ok(response) => self.classify(&response, dispatch),
            Err(error) => Verdict::Retry {
                reason: format!("{}: {error}", endpoint.origin()),
                after: None,
            },
        }
    }

    fn classify(&self, response: &Response, dispatch: &Dispatch) -> Verdict {
        let status = response.status;
        if status.is_success() {
            return Verdict::Delivered {
                result: Some(self.endpoint.confidential.result(
                    status.as_u16(),
                    response.whole_body(),
                    dispatch,
                )),
            };
        }
        let excerpt = self.endpoint.confidential.excerpt(&response.body, dispatch);
        let reason = match excerpt.as_str() {
            _ if status.is_redirection() => {
                format!("HTTP {}: redirects are not followed", status.as_u16())
            }
            "" => format!("HTTP {}", status.as_u16()),
            _ => format!("HTTP {}: {excerpt}", status.as_u16()),
        };
        match (status, response.retry_after.filter(|wait| !wait.is_zero())) {
            (StatusCode::GONE, _) => Verdict::Gone { reason },
            (StatusCode::TOO_MANY_REQUESTS, after) | (_, after @ Some(_)) => {
                Verdict::Throttled { reason, after }
            }
            _ => Verdict::Retry {
                reason,
                after: None,
            },
        }
    }
}

impl Handler for Webhook {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.send(dispatch))
    }
}
