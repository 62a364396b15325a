//! Reading a request's body, within limits on its size, its time and the memory of all bodies.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::api::Problem;

const MAX_BYTES: usize = 8 << 20;
/// This much of each body needs no reservation, so that large bodies cannot shut out small ones.
const FREE_KILOBYTES: usize = 16;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A whole body, which counts against the memory for all bodies until it is dropped.
pub(in crate::api) struct Bytes {
    pub(in crate::api) bytes: Vec<u8>,
    _reserved: Vec<OwnedSemaphorePermit>,
}

/// Reads a whole body. `memory` has a permit for each KiB that bodies may take.
pub(in crate::api) async fn body(
    memory: &Arc<Semaphore>,
    headers: &HeaderMap,
    body: Body,
) -> Result<Bytes, Problem> {
    let mut chunks = body.into_data_stream();
    let Ok(outcome) = timeout(READ_TIMEOUT, read(memory, headers, &mut chunks)).await else {
        return Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "body_too_slow",
            "the body took over 30 s",
        ));
    };
    // Many clients read no answer until they have sent the whole body. If the connection closed
    // now, they would see a broken pipe and not the problem. A client that sent `Expect` does look
    // for an answer first.
    if outcome.is_err() && !headers.contains_key(header::EXPECT) {
        tokio::spawn(timeout(DISCARD_TIMEOUT, discard(chunks)));
    }
    outcome
}

async fn read(
    memory: &Arc<Semaphore>,
    headers: &HeaderMap,
    chunks: &mut BodyDataStream,
) -> Result<Bytes, Problem> {
    if declared_length(headers).is_some_and(|length| length > MAX_BYTES) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    let mut reserved = Vec::new();
    let mut allowed_kilobytes = FREE_KILOBYTES;
    while let Some(chunk) = chunks.next().await {
        let Ok(chunk) = chunk else {
            return Err(Problem::malformed("invalid_body", "the body was cut short"));
        };
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_BYTES {
            return Err(too_large());
        }
        let lacking = (bytes.len() >> 10).saturating_sub(allowed_kilobytes);
        if lacking > 0 {
            let Ok(permits) = Arc::clone(memory).try_acquire_many_owned(lacking as u32) else {
                return Err(Problem::unavailable("too many large bodies are being sent"));
            };
            reserved.push(permits);
            allowed_kilobytes += lacking;
        }
    }
    Ok(Bytes {
        bytes,
        _reserved: reserved,
    })
}

fn declared_length(headers: &HeaderMap) -> Option<usize> {
    let length = super::text(headers, header::CONTENT_LENGTH.as_str())?;
    length.parse().ok()
}

async fn discard(mut chunks: BodyDataStream) {
    while let Some(Ok(_)) = chunks.next().await {}
}

fn too_large() -> Problem {
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        "body_too_large",
        "the body is over 8 MiB",
    )
}

/// Reads a body that is a JSON object. An empty body counts as `{}`.
pub(in crate::api) fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let mut bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
    if bytes.trim_ascii().is_empty() {
        bytes = b"{}";
    }
    let mut deserializer = serde_json::Deserializer::from_str(object(bytes)?.get());
    serde_path_to_error::deserialize(&mut deserializer).map_err(invalid_field)
}

/// Names the field that is at fault by its path, in place of a line and a column.
fn invalid_field(error: serde_path_to_error::Error<serde_json::Error>) -> Problem {
    let path = error.path().to_string();
    let message = error.inner().to_string();
    let cause = match message.rsplit_once(" at line ") {
        Some((cause, _position)) => cause,
        None => &message,
    };
    if path == "." {
        Problem::invalid(cause)
    } else {
        Problem::invalid(format!("{path}: {cause}"))
    }
}

/// Checks that a body is a JSON object, and gives its text.
pub(in crate::api) fn object(bytes: &[u8]) -> Result<&RawValue, Problem> {
    let json: &RawValue = serde_json::from_slice(bytes).map_err(|error| {
        let detail = format!("the body is not JSON in UTF-8: {error}");
        Problem::malformed("invalid_json", detail)
    })?;
    if !json.get().starts_with('{') {
        return Err(Problem::invalid(
            r#"the body must be a JSON object; a batch is {"events": [...]}"#,
        ));
    }
    Ok(json)
}

/// The body of a write that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::api) struct Nothing {}
