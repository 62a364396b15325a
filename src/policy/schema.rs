//! Reading a payload's JSON Schema. The check of a payload against it is in the crate
//! `outboxd-client`, and is re-exported here.

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use outboxd_client::internal::{Schemas, any_object, compile, steps};
use serde_json::Value;

/// [`parts`] follows the references of this many parts at most, as references may form a circle.
const MAX_REFERENCES: usize = 16;

/// What a `$ref` within `root` points to.
pub(crate) fn referent<'a>(schema: &Value, root: &'a Value) -> Option<&'a Value> {
    let reference = schema.get("$ref")?.as_str()?;
    root.pointer(reference.strip_prefix('#')?)
}

/// A schema, and all those that apply to the same value through `$ref` and `allOf`.
pub(crate) fn parts<'a>(schema: &'a Value, root: &'a Value) -> Vec<&'a Value> {
    let mut parts = vec![schema];
    for index in 0..MAX_REFERENCES {
        let Some(&part) = parts.get(index) else {
            break;
        };
        parts.extend(referent(part, root));
        parts.extend(items(&part["allOf"]));
    }
    parts
}

/// A list's items. A lone value is a list of one.
pub(crate) fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        other => std::slice::from_ref(other),
    }
}

/// The strings among a list's [`items`].
pub(crate) fn words(value: &Value) -> impl Iterator<Item = &str> {
    items(value).iter().filter_map(Value::as_str)
}

/// The required top-level fields.
pub(crate) fn required(schema: &Value) -> BTreeSet<&str> {
    parts(schema, schema)
        .into_iter()
        .flat_map(|part| words(&part["required"]))
        .collect()
}

/// The types that top-level fields may have, as `jsonb_typeof` names them.
pub(crate) fn field_types(schema: &Value) -> BTreeMap<&str, Vec<&str>> {
    let mut fields = BTreeMap::new();
    for part in parts(schema, schema) {
        let Some(properties) = part["properties"].as_object() else {
            continue;
        };
        for (name, field) in properties {
            let types: Vec<&str> = words(&field["type"]).map(jsonb_type).collect();
            if !types.is_empty() {
                fields.insert(name.as_str(), types);
            }
        }
    }
    fields
}

fn jsonb_type(schema_type: &str) -> &str {
    if schema_type == "integer" {
        "number"
    } else {
        schema_type
    }
}
