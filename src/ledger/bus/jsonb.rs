//! JSON as PostgreSQL's type `jsonb` holds it.
//!
//! The ledger measures, compares and returns a payload as `jsonb`, and not as the text that was
//! published. `serde_json::Value` cannot stand in for that, because it rounds numbers, tells `1.0`
//! from `1`, and orders keys in another way.

use std::collections::BTreeMap;
use std::fmt;

use outboxd_client::internal::{database_error, has_nul};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

/// Parsing recurses, and must fit the stack of a test's thread in an unoptimised build.
/// PostgreSQL's own limit follows from its `max_stack_depth`, and is higher.
const MAX_DEPTH: usize = 256;
/// The limits of the type `numeric`.
const MAX_DIGITS_BEFORE_POINT: i64 = 131_072;
const MAX_DIGITS_AFTER_POINT: i64 = 16_383;

/// A value that compares and prints as `jsonb` does.
#[derive(PartialEq)]
pub(super) enum Jsonb {
    Null,
    Boolean(bool),
    Number(Numeric),
    String(String),
    Array(Vec<Jsonb>),
    /// Shorter keys come first, and keys of one length are in the order of their bytes.
    Object(Vec<(String, Jsonb)>),
}

/// A number in decimal digits, with no exponent. It keeps the zeros at the end of its fraction.
pub(super) struct Numeric(String);

impl Jsonb {
    /// Fails, with PostgreSQL's error, for JSON that `jsonb` cannot hold.
    pub(super) fn parse(json: &str) -> sqlx::Result<Self> {
        if has_nul(json) {
            return Err(database_error(
                "22P05",
                "unsupported Unicode escape sequence",
            ));
        }
        Self::parse_at(read(json)?, 0)
    }

    fn parse_at(json: &RawValue, depth: usize) -> sqlx::Result<Self> {
        if depth > MAX_DEPTH {
            return Err(database_error("54001", "stack depth limit exceeded"));
        }
        let text = json.get();
        match text.as_bytes().first() {
            Some(b'n') => Ok(Self::Null),
            Some(b't' | b'f') => Ok(Self::Boolean(read(text)?)),
            Some(b'"') => Ok(Self::String(read(text)?)),
            Some(b'[') => {
                let mut items = Vec::new();
                for item in read::<Vec<&RawValue>>(text)? {
                    items.push(Self::parse_at(item, depth + 1)?);
                }
                Ok(Self::Array(items))
            }
            Some(b'{') => {
                // The map keeps the last of two equal keys, and sorts the keys by their bytes.
                let mut fields = Vec::new();
                for (key, value) in read::<BTreeMap<String, &RawValue>>(text)? {
                    fields.push((key, Self::parse_at(value, depth + 1)?));
                }
                fields.sort_by_key(|(key, _)| key.len());
                Ok(Self::Object(fields))
            }
            _ => match Numeric::parse(text) {
                Some(number) => Ok(Self::Number(number)),
                None => Err(database_error("22003", "value overflows numeric format")),
            },
        }
    }

    pub(super) fn is_object(&self) -> bool {
        matches!(self, Self::Object(_))
    }

    /// What `jsonb_typeof` calls this value.
    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    /// The value for a filter to run on. Its numbers have 64 bits, and one too large becomes null.
    pub(super) fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(boolean) => Value::Bool(*boolean),
            Self::Number(Numeric(digits)) => serde_json::from_str(digits).unwrap_or_default(),
            Self::String(text) => Value::String(text.clone()),
            Self::Array(items) => {
                let mut array = Vec::new();
                for item in items {
                    array.push(item.to_value());
                }
                Value::Array(array)
            }
            Self::Object(fields) => {
                let mut object = serde_json::Map::new();
                for (key, value) in fields {
                    object.insert(key.clone(), value.to_value());
                }
                Value::Object(object)
            }
        }
    }
}

fn read<'a, T: Deserialize<'a>>(json: &'a str) -> sqlx::Result<T> {
    serde_json::from_str(json)
        .map_err(|_| database_error("22P02", "invalid input syntax for type json"))
}

impl fmt::Display for Jsonb {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = |index: usize| if index == 0 { "" } else { ", " };
        match self {
            Self::Null => out.write_str("null"),
            Self::Boolean(boolean) => write!(out, "{boolean}"),
            Self::Number(Numeric(digits)) => out.write_str(digits),
            Self::String(text) => write!(out, "{}", Value::from(text.as_str())),
            Self::Array(items) => {
                out.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    out.write_str(separator(index))?;
                    item.fmt(out)?;
                }
                out.write_str("]")
            }
            Self::Object(fields) => {
                out.write_str("{")?;
                for (index, (key, value)) in fields.iter().enumerate() {
                    write!(out, "{}{}: ", separator(index), Value::from(key.as_str()))?;
                    value.fmt(out)?;
                }
                out.write_str("}")
            }
        }
    }
}

impl Numeric {
    /// Writes out a JSON number. The result is `None` if it has more digits than `numeric` holds.
    fn parse(json: &str) -> Option<Self> {
        let unsigned = json.trim_start_matches('-');
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent = i64::from(exponent.parse::<i32>().ok()?);

        // The exponent moves the point. Where the point leaves the digits, zeros fill the gap.
        let before_point = whole.len() as i64 + exponent;
        let after_point = fraction.len() as i64 - exponent;
        if before_point > MAX_DIGITS_BEFORE_POINT || after_point > MAX_DIGITS_AFTER_POINT {
            return None;
        }
        let leading_zeros = "0".repeat((-before_point).max(0) as usize);
        let trailing_zeros = "0".repeat((-after_point).max(0) as usize);
        let digits = format!("{leading_zeros}{whole}{fraction}{trailing_zeros}");
        let (whole, fraction) = digits.split_at(before_point.max(0) as usize);

        let mut text = String::new();
        let is_zero = digits.bytes().all(|digit| digit == b'0');
        if json.starts_with('-') && !is_zero {
            text.push('-');
        }
        match whole.trim_start_matches('0') {
            "" => text.push('0'),
            whole => text.push_str(whole),
        }
        if !fraction.is_empty() {
            text.push('.');
            text.push_str(fraction);
        }
        Some(Self(text))
    }

    /// The number without the zeros at the end of its fraction.
    fn significant(&self) -> &str {
        if self.0.contains('.') {
            self.0.trim_end_matches('0').trim_end_matches('.')
        } else {
            &self.0
        }
    }
}

impl PartialEq for Numeric {
    fn eq(&self, other: &Self) -> bool {
        self.significant() == other.significant()
    }
}
