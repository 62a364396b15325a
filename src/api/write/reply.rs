//! The answer to a write that succeeded.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;

pub(in crate::api) struct Reply {
    pub(super) status: StatusCode,
    pub(super) body: String,
    pub(super) has_secret: bool,
    pub(super) audit: Option<Audit>,
    /// This is the stored answer to an earlier request with the same `Idempotency-Key`.
    is_repeat: bool,
}

/// What a write's audit event says.
pub(super) struct Audit {
    /// The event's type, without `operator.` in front.
    pub(super) action: &'static str,
    pub(super) payload: Value,
}

impl Reply {
    fn new(status: StatusCode, body: String) -> Self {
        Self {
            status,
            body,
            has_secret: false,
            audit: None,
            is_repeat: false,
        }
    }

    pub(in crate::api) fn ok(body: impl Serialize) -> Self {
        let body = serde_json::to_string(&body).unwrap_or_default();
        Self::new(StatusCode::OK, body)
    }

    pub(in crate::api) fn created(body: impl Serialize) -> Self {
        Self {
            status: StatusCode::CREATED,
            ..Self::ok(body)
        }
    }

    pub(super) fn repeated(status: StatusCode, body: String) -> Self {
        Self {
            is_repeat: true,
            ..Self::new(status, body)
        }
    }

    /// Has the write publish the audit event `operator.ACTION` in its transaction.
    pub(in crate::api) fn audit(self, action: &'static str, payload: Value) -> Self {
        Self {
            audit: Some(Audit { action, payload }),
            ..self
        }
    }

    /// Marks a body that holds a secret. Such a body is sealed before it is stored.
    pub(in crate::api) fn with_secret(self) -> Self {
        Self {
            has_secret: true,
            ..self
        }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let content_type = [(header::CONTENT_TYPE, "application/json")];
        let mut response = (self.status, content_type, self.body).into_response();
        if self.is_repeat {
            let headers = response.headers_mut();
            headers.insert("idempotent-replayed", HeaderValue::from_static("true"));
        }
        response
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(in crate::api) struct Changed {
    /// False if it already was so.
    pub(in crate::api) changed: bool,
}
