//! Blanking keys in JSON text. It builds no tree, so no digit is lost and no depth is too great.

use serde_json::value::RawValue;

/// The value of each of `keys`, which are in lower case, becomes `"[redacted]"`, unless it is null. A NUL, which
/// PostgreSQL cannot store, becomes U+FFFD.
pub(crate) fn redact(json: &RawValue, keys: &[String]) -> String {
    let (mut rest, mut output) = (json.get(), String::new());
    while let Some(start) = rest.find('"') {
        let (string, after) = value_at(&rest[start..]);
        output += &rest[..start];
        let text = || serde_json::from_str::<String>(string).unwrap_or_default();
        match string.contains("\\u0000") {
            true => output += &serde_json::Value::from(text().replace('\0', "\u{fffd}")).to_string(),
            false => output += string,
        }
        rest = after;
        if let Some(value) = after.trim_start().strip_prefix(':').filter(|_| keys.contains(&text().to_lowercase())) {
            let (value, after) = value_at(value.trim_start());
            output += if value == "null" { ":null" } else { r#":"[redacted]""# };
            rest = after;
        }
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
        assert_eq!(super::redact(serde_json::from_str(json).unwrap(), &["token".to_owned()]), expected);
    }
}
