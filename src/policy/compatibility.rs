//! Whether a schema may change without a new version: every payload of the old must still fit, and nothing that a
//! consumer could rely on may go. What cannot be shown to be harmless is taken to break.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::schema::{items, words};

/// Keywords that no payload is judged by.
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

/// Each way in which `new` breaks with `old`.
pub(crate) fn breaks(old: &Value, new: &Value) -> Vec<String> {
    let mut found = Vec::new();
    compare(old, new, "payload", &mut found);
    // A definition that is looser makes a schema that negates it tighter.
    let text = old.to_string();
    if found.is_empty()
        && text.contains(r#""$ref":"#)
        && [r#""not":"#, r#""if":"#]
            .iter()
            .any(|keyword| text.contains(keyword))
    {
        ["$defs", "definitions"].iter().for_each(|key| {
            compare(
                &json!({*key: new[key]}),
                &json!({*key: old[key]}),
                "payload",
                &mut found,
            )
        });
    }
    found
}

fn compare(old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    if (*old == false) != (*new == false) {
        return found.push(format!(
            "{path} is {} forbidden",
            if *new == false { "now" } else { "no longer" }
        ));
    }
    for keyword in keys(old).union(&keys(new)) {
        let (before, after) = (&old[keyword], &new[keyword]);
        if old.get(keyword) == new.get(keyword)
            || ANNOTATIONS.contains(keyword)
            || keyword.starts_with("x-")
        {
            continue;
        }
        let (was, is) = (before.as_f64(), after.as_f64());
        let is_harmless = match *keyword {
            "properties" => {
                for name in keys(before) {
                    match after.get(name) {
                        Some(field) => {
                            compare(&before[name], field, &format!("{path}.{name}"), found)
                        }
                        None => found.push(format!("{path}.{name} is gone")),
                    }
                }
                true
            }
            "required" => {
                let [before, after] =
                    [before, after].map(|list| words(list).collect::<BTreeSet<_>>());
                found.extend(
                    after
                        .difference(&before)
                        .map(|name| format!("{path}.{name} is now required")),
                );
                found.extend(
                    before
                        .difference(&after)
                        .map(|name| format!("{path}.{name} is no longer required")),
                );
                true
            }
            "$defs" | "definitions" => {
                for name in keys(before).intersection(&keys(after)) {
                    compare(
                        &before[name],
                        &after[name],
                        &format!("{keyword}.{name}"),
                        found,
                    );
                }
                true
            }
            "additionalProperties" if *before == false => true,
            "items" | "additionalProperties" if !before.is_array() && !after.is_array() => {
                let step = if *keyword == "items" { "[]" } else { ".*" };
                compare(before, after, &format!("{path}{step}"), found);
                true
            }
            "allOf" | "anyOf" | "oneOf" | "prefixItems"
                if items(before).len() == items(after).len() =>
            {
                let pairs = || items(before).iter().zip(items(after));
                pairs().for_each(|(old, new)| compare(old, new, path, found));
                // A looser branch may come to overlap another, and a value that fits two is refused.
                *keyword != "oneOf"
                    || are_tagged(items(after))
                    || pairs().all(|(old, new)| breaks(new, old).is_empty())
            }
            "type" if path == "payload" => true,
            "type" => words(before).collect::<BTreeSet<_>>() == words(after).collect(),
            "enum" => {
                !before.is_null()
                    && items(before)
                        .iter()
                        .all(|value| items(after).contains(value))
            }
            "minimum" | "exclusiveMinimum" | "minLength" | "minItems" | "minProperties" => {
                after.is_null() || is.zip(was).is_some_and(|(is, was)| is <= was)
            }
            "maximum" | "exclusiveMaximum" | "maxLength" | "maxItems" | "maxProperties" => {
                after.is_null() || is.zip(was).is_some_and(|(is, was)| is >= was)
            }
            "pattern" | "multipleOf" | "uniqueItems" => after.is_null(),
            _ => false,
        };
        if !is_harmless {
            found.push(format!("the `{keyword}` of {path} has changed"));
        }
    }
}

/// Whether each branch fixes one field to a value of its own.
fn are_tagged(branches: &[Value]) -> bool {
    keys(
        branches
            .first()
            .map_or(&Value::Null, |first| &first["properties"]),
    )
    .into_iter()
    .any(|name| {
        let tags = branches
            .iter()
            .filter_map(|branch| Some(branch["properties"][name].get("const")?.to_string()));
        tags.collect::<BTreeSet<_>>().len() == branches.len()
    })
}

fn keys(value: &Value) -> BTreeSet<&str> {
    value
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, _)| key.as_str())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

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
