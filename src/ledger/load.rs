//! Publishes a stream of events in one transaction, so that it is loaded whole or not at all.
//!
//! Each event goes to SQL's `publish_many` as the JSON text that was read. The database is the
//! judge of its keys, and names what is wrong with them.

use std::collections::HashMap;
use std::time::Instant;

use serde_json::value::RawValue;

use super::input::{BadLine, Item};
use crate::policy::schema::Schemas;
use crate::store::{self, Id, Session};
use crate::telemetry::metrics;

/// A batch ends with the event that reaches one of these.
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

/// What a load has published.
#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) count: usize,
    pub(crate) first_event_id: Option<Id>,
    pub(crate) last_event_id: Option<Id>,
}

impl Loaded {
    fn add(&mut self, event_ids: &[Id]) {
        self.count += event_ids.len();
        if self.first_event_id.is_none() {
            self.first_event_id = event_ids.first().copied();
        }
        self.last_event_id = event_ids.last().copied();
    }
}

/// The events for one call of `publish_many`.
#[derive(Default)]
struct Batch {
    items: Vec<Item>,
    /// The line that ended the batch early.
    bad_line: Option<BadLine>,
}

/// Publishes all of `items`, or none. Reading them may block, as the caller has nothing else to do
/// meanwhile.
pub(crate) async fn load(
    session: &mut Session,
    items: impl Iterator<Item = Result<Item, BadLine>>,
) -> Result<Loaded, Error> {
    let mut transaction = session.begin().await.map_err(Error::Database)?;
    let waiting = store::publish::wait_for_slow_input(&mut transaction);
    waiting.await.map_err(Error::Database)?;
    let schemas = store::event_types::schemas(&mut transaction)
        .await
        .map_err(Error::Database)?;
    let mut items = items.map(|item| check_schema(item?, &schemas));
    let mut loaded = Loaded::default();
    loop {
        let batch = next_batch(&mut items);
        let array = json_array(&batch.items);
        let started = Instant::now();
        // The events before a bad line are sent all the same. If the database refuses one of them,
        // that earlier line is the one to name.
        let event_ids = match store::publish::publish_many(&mut transaction, &array).await {
            Ok(event_ids) => event_ids,
            Err(error) => {
                drop(transaction);
                return Err(locate(session, &batch.items, error).await);
            }
        };
        if let Some(bad_line) = batch.bad_line {
            return Err(bad_line.into());
        }
        if event_ids.is_empty() {
            break;
        }
        metrics::appended(started.elapsed());
        loaded.add(&event_ids);
    }
    match transaction.commit().await.map_err(store::Error::from) {
        Ok(()) => Ok(loaded),
        Err(refused @ store::Error::Refused { .. }) => Err(Error::Database(refused)),
        Err(lost) => Err(Error::Unconfirmed(lost)),
    }
}

/// Checks an event of a declared type against its whole schema, where the database checks only the
/// required fields. An event that asks for no version is given the one that it fits.
///
/// An event that is wrong in any other way passes, so that the database names the fault.
fn check_schema(mut item: Item, declared: &HashMap<String, Schemas>) -> Result<Item, BadLine> {
    if declared.is_empty() {
        return Ok(item);
    }
    // As in jsonb, the last of two equal keys counts.
    let fields: HashMap<String, &RawValue> = serde_json::from_str(&item.json).unwrap_or_default();
    let event_type = text_of(&fields, "event_type");
    let Some(schemas) = event_type.and_then(|name| declared.get(&name)) else {
        return Ok(item);
    };
    let payload = fields.get("payload").map(|payload| payload.get());
    let Some(payload) = payload.filter(|json| json.starts_with('{')) else {
        return Ok(item);
    };
    let asked = text_of(&fields, "event_version").map(|text| parse_version(&text));
    let Ok(asked) = asked.transpose() else {
        return Ok(item);
    };

    let version = schemas.check(asked, payload).map_err(|faults| BadLine {
        line: item.line,
        cause: format!("invalid_payload: {faults}"),
    })?;
    if asked.is_none()
        && let Some(version) = version
    {
        // The new key goes before the object's closing brace.
        item.json.pop();
        item.json += &format!(r#", "event_version": {version}}}"#);
    }
    Ok(item)
}

/// A field as SQL's `->>` gives it: a string without its quotes, and `null` as nothing.
fn text_of(fields: &HashMap<String, &RawValue>, key: &str) -> Option<String> {
    let json = fields.get(key)?.get();
    serde_json::from_str(json).unwrap_or_else(|_| Some(json.to_owned()))
}

/// `publish_many` takes `2.0` for `2`.
fn parse_version(text: &str) -> Result<i32, std::num::ParseIntError> {
    text.strip_suffix(".0").unwrap_or(text).parse()
}

fn next_batch(items: &mut impl Iterator<Item = Result<Item, BadLine>>) -> Batch {
    let mut batch = Batch::default();
    let mut bytes = 0;
    while batch.items.len() < BATCH_EVENTS && bytes < BATCH_BYTES {
        match items.next() {
            Some(Ok(item)) => {
                bytes += item.json.len();
                batch.items.push(item);
            }
            Some(Err(bad_line)) => {
                batch.bad_line = Some(bad_line);
                break;
            }
            None => break,
        }
    }
    batch
}

fn json_array(items: &[Item]) -> String {
    let elements: Vec<&str> = items.iter().map(|item| item.json.as_str()).collect();
    format!("[{}]", elements.join(","))
}

/// Turns the refusal of a batch into an error about one line, if that line can be found.
async fn locate(session: &mut Session, batch: &[Item], error: store::Error) -> Error {
    if let Some(bad_line) = named_line(batch, &error.to_string()) {
        return bad_line.into();
    }
    if error.is_about_data()
        && let Some(bad_line) = unstorable_line(session, batch).await
    {
        return bad_line.into();
    }
    Error::Database(error)
}

/// The line of the event that a message such as `CODE: events[3]: CAUSE` names.
fn named_line(batch: &[Item], message: &str) -> Option<BadLine> {
    let (code, rest) = message.split_once(": events[")?;
    let (index, cause) = rest.split_once("]: ")?;
    let index: usize = index.parse().ok()?;
    Some(BadLine {
        line: batch.get(index)?.line,
        cause: format!("{code}: {cause}"),
    })
}

/// Valid JSON that jsonb cannot hold, such as `\u0000`, fails the whole array without saying where.
/// This tries the events one by one.
async fn unstorable_line(session: &mut Session, batch: &[Item]) -> Option<BadLine> {
    for item in batch {
        let checked = session
            .run(async |db| store::publish::check_json(db, &item.json).await)
            .await;
        let Err(cause) = checked else {
            continue;
        };
        let hint = if item.json.contains("\\u0000") {
            " (\\u0000)"
        } else {
            ""
        };
        return Some(BadLine {
            line: item.line,
            cause: format!("PostgreSQL cannot store this JSON: {cause}{hint}"),
        });
    }
    None
}
