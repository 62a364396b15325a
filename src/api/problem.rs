//! Errors, as `application/problem+json` (RFC 9457).

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::log::RateLimitedLog;
use crate::{operations, store};

const MAX_DETAIL_LENGTH: usize = 2000;

/// The SQLSTATEs of a serialization failure, a deadlock, and a lock that was not available.
const CONTENTION: [&str; 3] = ["40001", "40P01", "55P03"];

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
        Self {
            code: code.to_owned(),
            detail: outboxd_contract::one_line(detail.as_ref(), MAX_DETAIL_LENGTH),
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default(),
        }
    }

    /// For a request that could not be read at all.
    pub(super) fn malformed(code: &str, detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, detail)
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

    /// What belongs to another tenant gets this answer too, so that its existence stays hidden.
    pub(super) fn not_found(what: &str) -> Self {
        Self::missing(format!("there is no {what}"))
    }

    /// As `not_found`, with a whole sentence for the detail.
    fn missing(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    pub(super) fn conflict(code: &str, detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::CONFLICT, code, detail)
    }

    pub(super) fn unavailable(detail: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }

    /// For an error that a function of the schema raised on purpose. See `schema/errors.sql`.
    fn refused_by_schema(sqlstate: &str, code: &str, detail: &str) -> Self {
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
}

impl From<operations::Error> for Problem {
    fn from(error: operations::Error) -> Self {
        use operations::Error;
        match error {
            Error::Invalid(detail) => Self::invalid(detail),
            Error::Forbidden(detail) => Self::forbidden(detail),
            Error::NotFound { kind, .. } => Self::not_found(&format!("such {kind}")),
            Error::Conflict { code, detail } => Self::conflict(code, detail),
            Error::Ambiguous { name, matches } => {
                let example = matches.first().map_or(&name, |first| &first.name);
                Self::invalid(format!(
                    "several have that name; write it in full, as {example}"
                ))
            }
            Error::NothingSelected => {
                Self::invalid("give up to 1000 ids, or a filter such as status")
            }
            Error::DispatchOfRun { .. } => Self::conflict("not_changeable", error.to_string()),
            Error::UnclearWindow => {
                Self::invalid("give from_id, to_id, since or until, or else all")
            }
            Error::ReplayUnderWay { .. } => Self::conflict("replay_under_way", error.to_string()),
            Error::RunNotStarted { .. } => Self::missing(error.to_string()),
            Error::RunWithoutSummary { .. } => {
                Self::missing(format!("{error}; POST /v1/runs/rebuild writes it anew"))
            }
            Error::WrongRunState(cause) => Self::conflict("wrong_run_state", cause),
            Error::UnknownFlow { .. } => Self::invalid("flow: no such flow is applied"),
            Error::Store(error) => error.into(),
        }
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        static LOG: RateLimitedLog = RateLimitedLog::new();

        let sqlstate = error.sqlstate();
        let text = error.to_string();
        if sqlstate.starts_with("OB")
            && let Some((code, detail)) = text.split_once(": ")
        {
            return Self::refused_by_schema(sqlstate, code, detail);
        }
        if error.is_about_data() {
            return Self::invalid(format!("PostgreSQL cannot take this: {text}"));
        }
        if CONTENTION.contains(&sqlstate) {
            return Self::conflict(
                "try_again",
                "another transaction was in the way, and nothing was changed",
            );
        }
        // The cause may name hosts and roles, so it goes to the log and not to the client.
        LOG.warn(format_args!("api: {text}"));
        Self::unavailable("the database did not answer; a write was made whole or not at all")
    }
}

impl From<sqlx::Error> for Problem {
    fn from(error: sqlx::Error) -> Self {
        store::Error::from(error).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or_default();
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let body = serde_json::json!(self).to_string();
        let mut response = (status, content_type, body).into_response();

        let headers = response.headers_mut();
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        } else if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
