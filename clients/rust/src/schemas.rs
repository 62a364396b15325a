//! Whether a payload fits the JSON Schema of its type.

use std::collections::BTreeMap;

use jsonschema::error::ValidationErrorKind;
use jsonschema::{ValidationError, Validator};
use outboxd_contract::one_line;
use serde_json::{Value, json};

/// A refusal names this many fields at most.
const MAX_FAULTS: usize = 5;
const MAX_FAULT_CHARS: usize = 300;

/// The schema of a type that declares none.
pub fn any_object() -> Value {
    json!({"type": "object"})
}

/// Compiles a schema, and never fetches a `$ref`. An error is the JSON Pointer of the place in the
/// schema, and the cause.
pub fn compile(schema: &Value) -> Result<Validator, (String, String)> {
    jsonschema::options()
        .should_validate_formats(true)
        .build(schema)
        .map_err(|error| (error.instance_path().to_string(), error.to_string()))
}

/// The compiled versions of one event type.
pub struct Schemas {
    event_type: String,
    /// A version without a validator takes any object, even one that serde_json cannot parse.
    versions: BTreeMap<i32, Option<Validator>>,
}

impl Schemas {
    /// Compiles the schemas, each of which comes with its version.
    pub fn new<'a>(
        event_type: &str,
        schemas: impl IntoIterator<Item = (&'a i32, &'a Value)>,
    ) -> Result<Self, String> {
        let mut versions = BTreeMap::new();
        for (&version, schema) in schemas {
            if *schema == any_object() {
                versions.insert(version, None);
                continue;
            }
            let validator = compile(schema).map_err(|(_, cause)| {
                format!("the schema of {event_type}, version {version}, cannot be used: {cause}")
            })?;
            versions.insert(version, Some(validator));
        }
        Ok(Self {
            event_type: event_type.to_owned(),
            versions,
        })
    }

    /// The version that the payload has: the one that was `asked` for, or else the newest that
    /// fits. It is `None` if the version that was asked for has no schema.
    ///
    /// An error is about the newest version that was tried. It names fields, and quotes no value.
    pub fn check(&self, asked: Option<i32>, payload: &str) -> Result<Option<i32>, String> {
        let mut parsed = None;
        let mut refusal = None;
        for (&version, validator) in self.versions.iter().rev() {
            if asked.is_some_and(|asked| asked != version) {
                continue;
            }
            let Some(validator) = validator else {
                return Ok(Some(version));
            };
            let parsed = parsed.get_or_insert_with(|| serde_json::from_str::<Value>(payload));
            let faults = match parsed {
                Ok(payload) if validator.is_valid(payload) => return Ok(Some(version)),
                Ok(payload) => list_faults(validator, payload),
                Err(error) => format!("payload: it cannot be checked, as {error}"),
            };
            if refusal.is_none() {
                refusal = Some(format!("{faults} ({}, version {version})", self.event_type));
            }
        }
        match refusal {
            Some(refusal) => Err(refusal),
            None => Ok(None),
        }
    }
}

fn list_faults(validator: &Validator, payload: &Value) -> String {
    let errors = validator.iter_errors(payload).take(MAX_FAULTS);
    let faults: Vec<String> = errors.map(|error| describe(&error, payload)).collect();
    faults.join("; ")
}

fn describe(error: &ValidationError<'_>, payload: &Value) -> String {
    let path = path_to(error.instance_path().as_str(), payload);
    let text = match error.kind() {
        ValidationErrorKind::Required { property } => {
            let field = property.as_str().unwrap_or_default();
            format!("{path}.{field}: required, and missing")
        }
        ValidationErrorKind::AdditionalProperties { unexpected } if !unexpected.is_empty() => {
            let field = &unexpected[0];
            format!("{path}.{field}: not in the schema, which allows no other field")
        }
        _ => format!("{path}: {}", error.masked_with("it")),
    };
    one_line(&text, MAX_FAULT_CHARS)
}

/// A JSON Pointer as a path such as `payload.lines[0].sku`. Only the payload can tell whether a
/// number in the pointer is an index or a key.
fn path_to(pointer: &str, payload: &Value) -> String {
    let mut path = "payload".to_owned();
    let mut value = payload;
    for step in steps(pointer) {
        if value.is_array()
            && let Ok(index) = step.parse::<usize>()
        {
            path += &format!("[{index}]");
            value = &value[index];
        } else {
            path += &format!(".{step}");
            value = &value[&step];
        }
    }
    path
}

/// The keys and indexes of a JSON Pointer.
pub fn steps(pointer: &str) -> impl Iterator<Item = String> {
    pointer
        .split('/')
        .skip(1)
        .map(|step| step.replace("~1", "/").replace("~0", "~"))
}
