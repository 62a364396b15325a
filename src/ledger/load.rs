//! Publishes a stream of events in one transaction, so that it is loaded whole or not at all.

use std::collections::HashMap;
use std::time::Instant;

use serde_json::value::RawValue;

use super::input::{BadLine, Item};
use crate::policy::schema::Schemas;
use crate::store::{self, Id, Session};
use crate::telemetry::metrics;

const BATCH_EVENTS: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Input(#[from] BadLine),
    #[error(transparent)]
    Database(store::Error),
    /// The commit was sent, and no answer came.
    #[error("{0}")]
    Unconfirmed(store::Error),
}

#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) count: usize,
    pub(crate) first_event_id: Option<Id>,
    pub(crate) last_event_id: Option<Id>,
}

/// `items` may block: the caller has nothing else to do meanwhile.
pub(crate) async fn load(
    session: &mut Session,
    items: impl Iterator<Item = Result<Item, BadLine>>,
) -> Result<Loaded, Error> {
    let mut transaction = session.begin().await.map_err(Error::Database)?;
    let schemas = store::event_types::schemas(&mut transaction)
        .await
        .map_err(Error::Database)?;
    let (mut items, mut loaded) = (
        items.map(|item| conform(item?, &schemas)),
        Loaded::default(),
    );
    loop {
        let (batch, bad_line) = next_batch(&mut items);
        let array = format!(
            "[{}]",
            batch
                .iter()
                .map(|item| item.json.as_str())
                .collect::<Vec<_>>()
                .join(",")
        );
        let started = Instant::now();
        // Even with a bad line in hand: an earlier one, which only the database can see, is named first.
        let ids = match store::publish::publish_many(&mut transaction, &array).await {
            Ok(ids) => ids,
            Err(error) => {
                drop(transaction);
                return Err(blame(session, &batch, error).await);
            }
        };
        if let Some(bad_line) = bad_line {
            return Err(bad_line.into());
        }
        let Some(last) = ids.last() else { break };
        metrics::appended(started.elapsed());
        loaded.count += ids.len();
        loaded.first_event_id = loaded.first_event_id.or(ids.first().copied());
        loaded.last_event_id = Some(*last);
    }
    transaction
        .commit()
        .await
        .map_err(|error| match store::Error::from(error) {
            refused @ store::Error::Refused { .. } => Error::Database(refused),
            lost => Error::Unconfirmed(lost),
        })?;
    Ok(loaded)
}

/// Checks the whole schema of a declared type, where the database checks only the required fields.
fn conform(mut item: Item, declared: &HashMap<String, Schemas>) -> Result<Item, BadLine> {
    if declared.is_empty() {
        return Ok(item);
    }
    // As in jsonb, the last of two equal keys counts. Whatever else is wrong with the event, the database names.
    let fields: HashMap<String, &RawValue> = serde_json::from_str(&item.json).unwrap_or_default();
    let text = |key: &str| {
        fields
            .get(key)
            .map(|value| value.get())
            .filter(|json| *json != "null")
            .map(|json| serde_json::from_str::<String>(json).unwrap_or_else(|_| json.to_owned()))
    };
    let asked = text("event_version")
        .map(|text| text.strip_suffix(".0").unwrap_or(&text).parse())
        .transpose();
    let (Some(schemas), Some(payload), Ok(asked)) = (
        text("event_type").and_then(|name| declared.get(&name)),
        fields.get("payload"),
        asked,
    ) else {
        return Ok(item);
    };
    let refusal = |faults| BadLine {
        line: item.line,
        cause: format!("invalid_payload: {faults}"),
    };
    if payload.get().starts_with('{')
        && let (Some(version), None) =
            (schemas.check(asked, payload.get()).map_err(refusal)?, asked)
    {
        item.json.pop();
        item.json += &format!(r#", "event_version": {version}}}"#);
    }
    Ok(item)
}

fn next_batch(
    items: &mut impl Iterator<Item = Result<Item, BadLine>>,
) -> (Vec<Item>, Option<BadLine>) {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_EVENTS && bytes < BATCH_BYTES {
        match items.next() {
            Some(Ok(item)) => {
                bytes += item.json.len();
                batch.push(item);
            }
            Some(Err(bad_line)) => return (batch, Some(bad_line)),
            None => break,
        }
    }
    (batch, None)
}

/// Finds the line that a refused batch was refused for.
async fn blame(session: &mut Session, batch: &[Item], error: store::Error) -> Error {
    let message = error.to_string();
    let by_index = message.split_once(": events[").and_then(|(code, rest)| {
        let (index, cause) = rest.split_once("]: ")?;
        Some(BadLine {
            line: batch.get(index.parse::<usize>().ok()?)?.line,
            cause: format!("{code}: {cause}"),
        })
    });
    if let Some(bad_line) = by_index {
        return bad_line.into();
    }
    // Valid JSON that jsonb cannot hold, such as \u0000, fails the whole array without saying where.
    if error.is_about_data() {
        for item in batch {
            if let Err(cause) = session
                .run(async |db| store::publish::check_json(db, &item.json).await)
                .await
            {
                let hint = if item.json.contains("\\u0000") {
                    " (\\u0000)"
                } else {
                    ""
                };
                return BadLine {
                    line: item.line,
                    cause: format!("PostgreSQL cannot store this JSON: {cause}{hint}"),
                }
                .into();
            }
        }
    }
    Error::Database(error)
}
