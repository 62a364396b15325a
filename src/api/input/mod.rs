//! Reading paths, queries and bodies. Whatever is wrong with one is a problem that names it.

mod body;
mod paging;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::HeaderMap;
use axum::http::request::Parts;
pub(super) use body::{Bytes, Nothing, body, json, object};
use chrono::{DateTime, Utc};
pub(super) use paging::{ByName, More, cut, limit, page};
use serde::de::DeserializeOwned;

use super::Problem;
use crate::config::values;

/// The parameters of a query. One whose value is empty counts as left out, because that is how a
/// form sends an empty field.
pub(super) struct Params<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = parts.uri.query().unwrap_or_default();
        let pairs: Vec<&str> = query.split('&').filter(|pair| has_value(pair)).collect();
        let uri = format!("/?{}", pairs.join("&")).parse().unwrap_or_default();
        match Query::try_from_uri(&uri) {
            Ok(Query(params)) => Ok(Self(params)),
            Err(error) => Err(Problem::malformed("invalid_query", error.body_text())),
        }
    }
}

fn has_value(pair: &str) -> bool {
    pair.split_once('=')
        .is_some_and(|(_, value)| !value.is_empty())
}

/// The one variable of a route's path.
pub(super) struct Segment<T>(pub(super) T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        match Path::from_request_parts(parts, state).await {
            Ok(Path(value)) => Ok(Self(value)),
            Err(_) => Err(Problem::not_found("such name or id")),
        }
    }
}

/// A header's value, unless it is empty or not UTF-8.
pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let text = str::from_utf8(headers.get(name)?.as_bytes()).ok()?;
    if text.is_empty() { None } else { Some(text) }
}

/// Reads a time, in any of the forms that the commands take.
pub(super) fn moment(field: &str, text: Option<&str>) -> Result<Option<DateTime<Utc>>, Problem> {
    let Some(text) = text else {
        return Ok(None);
    };
    let cause = match values::moment(text, Utc::now()) {
        Ok(time) => return Ok(Some(time)),
        Err(cause) => cause,
    };
    // If the client did not encode the + of an offset, the query's decoder made a space of it.
    match values::moment(&text.replace(' ', "+"), Utc::now()) {
        Ok(time) => Ok(Some(time)),
        Err(_) => Err(Problem::of(field)(cause)),
    }
}

/// Reads statuses that are separated by commas. Each must be one of `choices`, in any case.
pub(super) fn status_list<T: Copy>(
    text: Option<&str>,
    choices: &[(&str, T)],
) -> Result<Option<Vec<T>>, Problem> {
    let Some(text) = text else {
        return Ok(None);
    };
    let mut statuses = Vec::new();
    for word in text.split(',') {
        statuses.push(values::keyword(word, choices).map_err(Problem::of("status"))?);
    }
    Ok(Some(statuses))
}
