//! Whether an event type's schema may change without a new version.
//!
//! Every payload that fitted the old schema must fit the new one, and nothing that a consumer could
//! rely on may go. A change that cannot be shown to be harmless counts as a break.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::schema::{items, words};

/// Keywords that have no effect on which payloads fit.
const ANNOTATIONS: &[&str] = &[
    "$comment",
    "$id",
    "default",
    "deprecated",
    "description",
    "example",
    "examples",
    "readOnly",
    "title",
    "writeOnly",
];

/// The path of the whole payload, in messages.
const ROOT: &str = "payload";

/// Describes each way in which `new` is incompatible with `old`.
pub(crate) fn breaks(old: &Value, new: &Value) -> Vec<String> {
    let mut found = Vec::new();
    compare(old, new, ROOT, &mut found);
    // Loosening a definition tightens a schema that negates that definition. So where a definition
    // may be negated, the definitions are compared in the other direction too.
    if found.is_empty() && may_negate_a_definition(old) {
        for key in ["$defs", "definitions"] {
            let old_definitions = json!({key: old[key]});
            let new_definitions = json!({key: new[key]});
            compare(&new_definitions, &old_definitions, ROOT, &mut found);
        }
    }
    found
}

/// Whether the schema has a `$ref` anywhere, and also a `not` or an `if`.
fn may_negate_a_definition(schema: &Value) -> bool {
    let text = schema.to_string();
    let has_negation = text.contains(r#""not":"#) || text.contains(r#""if":"#);
    has_negation && text.contains(r#""$ref":"#)
}

/// Compares the two schemas of the value at `path`, and adds each break to `found`.
fn compare(old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    let was_forbidden = forbids_all(old);
    let is_forbidden = forbids_all(new);
    if is_forbidden != was_forbidden {
        let when = if is_forbidden { "now" } else { "no longer" };
        found.push(format!("{path} is {when} forbidden"));
        return;
    }
    for &keyword in keys(old).union(&keys(new)) {
        let is_annotation = ANNOTATIONS.contains(&keyword) || keyword.starts_with("x-");
        if !is_annotation && old.get(keyword) != new.get(keyword) {
            compare_keyword(keyword, &old[keyword], &new[keyword], path, found);
        }
    }
}

/// Compares the two values of a keyword that has changed. An absent value is null.
fn compare_keyword(keyword: &str, old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    let changed = || format!("the `{keyword}` of {path} has changed");
    let is_one_schema = !old.is_array() && !new.is_array();
    let has_same_length = items(old).len() == items(new).len();
    match keyword {
        "properties" => compare_properties(old, new, path, found),
        "required" => compare_required(old, new, path, found),
        "$defs" | "definitions" => {
            for name in keys(old).intersection(&keys(new)) {
                compare(&old[name], &new[name], &format!("{keyword}.{name}"), found);
            }
        }
        // Allowing other fields where there were none breaks nothing.
        "additionalProperties" if forbids_all(old) => {}
        "additionalProperties" if is_one_schema => compare(old, new, &format!("{path}.*"), found),
        "items" if is_one_schema => compare(old, new, &format!("{path}[]"), found),
        "allOf" | "anyOf" | "oneOf" | "prefixItems" if has_same_length => {
            for (old_branch, new_branch) in items(old).iter().zip(items(new)) {
                compare(old_branch, new_branch, path, found);
            }
            if keyword == "oneOf" && may_come_to_overlap(items(old), items(new)) {
                found.push(changed());
            }
        }
        _ if is_harmless(keyword, old, new, path) => {}
        _ => found.push(changed()),
    }
}

/// A field may be added, but not removed.
fn compare_properties(old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    for name in keys(old) {
        let path = format!("{path}.{name}");
        match new.get(name) {
            Some(field) => compare(&old[name], field, &path, found),
            None => found.push(format!("{path} is gone")),
        }
    }
}

/// One more required field breaks publishers, and one fewer breaks consumers.
fn compare_required(old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    let old = set_of_words(old);
    let new = set_of_words(new);
    for name in new.difference(&old) {
        found.push(format!("{path}.{name} is now required"));
    }
    for name in old.difference(&new) {
        found.push(format!("{path}.{name} is no longer required"));
    }
}

/// Whether the change is harmless, for a keyword whose value is not compared part by part.
fn is_harmless(keyword: &str, old: &Value, new: &Value, path: &str) -> bool {
    let is_removed = new.is_null();
    let bounds = old.as_f64().zip(new.as_f64());
    match keyword {
        // A payload is always an object, whatever its schema says.
        "type" if path == ROOT => true,
        "type" => set_of_words(old) == set_of_words(new),
        "enum" => !old.is_null() && items(old).iter().all(|value| items(new).contains(value)),
        "minimum" | "exclusiveMinimum" | "minLength" | "minItems" | "minProperties" => {
            is_removed || bounds.is_some_and(|(old, new)| new <= old)
        }
        "maximum" | "exclusiveMaximum" | "maxLength" | "maxItems" | "maxProperties" => {
            is_removed || bounds.is_some_and(|(old, new)| new >= old)
        }
        "pattern" | "multipleOf" | "uniqueItems" => is_removed,
        _ => false,
    }
}

/// `oneOf` refuses a value that fits two branches. So a branch that has become looser may break a
/// value of another branch, unless a tag keeps the branches apart.
fn may_come_to_overlap(old: &[Value], new: &[Value]) -> bool {
    let is_looser = |(old, new)| !breaks(new, old).is_empty();
    !are_tagged(new) && old.iter().zip(new).any(is_looser)
}

/// Whether there is a field to which each branch gives a `const` of its own.
fn are_tagged(branches: &[Value]) -> bool {
    let Some(first) = branches.first() else {
        return false;
    };
    let is_tag = |field: &str| {
        let tags: BTreeSet<String> = branches
            .iter()
            .filter_map(|branch| branch["properties"][field].get("const"))
            .map(Value::to_string)
            .collect();
        tags.len() == branches.len()
    };
    keys(&first["properties"]).into_iter().any(is_tag)
}

/// Whether this is the schema `false`, which no value fits.
fn forbids_all(schema: &Value) -> bool {
    schema.as_bool() == Some(false)
}

fn set_of_words(value: &Value) -> BTreeSet<&str> {
    words(value).collect()
}

/// The keys of an object. Any other value has none.
fn keys(value: &Value) -> BTreeSet<&str> {
    match value.as_object() {
        Some(object) => object.keys().map(String::as_str).collect(),
        None => BTreeSet::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The breaks between two schemas of the field `a`.
    fn field(old: &str, new: &str) -> String {
        let schema = |field| {
            serde_json::from_str(&format!(r#"{{"properties": {{"a": {field}}}}}"#)).unwrap()
        };
        breaks(&schema(old), &schema(new)).join("; ")
    }

    #[test]
    fn what_old_producers_and_consumers_can_live_with_is_no_break() {
        for (old, new) in [
            (
                r#"{"type": "string"}"#,
                r#"{"type": ["string"], "description": "x", "x-owner": 1}"#,
            ),
            (
                r#"{"properties": {}}"#,
                r#"{"properties": {"b": {"type": "string"}}}"#,
            ),
            (r#"{"enum": ["a"]}"#, r#"{"enum": ["b", "a"]}"#),
            (
                r#"{"minimum": 1, "maxLength": 3, "pattern": "a"}"#,
                r#"{"minimum": 0, "maxLength": 4}"#,
            ),
            (r#"{"additionalProperties": false}"#, "{}"),
            (
                r#"{"oneOf": [{"properties": {"k": {"const": 1}}}]}"#,
                r#"{"oneOf": [{"properties": {"k": {"const": 1}, "b": {}}}]}"#,
            ),
            (r#"{"required": ["b", "c"]}"#, r#"{"required": ["c", "b"]}"#),
        ] {
            assert_eq!(field(old, new), "", "{old} to {new}");
        }
    }

    #[test]
    fn each_break_is_named_with_its_path() {
        for (old, new, expected) in [
            (
                "{}",
                r#"{"required": ["b"]}"#,
                "payload.a.b is now required",
            ),
            (
                r#"{"required": ["b"]}"#,
                "{}",
                "payload.a.b is no longer required",
            ),
            (
                r#"{"properties": {"description": {}}}"#,
                "{}",
                "payload.a.description is gone",
            ),
            (
                r#"{"items": {"type": "string"}}"#,
                r#"{"items": {"type": "integer"}}"#,
                "the `type` of payload.a[] has changed",
            ),
            (
                r#"{"oneOf": [{"maximum": 5}, {"minimum": 6}]}"#,
                r#"{"oneOf": [{"maximum": 50}, {"minimum": 6}]}"#,
                "the `oneOf` of payload.a has changed",
            ),
            (
                r#"{"enum": ["a", "b"]}"#,
                r#"{"enum": ["a"]}"#,
                "the `enum` of payload.a has changed",
            ),
            (
                "{}",
                r#"{"enum": ["a"]}"#,
                "the `enum` of payload.a has changed",
            ),
            (
                "{}",
                r#"{"const": null}"#,
                "the `const` of payload.a has changed",
            ),
            (
                "{}",
                r#"{"maximum": 9}"#,
                "the `maximum` of payload.a has changed",
            ),
            (
                "{}",
                r#"{"additionalProperties": false}"#,
                "payload.a.* is now forbidden",
            ),
            (
                r#"{"anyOf": [{"minimum": 1}]}"#,
                r#"{"anyOf": [{"minimum": 2}]}"#,
                "the `minimum` of payload.a has changed",
            ),
            (
                r#"{"$defs": {"d": {}}}"#,
                r#"{"$defs": {"d": {"required": ["b"]}}}"#,
                "$defs.d.b is now required",
            ),
        ] {
            assert_eq!(field(old, new), expected);
        }
    }
}
