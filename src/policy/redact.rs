//! Redacting the values of certain keys in JSON text. No tree is built, so no number is rounded and
//! no nesting is too deep.

use std::ops::Range;

use serde::Deserialize;
use serde_json::value::RawValue;

const HIGH_SURROGATES: Range<u16> = 0xd800..0xdc00;
const LOW_SURROGATES: Range<u16> = 0xdc00..0xe000;
/// The length of an escape such as `\u00e9`.
const UNICODE_ESCAPE_BYTES: usize = 6;

/// Replaces the value of each of `keys`, at any depth, with `"[redacted]"`, unless the value is
/// null. Case, `_` and `-` do not count, so `api_key` also covers `apiKey` and `API-KEY`.
///
/// Every string is also made storable: see [`storable`].
pub(crate) fn redact(json: &RawValue, keys: &[String]) -> String {
    let keys: Vec<String> = keys.iter().map(|key| normalise(key)).collect();
    let mut output = String::new();
    let mut rest = json.get();
    while let Some(start) = rest.find('"') {
        output += &rest[..start];
        let (string, after_string) = split_value(&rest[start..]);
        let string = storable(string);
        output += &string;
        rest = after_string;

        // A string is a key if a colon follows it.
        if let Some(after_colon) = rest.trim_start().strip_prefix(':')
            && is_listed(&string, &keys)
        {
            let (value, after_value) = split_value(after_colon.trim_start());
            output += if value == "null" {
                ":null"
            } else {
                r#":"[redacted]""#
            };
            rest = after_value;
        }
    }
    output + rest
}

fn is_listed(json_string: &str, normalised_keys: &[String]) -> bool {
    let key: String = serde_json::from_str(json_string).unwrap_or_default();
    normalised_keys.contains(&normalise(&key))
}

fn normalise(key: &str) -> String {
    key.to_lowercase().replace(['_', '-'], "")
}

/// Splits valid JSON text into the value that it starts with and the rest.
fn split_value(text: &str) -> (&str, &str) {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let end = match <&RawValue>::deserialize(&mut deserializer) {
        Ok(value) => value.get().len(),
        Err(_) => text.len(),
    };
    text.split_at(end)
}

/// A JSON string with U+FFFD in place of what PostgreSQL cannot store: a NUL, or half of a
/// surrogate pair.
fn storable(json_string: &str) -> String {
    let mut output = String::new();
    let mut rest = json_string;
    while let Some(start) = rest.find('\\') {
        output += &rest[..start];
        rest = &rest[start..];
        match storable_escape_length(rest) {
            Some(length) => {
                output += &rest[..length];
                rest = &rest[length..];
            }
            None => {
                output.push(char::REPLACEMENT_CHARACTER);
                rest = &rest[UNICODE_ESCAPE_BYTES..];
            }
        }
    }
    output + rest
}

/// The length of the escape that the text starts with, or `None` for a `\u` escape that PostgreSQL
/// cannot store. A surrogate pair counts as one escape.
fn storable_escape_length(text: &str) -> Option<usize> {
    let Some(unit) = code_unit(text) else {
        // Every other escape is a backslash and one character.
        return Some(2);
    };
    if HIGH_SURROGATES.contains(&unit) {
        let next = code_unit(text.get(UNICODE_ESCAPE_BYTES..)?)?;
        if LOW_SURROGATES.contains(&next) {
            return Some(2 * UNICODE_ESCAPE_BYTES);
        }
        return None;
    }
    if unit == 0 || LOW_SURROGATES.contains(&unit) {
        return None;
    }
    Some(UNICODE_ESCAPE_BYTES)
}

/// The number in the `\u` escape that the text starts with, if it starts with one.
fn code_unit(text: &str) -> Option<u16> {
    let hex = text.strip_prefix(r"\u")?.get(..4)?;
    u16::from_str_radix(hex, 16).ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_values_of_listed_keys_change() {
        let json = concat!(
            r#"{"a": [19.90, {"To\u006ben" : {"x": ["}"]}, "b": "token"}], "#,
            r#""token": 1e400, "c\"token": "\u0000\\u0000", "d": {"token": null}}"#,
        );
        let expected = concat!(
            r#"{"a": [19.90, {"To\u006ben":"[redacted]", "b": "token"}], "#,
            r#""token":"[redacted]", "c\"token": "�\\u0000", "d": {"token":null}}"#,
        );
        assert_eq!(
            super::redact(serde_json::from_str(json).unwrap(), &["token".to_owned()]),
            expected
        );
    }

    #[test]
    fn other_spellings_of_a_key_are_redacted_and_half_an_emoji_is_replaced() {
        let json = serde_json::from_str(
            r#"{"apiKey":1,"API-KEY":2,"a":"\u0000\ud83d\ude00\ud83d.\ude00"}"#,
        )
        .unwrap();
        let expected = r#"{"apiKey":"[redacted]","API-KEY":"[redacted]","a":"�\ud83d\ude00�.�"}"#;
        assert_eq!(super::redact(json, &["api_key".to_owned()]), expected);
    }
}
