//! An event type's `payload`: a JSON Schema, written as YAML.

use serde_json::{Map, Value};

use super::problem::suggestion;
use super::reader::Field;
use super::shape;
use super::yaml::Kind;
use crate::policy::schema;

/// Keywords whose value is a schema, or a list of them.
const SCHEMA_KEYWORDS: &str = "additionalItems additionalProperties allOf anyOf contains \
    contentSchema else if items not oneOf prefixItems propertyNames then unevaluatedItems \
    unevaluatedProperties";
/// Keywords whose value has a schema for each name.
const NAMED_SCHEMA_KEYWORDS: &str =
    "$defs definitions dependentSchemas patternProperties properties";
const OTHER_KEYWORDS: &str = "$anchor $comment $dynamicAnchor $dynamicRef $id $ref $schema const \
    contentEncoding contentMediaType default dependencies dependentRequired deprecated \
    description enum example examples exclusiveMaximum exclusiveMinimum format maxContains \
    maximum maxItems maxLength maxProperties minContains minimum minItems minLength \
    minProperties multipleOf pattern readOnly required title type uniqueItems writeOnly";

const FORMATS: &str = "date date-time duration email hostname idn-email idn-hostname ipv4 ipv6 \
    iri iri-reference json-pointer regex relative-json-pointer time uri uri-reference \
    uri-template uuid";

pub(super) fn read(field: &Field<'_>) -> Option<Value> {
    if !matches!(field.kind(), Kind::Map(_)) {
        field.report("expected a JSON Schema, such as {type: object, required: [id]}");
        return None;
    }
    let value = subschema(field);
    if let Err((pointer, cause)) = schema::compile(&value) {
        report_invalid(field, &pointer, &cause);
        return None;
    }
    if let Some(types) = value.get("type")
        && schema::words(types).all(|name| name != "object")
    {
        field.report("a payload is a JSON object, so its `type` must be object");
    }
    Some(value)
}

/// Reports why a schema does not compile, as near as possible to where `pointer` leads in it.
fn report_invalid(root: &Field<'_>, pointer: &str, cause: &str) {
    let mut field = root.clone();
    for segment in schema::steps(pointer) {
        field = field.descend(&segment).unwrap_or(field);
    }
    let written = field.written().unwrap_or_default();
    let advice = if pointer.ends_with("/type") {
        "; a type is string, integer, number, boolean, object, array or null"
    } else if pointer.ends_with("/required") && is_among(&written, "true false") {
        "; `required` is a list of fields, beside `properties`"
    } else if is_among(&written, "string integer number boolean") {
        "; write it as {type: ...}"
    } else if cause.contains("retriev") || cause.contains("Resource") {
        "; a $ref can only point within this schema, as #/$defs/NAME"
    } else {
        ""
    };
    field.report(format!("not a valid JSON Schema: {cause}{advice}"));
}

/// `words` has spaces between its words.
fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

/// Reads a schema, or a list of them.
fn subschema(field: &Field<'_>) -> Value {
    match field.kind() {
        Kind::Map(_) => {
            let mut keywords = Map::new();
            for (key, value) in field.entries() {
                keywords.insert(key.to_owned(), keyword(key, &value));
            }
            let schema = Value::Object(keywords);
            check_required(field, &schema);
            schema
        }
        Kind::List(_) => field.items().iter().map(subschema).collect(),
        _ => serde_json::from_str(&shape::verbatim(field)).unwrap_or_default(),
    }
}

/// Reads the value of one keyword.
fn keyword(key: &str, field: &Field<'_>) -> Value {
    let is_single = !matches!(field.kind(), Kind::Map(_) | Kind::List(_));
    match key {
        "type" => types(field),
        "format" => format(field),
        // These are text even where they look like a number.
        "description" | "title" | "pattern" if is_single => {
            field.written().unwrap_or_default().into()
        }
        _ if is_among(key, SCHEMA_KEYWORDS) => subschema(field),
        _ if is_among(key, NAMED_SCHEMA_KEYWORDS) => {
            let entries = field.entries().into_iter();
            entries
                .map(|(name, field)| (name, subschema(&field)))
                .collect()
        }
        _ => {
            check_known(key, field);
            serde_json::from_str(&shape::verbatim(field)).unwrap_or(Value::Array(Vec::new()))
        }
    }
}

/// JSON Schema ignores a keyword that it does not know, so a misspelt one would check nothing.
fn check_known(key: &str, field: &Field<'_>) {
    if is_among(key, OTHER_KEYWORDS) || key.starts_with("x-") {
        return;
    }
    if key == "nullable" {
        field.report_key("JSON Schema has no `nullable`; write, for example, type: [string, null]");
        return;
    }
    let lists = [SCHEMA_KEYWORDS, NAMED_SCHEMA_KEYWORDS, OTHER_KEYWORDS];
    let keywords: Vec<&str> = lists.into_iter().flat_map(str::split_whitespace).collect();
    let suggestion = suggestion(key, &keywords);
    field.report_key(format!(
        "not a keyword of JSON Schema; {suggestion}Fields go under `properties`, \
         and a keyword of your own starts with x-"
    ));
}

/// Reports each field that the schema both requires and forbids.
fn check_required(field: &Field<'_>, schema: &Value) {
    let is_closed =
        schema["additionalProperties"] == false && schema.get("patternProperties").is_none();
    if !is_closed {
        return;
    }
    for name in schema::words(&schema["required"]) {
        if schema["properties"].get(name).is_none() {
            field.report(format!(
                "nothing can fit: `{name}` is required, and is not among the `properties`"
            ));
        }
    }
}

/// JSON Schema ignores a format that it does not know. A format that is one typing error away from
/// a known one is therefore reported, and any other is taken to be the user's own.
fn format(field: &Field<'_>) -> Value {
    let written = field.written().unwrap_or_default();
    let lower_case = written.to_lowercase();
    let is_near = |known: &&str| strsim::damerau_levenshtein(&lower_case, known) <= 1;
    if !is_among(&written, FORMATS)
        && let Some(meant) = FORMATS.split_whitespace().find(is_near)
    {
        field.report(format!(
            "there is no format `{written}`; did you mean `{meant}`?"
        ));
    }
    written.into()
}

/// Reads the name of a type, or a list of them.
fn types(field: &Field<'_>) -> Value {
    match field.kind() {
        Kind::List(_) => field.items().iter().map(types).collect(),
        // YAML reads the name `null` as no value.
        Kind::Null => "null".into(),
        Kind::Scalar { text, .. } => text.trim().to_lowercase().into(),
        Kind::Map(_) => Value::Null,
    }
}
