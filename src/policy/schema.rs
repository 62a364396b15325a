//! A payload's JSON Schema, and whether a payload fits it.

use std::collections::{BTreeMap, BTreeSet};

use jsonschema::error::ValidationErrorKind;
use jsonschema::{ValidationError, Validator};
use outboxd_contract::one_line;
use serde_json::{Value, json};

/// A refusal names this many fields at most.
const MAX_FAULTS: usize = 5;
const MAX_REFERENCES: usize = 16;

/// The schema of a type that declares none.
pub(crate) fn any_object() -> Value {
    json!({"type": "object"})
}

/// No `$ref` is ever fetched. A refusal has the JSON Pointer of the place in the schema, and the cause.
pub(crate) fn compile(schema: &Value) -> Result<Validator, (String, String)> {
    let validator = jsonschema::options()
        .should_validate_formats(true)
        .build(schema);
    validator.map_err(|error| (error.instance_path().to_string(), error.to_string()))
}

/// The versions of one event type.
pub(crate) struct Schemas {
    event_type: String,
    /// `None` takes any object, even one that cannot be parsed here.
    versions: BTreeMap<i32, Option<Validator>>,
}

impl Schemas {
    pub(crate) fn new<'a>(
        event_type: &str,
        schemas: impl IntoIterator<Item = (&'a i32, &'a Value)>,
    ) -> Result<Self, String> {
        let version = |(version, schema): (&i32, &Value)| {
            let validator = (*schema != any_object())
                .then(|| compile(schema))
                .transpose();
            let refusal = |(_, cause)| {
                format!("the schema of {event_type}, version {version}, cannot be used: {cause}")
            };
            Ok((*version, validator.map_err(refusal)?))
        };
        let versions = schemas
            .into_iter()
            .map(version)
            .collect::<Result<_, String>>()?;
        Ok(Self {
            event_type: event_type.to_owned(),
            versions,
        })
    }

    /// The version that the payload has: the one that was `asked` for, or else the newest that fits. `None` if
    /// the version asked for has no schema. A refusal names fields, and quotes no value.
    pub(crate) fn check(&self, asked: Option<i32>, payload: &str) -> Result<Option<i32>, String> {
        let (mut parsed, mut refusal) = (None, None);
        for (version, validator) in self.versions.iter().rev() {
            if asked.is_some_and(|asked| asked != *version) {
                continue;
            }
            let Some(validator) = validator else {
                return Ok(Some(*version));
            };
            let faults = match parsed.get_or_insert_with(|| serde_json::from_str::<Value>(payload))
            {
                Ok(payload) if validator.is_valid(payload) => return Ok(Some(*version)),
                Ok(payload) => {
                    let faults = validator
                        .iter_errors(payload)
                        .take(MAX_FAULTS)
                        .map(|error| describe(&error, payload));
                    faults.collect::<Vec<_>>().join("; ")
                }
                Err(error) => format!("payload: it cannot be checked, as {error}"),
            };
            refusal.get_or_insert(format!("{faults} ({}, version {version})", self.event_type));
        }
        refusal.map_or(Ok(None), Err)
    }
}

fn describe(error: &ValidationError<'_>, payload: &Value) -> String {
    let (mut path, mut value) = ("payload".to_owned(), payload);
    for step in steps(error.instance_path().as_str()) {
        match (value, step.parse::<usize>()) {
            (Value::Array(_), Ok(index)) => {
                (path, value) = (format!("{path}[{index}]"), &value[index])
            }
            _ => (path, value) = (format!("{path}.{step}"), &value[&step]),
        }
    }
    let text = match error.kind() {
        ValidationErrorKind::Required { property } => {
            format!(
                "{path}.{}: required, and missing",
                property.as_str().unwrap_or_default()
            )
        }
        ValidationErrorKind::AdditionalProperties { unexpected } if !unexpected.is_empty() => {
            format!(
                "{path}.{}: not in the schema, which allows no other field",
                unexpected[0]
            )
        }
        _ => format!("{path}: {}", error.masked_with("it")),
    };
    one_line(&text, 300)
}

/// The keys and indexes of a JSON Pointer.
pub(crate) fn steps(pointer: &str) -> impl Iterator<Item = String> {
    pointer
        .split('/')
        .skip(1)
        .map(|step| step.replace("~1", "/").replace("~0", "~"))
}

/// What a `$ref` within `root` points to.
pub(crate) fn referent<'a>(schema: &Value, root: &'a Value) -> Option<&'a Value> {
    root.pointer(schema.get("$ref")?.as_str()?.strip_prefix('#')?)
}

/// A schema, and all those that hold with it by `$ref` and `allOf`.
pub(crate) fn parts<'a>(schema: &'a Value, root: &'a Value) -> Vec<&'a Value> {
    let (mut parts, mut next) = (vec![schema], 0);
    while let Some(part) = parts.get(next).copied().filter(|_| next < MAX_REFERENCES) {
        parts.extend(
            referent(part, root)
                .into_iter()
                .chain(items(&part["allOf"])),
        );
        next += 1;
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
    let fields = parts(schema, schema)
        .into_iter()
        .filter_map(|part| part["properties"].as_object())
        .flatten();
    let typed = fields.map(|(name, field)| {
        (
            name.as_str(),
            words(&field["type"])
                .map(|kind| if kind == "integer" { "number" } else { kind })
                .collect(),
        )
    });
    typed
        .filter(|(_, types): &(_, Vec<_>)| !types.is_empty())
        .collect()
}
