//! JSON that stays text, so that no digit is lost.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

/// Any JSON value. It is cheap to clone.
#[derive(Debug, Clone, Serialize)]
pub struct Json(Arc<RawValue>);

impl Json {
    /// Serialises a value. The result is `null` if the value cannot be written as JSON.
    pub fn of(value: &impl Serialize) -> Self {
        let json = serde_json::value::to_raw_value(value).unwrap_or_default();
        Self(json.into())
    }

    /// Takes JSON text as it is. The result is `null` if the text is not JSON.
    pub fn parse(text: String) -> Self {
        let json = RawValue::from_string(text).unwrap_or_default();
        Self(json.into())
    }

    /// The JSON text.
    pub fn get(&self) -> &str {
        self.0.get()
    }

    /// The value's type, in words for an error message.
    pub(crate) fn kind(&self) -> &'static str {
        match self.get().as_bytes().first() {
            Some(b'{') => "an object",
            Some(b'[') => "a list",
            Some(b'"') => "a string",
            Some(b't' | b'f') => "a boolean",
            Some(b'n') => "null",
            _ => "a number",
        }
    }

    /// The items of an array, or `None` for any other value.
    pub(crate) fn items(&self) -> Option<Vec<Self>> {
        serde_json::from_str(self.get()).ok()
    }
}

/// The default is `null`.
impl Default for Json {
    fn default() -> Self {
        Self::of(&())
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Box::<RawValue>::deserialize(deserializer).map(|json| Self(json.into()))
    }
}
