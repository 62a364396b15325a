//! An event type's `payload`: a JSON Schema, written as YAML.

use serde_json::Value;

use super::reader::Field;
use super::yaml::Kind;
use super::{nearest, shape};
use crate::policy::schema;

/// Keywords whose value is a schema, or a list of them.
const OF_SCHEMAS: &str = "additionalItems additionalProperties allOf anyOf contains contentSchema else if items not oneOf \
    prefixItems propertyNames then unevaluatedItems unevaluatedProperties";
/// Keywords whose value has a schema for each name.
const OF_NAMED_SCHEMAS: &str = "$defs definitions dependentSchemas patternProperties properties";
const OTHERS: &str = "$anchor $comment $dynamicAnchor $dynamicRef $id $ref $schema const contentEncoding contentMediaType \
    default dependencies dependentRequired deprecated description enum example examples exclusiveMaximum exclusiveMinimum \
    format maxContains maximum maxItems maxLength maxProperties minContains minimum minItems minLength minProperties \
    multipleOf pattern readOnly required title type uniqueItems writeOnly";

const FORMATS: &str = "date date-time duration email hostname idn-email idn-hostname ipv4 ipv6 iri iri-reference json-pointer regex \
    relative-json-pointer time uri uri-reference uri-template uuid";

pub(super) fn read(field: &Field<'_>) -> Option<Value> {
    if !matches!(field.kind(), Kind::Map(_)) {
        field.report("expected a JSON Schema, such as {type: object, required: [id]}");
        return None;
    }
    let value = subschema(field);
    if let Err((pointer, cause)) = schema::compile(&value) {
        let at =
            schema::steps(&pointer).fold(field.clone(), |at, step| at.descend(&step).unwrap_or(at));
        let hint = match at.written().as_deref() {
            _ if pointer.ends_with("/type") => {
                "; a type is string, integer, number, boolean, object, array or null"
            }
            Some("true" | "false") if pointer.ends_with("/required") => {
                "; `required` is a list of fields, beside `properties`"
            }
            Some("string" | "integer" | "number" | "boolean") => "; write it as {type: ...}",
            _ if cause.contains("retriev") || cause.contains("Resource") => {
                "; a $ref can only point within this schema, as #/$defs/NAME"
            }
            _ => "",
        };
        at.report(format!("not a valid JSON Schema: {cause}{hint}"));
        return None;
    }
    if value
        .get("type")
        .is_some_and(|types| schema::words(types).all(|kind| kind != "object"))
    {
        field.report("a payload is a JSON object, so its `type` must be object");
    }
    Some(value)
}

/// JSON Schema passes over a keyword that it does not know, so a misspelt one would check nothing.
fn subschema(field: &Field<'_>) -> Value {
    let keyword = |(key, value): (&str, Field<'_>)| {
        let is_in = |keywords: &str| keywords.split_whitespace().any(|keyword| keyword == key);
        let json = match key {
            "type" => types(&value),
            "description" | "title" | "pattern"
                if !matches!(value.kind(), Kind::Map(_) | Kind::List(_)) =>
            {
                value.written().unwrap_or_default().into()
            }
            "format" => format(&value),
            _ if is_in(OF_SCHEMAS) => subschema(&value),
            _ if is_in(OF_NAMED_SCHEMAS) => value
                .entries()
                .iter()
                .map(|(name, field)| (*name, subschema(field)))
                .collect(),
            _ => {
                if key == "nullable" {
                    value.report_key(
                        "JSON Schema has no `nullable`; write, for example, type: [string, null]",
                    );
                } else if !is_in(OTHERS) && !key.starts_with("x-") {
                    let all = [OF_SCHEMAS, OF_NAMED_SCHEMAS, OTHERS]
                        .into_iter()
                        .flat_map(str::split_whitespace);
                    let advice = nearest(key, all);
                    let guess = advice.split_once("accepted").map_or("", |(guess, _)| guess);
                    value.report_key(format!(
                        "not a keyword of JSON Schema; {guess}Fields go under `properties`, and a keyword of your own starts with x-"
                    ));
                }
                serde_json::from_str(&shape::verbatim(&value)).unwrap_or(Value::Array(Vec::new()))
            }
        };
        (key.to_owned(), json)
    };
    match field.kind() {
        Kind::Map(_) => {
            let schema: Value = field.entries().into_iter().map(keyword).collect();
            let is_closed = schema["additionalProperties"] == false
                && schema.get("patternProperties").is_none();
            for name in schema::words(&schema["required"])
                .filter(|name| is_closed && schema["properties"].get(name).is_none())
            {
                field.report(format!(
                    "nothing can fit: `{name}` is required, and is not among the `properties`"
                ));
            }
            schema
        }
        Kind::List(_) => field.items().iter().map(subschema).collect(),
        _ => serde_json::from_str(&shape::verbatim(field)).unwrap_or_default(),
    }
}

/// Formats of your own are passed over, so one that is all but a known one is taken for a slip.
fn format(field: &Field<'_>) -> Value {
    let (written, known) = (field.written().unwrap_or_default(), || {
        FORMATS.split_whitespace()
    });
    let is_near = |known: &&str| strsim::damerau_levenshtein(&written.to_lowercase(), known) <= 1;
    if let Some(meant) = known()
        .find(is_near)
        .filter(|_| known().all(|known| known != written))
    {
        field.report(format!(
            "there is no format `{written}`; did you mean `{meant}`?"
        ));
    }
    written.into()
}

/// YAML reads the type `null` as no value.
fn types(field: &Field<'_>) -> Value {
    match field.kind() {
        Kind::List(_) => field.items().iter().map(types).collect(),
        Kind::Null => "null".into(),
        _ => field
            .written()
            .map(|word| word.trim().to_lowercase())
            .into(),
    }
}
