//! How the arguments that are not plain strings are read from JSON and written to it.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

/// A `String` of JSON text, which stands in the document as JSON and not as a string.
pub(crate) mod json_text {
    use serde::ser::Error as _;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use serde_json::value::RawValue;

    pub(crate) fn serialize<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
        let json: &RawValue = serde_json::from_str(text).map_err(S::Error::custom)?;
        json.serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
        Box::<RawValue>::deserialize(input).map(super::into_text)
    }
}

/// As [`json_text`], where `null` is `None`.
pub(crate) mod optional_json_text {
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_json::value::RawValue;

    pub(crate) fn serialize<S: Serializer>(
        text: &Option<String>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        super::json_text::serialize(text.as_deref().unwrap_or("null"), serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<String>, D::Error> {
        let json = Option::<Box<RawValue>>::deserialize(input)?;
        Ok(json.map(super::into_text))
    }
}

/// Reads a string, or a number as it is written.
pub(crate) fn string_or_number<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    let json = json_text::deserialize(input)?;
    if json.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
        return Ok(json);
    }
    serde_json::from_str(&json).map_err(|_| D::Error::custom("expected a string or a number"))
}

/// Reads a 64-bit id. It may be a string, as many languages round numbers past 2^53.
pub(crate) fn optional_id<'de, D: Deserializer<'de>>(input: D) -> Result<Option<i64>, D::Error> {
    let id = match Value::deserialize(input)? {
        Value::Null => return Ok(None),
        Value::String(text) => text.parse().ok(),
        other => other.as_i64(),
    };
    match id {
        Some(id) => Ok(Some(id)),
        None => Err(D::Error::custom("expected a 64-bit id")),
    }
}

fn into_text(json: Box<RawValue>) -> String {
    Box::<str>::from(json).into_string()
}
