//! Everything that generated code says about the declared event types.

use std::collections::BTreeMap;

use serde_json::Value;

use super::names::Scope;
use super::types::Definition;
use super::walk::{self, one_line_description};
use crate::config::EventType;

pub(crate) struct Model {
    /// A definition follows those that it uses, unless it uses them recursively.
    pub(super) definitions: Vec<Definition>,
    pub(super) events: Vec<Declared>,
}

/// One version of an event type.
pub(super) struct Declared {
    pub(super) event_type: String,
    pub(super) version: i32,
    is_newest: bool,
    /// The name of its payload's type.
    pub(super) name: String,
    pub(super) aggregate_type: String,
    pub(super) tier: &'static str,
    pub(super) direction: Option<&'static str>,
    pub(super) description: Option<String>,
}

impl Model {
    pub(crate) fn new(types: &BTreeMap<String, EventType>) -> Self {
        // The payloads are named first, so that no inner type takes the name of one.
        let mut names = Scope::for_types();
        let mut events = Vec::new();
        let mut schemas: Vec<&Value> = Vec::new();
        for (event_type, declared) in types {
            let newest = declared.versions.keys().next_back();
            for (number, version) in declared.versions.iter().rev() {
                let is_newest = Some(number) == newest;
                let name = if is_newest {
                    names.take_type_name(event_type)
                } else {
                    names.take_type_name(&format!("{event_type} v{number}"))
                };
                schemas.push(&version.schema);
                events.push(Declared {
                    event_type: event_type.clone(),
                    version: *number,
                    is_newest,
                    name,
                    aggregate_type: aggregate_type(event_type, declared).to_owned(),
                    tier: declared.tier(),
                    direction: declared.direction,
                    description: version.description.as_deref().map(one_line_description),
                });
            }
        }

        let mut definitions = Vec::new();
        for (event, schema) in events.iter().zip(schemas) {
            let description = event.description.clone();
            definitions.extend(walk::define(schema, &event.name, description, &mut names));
        }
        Self {
            definitions,
            events,
        }
    }

    /// The newest version of each type.
    pub(super) fn newest(&self) -> impl Iterator<Item = &Declared> {
        self.events.iter().filter(|event| event.is_newest)
    }
}

/// The declared aggregate type, or else the first segment of the event type.
fn aggregate_type<'a>(event_type: &'a str, declared: &'a EventType) -> &'a str {
    if let Some(aggregate_type) = &declared.aggregate_type {
        return aggregate_type;
    }
    let first_segment = event_type.split('.').find(|segment| !segment.is_empty());
    first_segment.unwrap_or(event_type)
}
