//! Errors, as `application/problem+json` (RFC 9457).

use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::{operations, store};

/// Lets one line into the log every ten seconds.
pub(super) struct Hush(Mutex<Option<Instant>>);

impl Hush {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub(super) fn warn(&self, line: std::fmt::Arguments<'_>) {
        if let Ok(mut logged) = self.0.try_lock()
            && logged.is_none_or(|at| at.elapsed() > Duration::from_secs(10))
        {
            *logged = Some(Instant::now());
            tracing::warn!("{line}");
        }
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Problem {
    /// What went wrong, for programs; such as `idempotency_key_reuse`.
    code: String,
    /// The same for people, with the field at fault.
    detail: String,
    status: u16,
    title: &'static str,
}

impl Problem {
    pub(super) fn new(status: StatusCode, code: &str, detail: impl AsRef<str>) -> Self {
        let (title, detail) = (
            status.canonical_reason().unwrap_or_default(),
            outboxd_contract::one_line(detail.as_ref(), 2000),
        );
        Self {
            code: code.to_owned(),
            detail,
            status: status.as_u16(),
            title,
        }
    }

    pub(super) fn invalid(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_argument", detail)
    }

    /// For `map_err`, where the cause does not name its field.
    pub(super) fn of<E: std::fmt::Display>(field: &str) -> impl Fn(E) -> Self {
        move |cause| Self::invalid(format!("{field}: {cause}"))
    }

    pub(super) fn forbidden(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }

    /// Also for what is another tenant's.
    pub(super) fn not_found(what: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "not_found",
            format!("there is no {what}"),
        )
    }

    pub(super) fn conflict(code: &str, detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::CONFLICT, code, detail)
    }

    pub(super) fn unavailable(detail: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }
}

impl From<operations::Error> for Problem {
    fn from(error: operations::Error) -> Self {
        use operations::Error;
        match error {
            Error::Invalid(detail) => Self::invalid(detail),
            Error::Forbidden(detail) => Self::forbidden(detail),
            Error::NotFound { kind, .. } => Self::not_found(&format!("such {kind}")),
            Error::Conflict { code, detail } => Self::conflict(code, detail),
            Error::Store(error) => error.into(),
        }
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        let (sqlstate, text) = (error.sqlstate(), error.to_string());
        match text.split_once(": ").filter(|_| sqlstate.starts_with("OB")) {
            Some((code, detail)) => {
                let status = match sqlstate {
                    "OB002" => StatusCode::PAYLOAD_TOO_LARGE,
                    "OB003" | "OB004" | "OB010" => StatusCode::CONFLICT,
                    "OB008" => StatusCode::SERVICE_UNAVAILABLE,
                    _ => StatusCode::UNPROCESSABLE_ENTITY,
                };
                let advice = if code == "invalid_filter" {
                    "; a filter is a jsonpath, such as $.total > 100"
                } else {
                    ""
                };
                Self::new(status, code, format!("{detail}{advice}"))
            }
            None if error.is_about_data() => {
                Self::invalid(format!("PostgreSQL cannot take this: {text}"))
            }
            None if ["40001", "40P01", "55P03"].contains(&sqlstate) => Self::conflict(
                "try_again",
                "another transaction was in the way, and nothing was changed",
            ),
            // The cause may name hosts and roles, so it goes to the log.
            None => {
                static LOG: Hush = Hush::new();
                LOG.warn(format_args!("api: {text}"));
                Self::unavailable(
                    "the database did not answer; a write was made whole or not at all",
                )
            }
        }
    }
}

impl From<sqlx::Error> for Problem {
    fn from(error: sqlx::Error) -> Self {
        store::Error::from(error).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, body) = (
            StatusCode::from_u16(self.status).unwrap_or_default(),
            serde_json::json!(self).to_string(),
        );
        let mut response = (
            status,
            [(header::CONTENT_TYPE, "application/problem+json")],
            body,
        )
            .into_response();
        match status {
            StatusCode::UNAUTHORIZED => response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => response
                .headers_mut()
                .insert(header::RETRY_AFTER, HeaderValue::from_static("1")),
            _ => None,
        };
        response
    }
}
