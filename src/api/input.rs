//! Reading paths, queries and bodies. Whatever is wrong with one is a problem that names it.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use chrono::{DateTime, Utc};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Problem;
use crate::config::values;

const MAX_BODY: usize = 8 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_LIMIT: i64 = 1000;

pub(super) struct Params<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // An empty value is none, as a form would send it.
        let given = parts
            .uri
            .query()
            .unwrap_or_default()
            .split('&')
            .filter(|pair| {
                pair.split_once('=')
                    .is_some_and(|(_, value)| !value.is_empty())
            });
        let uri = format!("/?{}", given.collect::<Vec<_>>().join("&"))
            .parse()
            .unwrap_or_default();
        Query::try_from_uri(&uri)
            .map(|query| Self(query.0))
            .map_err(|error| malformed("invalid_query", error.body_text()))
    }
}

/// The one variable of a route's path.
pub(super) struct Segment<T>(pub(super) T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        Path::from_request_parts(parts, state)
            .await
            .map(|path| Self(path.0))
            .map_err(|_| Problem::not_found("such name or id"))
    }
}

/// A whole body, which counts against the memory for all bodies until it is dropped.
pub(super) struct Bytes {
    pub(super) bytes: Vec<u8>,
    _room: Vec<OwnedSemaphorePermit>,
}

pub(super) async fn body(
    memory: &Arc<Semaphore>,
    headers: &HeaderMap,
    body: Body,
) -> Result<Bytes, Problem> {
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body_too_large",
            "the body is over 8 MiB",
        )
    };
    let mut chunks = body.into_data_stream();
    let read =
        async {
            if text(headers, header::CONTENT_LENGTH.as_str()).and_then(|length| length.parse().ok())
                > Some(MAX_BODY)
            {
                return Err(too_large());
            }
            let (mut bytes, mut room, mut kilobytes) = (Vec::new(), Vec::new(), 16);
            while let Some(chunk) = chunks.next().await {
                bytes.extend_from_slice(
                    &chunk.map_err(|_| malformed("invalid_body", "the body was cut short"))?,
                );
                if bytes.len() > MAX_BODY {
                    return Err(too_large());
                }
                // The first few are free, so that large bodies cannot shut out small ones.
                let more = (bytes.len() >> 10).saturating_sub(kilobytes);
                if more > 0 {
                    let permit = Arc::clone(memory).try_acquire_many_owned(more as u32);
                    room.push(permit.map_err(|_| {
                        Problem::unavailable("too many large bodies are being sent")
                    })?);
                    kilobytes += more;
                }
            }
            Ok(Bytes { bytes, _room: room })
        };
    let too_slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "body_too_slow",
            "the body took over 30 s",
        )
    };
    let outcome = tokio::time::timeout(BODY_TIMEOUT, read)
        .await
        .map_err(too_slow)?;
    if outcome.is_err() && !headers.contains_key(header::EXPECT) {
        // Many clients read no answer until they have sent all. Closing on them would show as a broken pipe.
        tokio::spawn(tokio::time::timeout(
            Duration::from_secs(2),
            chunks
                .take_while(|chunk| std::future::ready(chunk.is_ok()))
                .count(),
        ));
    }
    outcome
}

/// An empty body is `{}`.
pub(super) fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let json = object(if bytes.trim_ascii().is_empty() {
        b"{}"
    } else {
        bytes
    })?;
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json.get())).map_err(
        |error| {
            let (path, cause) = (error.path().to_string(), error.inner().to_string());
            let cause = cause
                .rsplit_once(" at line ")
                .map_or(&*cause, |(cause, _)| cause);
            Problem::invalid(if path == "." {
                cause.to_owned()
            } else {
                format!("{path}: {cause}")
            })
        },
    )
}

pub(super) fn object(bytes: &[u8]) -> Result<&RawValue, Problem> {
    let json: &RawValue = serde_json::from_slice(bytes).map_err(|error| {
        malformed(
            "invalid_json",
            format!("the body is not JSON in UTF-8: {error}"),
        )
    })?;
    json.get().starts_with('{').then_some(json).ok_or_else(|| {
        Problem::invalid(r#"the body must be a JSON object; a batch is {"events": [...]}"#)
    })
}

/// The body of a write that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}

fn malformed(code: &str, detail: impl AsRef<str>) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, code, detail)
}

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes())
        .ok()
        .filter(|text| !text.is_empty())
}

pub(super) fn limit(limit: Option<i64>) -> Result<i64, Problem> {
    Some(limit.unwrap_or(100))
        .filter(|limit| (1..=MAX_LIMIT).contains(limit))
        .ok_or_else(|| Problem::invalid("limit: expected 1 to 1000"))
}

pub(super) fn moment(field: &str, text: Option<&str>) -> Result<Option<DateTime<Utc>>, Problem> {
    // In a query, the + of an offset that was not encoded has become a space.
    let read = |text: &str| {
        values::moment(text, Utc::now())
            .or_else(|cause| values::moment(&text.replace(' ', "+"), Utc::now()).or(Err(cause)))
    };
    text.map(read).transpose().map_err(Problem::of(field))
}

/// A list with commas, of which each is one of `accepted`.
pub(super) fn statuses(
    text: Option<&str>,
    accepted: &[&str],
) -> Result<Option<Vec<String>>, Problem> {
    let choices: Vec<(&str, &str)> = accepted.iter().map(|word| (*word, *word)).collect();
    let list = |text: &str| {
        text.split(',')
            .map(|word| values::keyword(word, &choices).map(str::to_owned))
            .collect::<Result<_, _>>()
    };
    text.map(list).transpose().map_err(Problem::of("status"))
}

/// A page of things that have names.
#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ByName {
    /// The last name of the page before.
    #[serde(default)]
    pub(super) after: String,
    #[param(minimum = 1, maximum = 1000)]
    pub(super) limit: Option<i64>,
    pub(super) tenant_id: Option<String>,
}

/// How a page ends.
#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct More {
    /// If so, ask again from the last id or name of this page.
    pub(super) has_more: bool,
}

/// Of rows that were asked for with one to spare.
pub(super) fn cut<T>(rows: &mut Vec<T>, limit: i64) -> More {
    let has_more = rows.len() as i64 > limit;
    rows.truncate(limit as usize);
    More { has_more }
}

/// A response type: a list under a name, with `has_more`.
macro_rules! page {
    ($name:ident { $field:ident: $row:ty }) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        pub(super) struct $name {
            $field: Vec<$row>,
            #[serde(flatten)]
            more: super::input::More,
        }
    };
}
pub(super) use page;
