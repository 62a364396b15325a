//! Checks a definition that came through the API, with the functions that check the file.
//!
//! The JSON becomes the same tree as YAML does. So each key of an endpoint or a subscription has
//! one default and one set of rules, in `endpoints.rs` or `subscriptions.rs`. The API narrows what
//! those rules accept, in `operations`, and never widens it.

use serde_json::{Map, Value};

use super::model::{Config, EndpointSettings, Subscription};
use super::problem::Position;
use super::reader::{Field, Origin, Reader};
use super::yaml::{Entry, Kind, Node};
use super::{endpoints, subscriptions};

/// The first mistake in a definition, after the name of its key.
pub(crate) type Mistake = String;

/// Checks the keys of an endpoint.
pub(crate) fn endpoint(definition: &Value) -> Result<EndpointSettings, Mistake> {
    read(definition, |field| endpoints::read_one(field).settings)
}

/// Checks the keys of a subscription.
///
/// Any worker may serve a request, whatever its own file holds, so no configuration is consulted.
/// The caller must ask the database whether the destination exists.
pub(crate) fn subscription(definition: &Value) -> Result<Subscription, Mistake> {
    read(definition, |field| {
        subscriptions::read_one(&Config::default(), field)
    })
}

/// Checks the key `events` of a subscription by itself.
pub(crate) fn events(globs: Value) -> Result<Vec<String>, Mistake> {
    let definition = Value::from_iter([("events", globs)]);
    read(&definition, |field| {
        let events = field.peek("events")?;
        Some(subscriptions::events(&Config::default(), &events))
    })
}

fn read<T>(definition: &Value, read: impl FnOnce(&Field<'_>) -> Option<T>) -> Result<T, Mistake> {
    let mut root = node(definition);
    // In a request, null stands for a key that is left out.
    if let Kind::Map(entries) = &mut root.kind {
        entries.retain(|entry| !entry.value.is_null());
    }
    let reader = Reader::new(Origin::Request, &|_| None);
    let value = read(&Field::root(&reader, &root));
    if let Some(problem) = reader.into_problems().into_iter().next() {
        return Err(problem.message);
    }
    value.ok_or_else(|| "the definition is incomplete".to_owned())
}

fn node(value: &Value) -> Node {
    let kind = match value {
        Value::Null => Kind::Null,
        Value::Bool(_) | Value::Number(_) => Kind::Scalar {
            text: value.to_string(),
            is_quoted: false,
        },
        Value::String(text) => Kind::Scalar {
            text: text.clone(),
            is_quoted: true,
        },
        Value::Array(items) => Kind::List(items.iter().map(node).collect()),
        Value::Object(members) => Kind::Map(entries(members)),
    };
    Node {
        at: Position::default(),
        kind,
    }
}

fn entries(members: &Map<String, Value>) -> Vec<Entry> {
    let entry = |(key, value): (&String, &Value)| Entry {
        key: key.clone(),
        at: Position::default(),
        value: node(value),
    };
    members.iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_request_cannot_name_a_file() {
        let definition = json!({
            "url": "http://127.0.0.1:1",
            "secret": "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw",
            "ca_file": "Cargo.toml",
        });
        assert_eq!(
            endpoint(&definition).err().as_deref(),
            Some("ca_file: a request cannot name a file")
        );
    }
}
