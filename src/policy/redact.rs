//! Blanking keys in JSON text. It builds no tree, so no digit is lost and no depth is too great.

use serde_json::value::RawValue;

/// The value of each of `keys` becomes `"[redacted]"`, unless it is null. `api_key` is also `apiKey` and `API-KEY`.
pub(crate) fn redact(json: &RawValue, keys: &[String]) -> String {
    let bare = |key: &str| key.to_lowercase().replace(['_', '-'], "");
    let keys: Vec<String> = keys.iter().map(|key| bare(key)).collect();
    let (mut rest, mut output) = (json.get(), String::new());
    while let Some(start) = rest.find('"') {
        let (string, after) = value_at(&rest[start..]);
        output += &rest[..start];
        let string = storable(string);
        let text = || serde_json::from_str::<String>(&string).unwrap_or_default();
        output += &string;
        rest = after;
        if let Some(value) = after
            .trim_start()
            .strip_prefix(':')
            .filter(|_| keys.contains(&bare(&text())))
        {
            let (value, after) = value_at(value.trim_start());
            output += if value == "null" {
                ":null"
            } else {
                r#":"[redacted]""#
            };
            rest = after;
        }
    }
    output + rest
}

/// A JSON string with U+FFFD for what PostgreSQL cannot store: a NUL, or half of a surrogate pair.
fn storable(string: &str) -> String {
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let (mut rest, mut output) = (string, String::new());
    while let Some(start) = rest.find('\\') {
        let escape = &rest[start..];
        let (length, is_storable) = match (unit(escape), escape.get(6..).and_then(unit)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => (12, true),
            (Some(unit), _) => (6, !matches!(unit, 0 | 0xd800..0xe000)),
            (None, _) => (2, true),
        };
        output.extend([
            &rest[..start],
            if is_storable {
                &escape[..length]
            } else {
                "\u{fffd}"
            },
        ]);
        rest = &escape[length..];
    }
    output + rest
}

/// The value that valid JSON text starts with, and what follows it.
fn value_at(text: &str) -> (&str, &str) {
    let value = serde::Deserialize::deserialize(&mut serde_json::Deserializer::from_str(text));
    text.split_at(value.map_or(text.len(), |value: &RawValue| value.get().len()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_values_of_listed_keys_change() {
        let json = r#"{"a": [19.90, {"To\u006ben" : {"x": ["}"]}, "b": "token"}], "token": 1e400, "c\"token": "\u0000\\u0000", "d": {"token": null}}"#;
        let expected = r#"{"a": [19.90, {"To\u006ben":"[redacted]", "b": "token"}], "token":"[redacted]", "c\"token": "�\\u0000", "d": {"token":null}}"#;
        assert_eq!(
            super::redact(serde_json::from_str(json).unwrap(), &["token".to_owned()]),
            expected
        );
    }

    #[test]
    fn other_spellings_of_a_key_are_blanked_and_half_an_emoji_is_replaced() {
        let json = serde_json::from_str(
            r#"{"apiKey":1,"API-KEY":2,"a":"\u0000\ud83d\ude00\ud83d.\ude00"}"#,
        )
        .unwrap();
        let expected = r#"{"apiKey":"[redacted]","API-KEY":"[redacted]","a":"�\ud83d\ude00�.�"}"#;
        assert_eq!(super::redact(json, &["api_key".to_owned()]), expected);
    }
}
