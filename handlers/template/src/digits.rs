//! Turning JSON text into template values and back. A number that passes through unchanged keeps
//! its digits.

use std::collections::HashMap;

use minijinja::value::{Object, ValueKind};
use minijinja::{ErrorKind, Value};
use outboxd_cpu::{SKIM_BYTE, spend};
use serde_json::value::RawValue;

use crate::engine::out_of_fuel;
use crate::error::Error;
use crate::json::{items, members};
use crate::{MAX_DEPTH, MAX_OUTPUT};

/// The cost of writing one value as JSON, apart from the text of a string.
const WRITE_VALUE: usize = 100;

/// How the event spelt each of its floats. A template computes with the float and prints the
/// spelling, so `19.90` can be compared and still shows its zero.
#[derive(Debug, Default)]
pub(crate) struct Digits {
    /// By the bits of the float. `None` marks a float that the event spelt in more than one way.
    spellings: HashMap<u64, Option<String>>,
}

impl Object for Digits {}

impl Digits {
    /// The variable under which a running template finds its `Digits`. No template can name it.
    pub(crate) const VARIABLE: &str = "(digits)";

    /// Turns JSON into a template value, and notes the spelling of each float in it.
    pub(crate) fn read(&mut self, json: &RawValue, depth: usize) -> Result<Value, Error> {
        if depth > MAX_DEPTH {
            return Err(Error(format!(
                "the event is nested more than {MAX_DEPTH} deep, which only a plain path can read"
            )));
        }
        let text = json.get();
        // Nested JSON is skimmed once more for each level.
        spend(text.len() * SKIM_BYTE)?;
        let value = match text.as_bytes().first() {
            Some(b'{') => Value::from_pairs(self.read_members(text, depth + 1)?),
            Some(b'[') => Value::from(self.read_items(text, depth + 1)?),
            Some(b'"') => Value::from(serde_json::from_str::<String>(text)?),
            Some(b't' | b'f') => Value::from(text == "true"),
            Some(b'n') => Value::from(()),
            _ => self.read_number(text),
        };
        Ok(value)
    }

    /// Reads each member of an object. `depth` is that of the members.
    pub(crate) fn read_members(
        &mut self,
        object: &str,
        depth: usize,
    ) -> Result<Vec<(String, Value)>, Error> {
        let read = |(key, json)| Ok((key, self.read(json, depth)?));
        members(object)?.into_iter().map(read).collect()
    }

    fn read_items(&mut self, array: &str, depth: usize) -> Result<Vec<Value>, Error> {
        let read = |json| self.read(json, depth);
        items(array)?.into_iter().map(read).collect()
    }

    fn read_number(&mut self, text: &str) -> Value {
        if let Ok(whole) = text.parse::<i128>() {
            return match i64::try_from(whole) {
                Ok(small) => Value::from(small),
                Err(_) => Value::from(whole),
            };
        }
        let float: f64 = text.parse().unwrap_or(f64::NAN);
        let spelling = self
            .spellings
            .entry(float.to_bits())
            .or_insert_with(|| Some(text.to_owned()));
        if spelling.as_deref() != Some(text) {
            *spelling = None;
        }
        Value::from(float)
    }

    /// Appends a template value to `output`, as JSON.
    pub(crate) fn write_json(
        &self,
        value: &Value,
        output: &mut String,
        depth: usize,
    ) -> Result<(), minijinja::Error> {
        if depth > MAX_DEPTH || output.len() > MAX_OUTPUT {
            return Err(ErrorKind::BadSerialization.into());
        }
        // The engine charges no fuel for this, though a list such as `range(99999)` is only now made.
        let text_bytes = value.as_str().map_or(0, str::len);
        spend(WRITE_VALUE + text_bytes * SKIM_BYTE).map_err(out_of_fuel)?;
        match value.kind() {
            ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
            ValueKind::None => output.push_str("null"),
            ValueKind::Bool => output.push_str(if value.is_true() { "true" } else { "false" }),
            ValueKind::Number => output.push_str(&self.spell(value)?),
            ValueKind::String => write_string(value, output),
            ValueKind::Map => self.write_object(value, output, depth)?,
            ValueKind::Seq | ValueKind::Iterable => self.write_array(value, output, depth)?,
            _ => return Err(ErrorKind::BadSerialization.into()),
        }
        Ok(())
    }

    fn write_object(
        &self,
        object: &Value,
        output: &mut String,
        depth: usize,
    ) -> Result<(), minijinja::Error> {
        output.push('{');
        for (index, key) in object.try_iter()?.enumerate() {
            if index > 0 {
                output.push(',');
            }
            write_string(&key, output);
            output.push(':');
            self.write_json(&object.get_item(&key)?, output, depth + 1)?;
        }
        output.push('}');
        Ok(())
    }

    fn write_array(
        &self,
        array: &Value,
        output: &mut String,
        depth: usize,
    ) -> Result<(), minijinja::Error> {
        output.push('[');
        for (index, item) in array.try_iter()?.enumerate() {
            if index > 0 {
                output.push(',');
            }
            self.write_json(&item, output, depth + 1)?;
        }
        output.push(']');
        Ok(())
    }

    /// A number as the event spelt it, or else in its shortest form.
    fn spell(&self, number: &Value) -> Result<String, minijinja::Error> {
        if number.is_integer() {
            return Ok(number.to_string());
        }
        let float = f64::try_from(number.clone())?;
        if let Some(Some(spelling)) = self.spellings.get(&float.to_bits()) {
            return Ok(spelling.clone());
        }
        match serde_json::Number::from_f64(float) {
            Some(shortest) => Ok(shortest.to_string()),
            // JSON has no NaN and no infinity.
            None => Err(ErrorKind::BadSerialization.into()),
        }
    }
}

fn write_string(value: &Value, output: &mut String) {
    let string = serde_json::Value::from(value.to_string());
    output.push_str(&string.to_string());
}
