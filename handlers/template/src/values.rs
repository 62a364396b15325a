//! JSON text to template values and back, keeping the digits of the numbers that pass through unchanged.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use minijinja::value::{Object, ValueKind};
use minijinja::{ErrorKind, Value};
use outboxd_contract::Event;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::event::Columns;
use crate::{Error, MAX_DEPTH, MAX_OUTPUT};

/// The name under which the formatter finds the [`Digits`]. No template can spell it.
pub(crate) const DIGITS: &str = "(digits)";

/// An object's members, in order and unparsed.
pub(crate) struct Members<'a>(pub(crate) Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// How the event spelt each float, by its bits. Templates compute with the float and print the spelling,
/// so `19.90` can be compared and still shows its zero. `None` marks a float with two spellings.
#[derive(Debug, Default)]
pub(crate) struct Digits(HashMap<u64, Option<String>>);

impl Object for Digits {}

/// A JSON column of an event.
pub(crate) fn object(text: &str) -> Result<&RawValue, Error> {
    Ok(serde_json::from_str(if text.is_empty() {
        "{}"
    } else {
        text
    })?)
}

/// The variables of a template, from the event and any more as JSON.
pub(crate) fn scope(event: &Event, more: &RawValue) -> Result<(Value, Arc<Digits>), Error> {
    let mut digits = Digits::default();
    let mut read = |text| digits.read(object(text)?, 1);
    let (payload, metadata, actor_metadata) = (
        read(&event.payload)?,
        read(&event.metadata)?,
        read(&event.actor_metadata)?,
    );
    let event = Value::from_object(Columns {
        event: event.clone(),
        payload: payload.clone(),
        metadata,
        actor_metadata,
    });
    let more = serde_json::from_str::<Members>(more.get())?.0.into_iter();
    let more = more
        .map(|(name, json)| Ok((name, digits.read(json, 0)?)))
        .collect::<Result<Vec<_>, Error>>()?;
    let digits = Arc::new(digits);
    let variables = [
        ("event", event),
        ("payload", payload),
        (DIGITS, Value::from_dyn_object(Arc::clone(&digits))),
    ];
    Ok((
        Value::from_pairs(
            more.into_iter()
                .chain(variables.map(|(name, value)| (name.to_owned(), value))),
        ),
        digits,
    ))
}

impl Digits {
    fn read(&mut self, json: &RawValue, depth: usize) -> Result<Value, Error> {
        if depth > MAX_DEPTH {
            return Err(Error(format!(
                "the event is nested more than {MAX_DEPTH} deep, which only a plain path can read"
            )));
        }
        let text = json.get();
        Ok(match text.as_bytes().first() {
            Some(b'{') => {
                let members = serde_json::from_str::<Members>(text)?.0.into_iter();
                let members = members.map(|(key, value)| Ok((key, self.read(value, depth + 1)?)));
                Value::from_pairs(members.collect::<Result<Vec<_>, Error>>()?)
            }
            Some(b'[') => {
                let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
                Value::from(
                    items
                        .map(|item| self.read(item, depth + 1))
                        .collect::<Result<Vec<_>, _>>()?,
                )
            }
            Some(b'"') => Value::from(serde_json::from_str::<String>(text)?),
            Some(b't' | b'f') => Value::from(text == "true"),
            Some(b'n') => Value::from(()),
            _ => self.read_number(text),
        })
    }

    fn read_number(&mut self, text: &str) -> Value {
        if let Ok(whole) = text.parse::<i128>() {
            return i64::try_from(whole).map_or_else(|_| Value::from(whole), Value::from);
        }
        let float: f64 = text.parse().unwrap_or(f64::NAN);
        let spelling = self
            .0
            .entry(float.to_bits())
            .or_insert_with(|| Some(text.to_owned()));
        spelling.take_if(|known| known != text);
        Value::from(float)
    }

    pub(crate) fn write_json(
        &self,
        value: &Value,
        output: &mut String,
        depth: usize,
    ) -> Result<(), minijinja::Error> {
        if depth > MAX_DEPTH || output.len() > MAX_OUTPUT {
            return Err(ErrorKind::BadSerialization.into());
        }
        match value.kind() {
            ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
            ValueKind::None => output.push_str("null"),
            ValueKind::Bool => output.push_str(if value.is_true() { "true" } else { "false" }),
            ValueKind::Number => output.push_str(&self.number(value)?),
            ValueKind::String => write_string(value, output),
            kind @ (ValueKind::Map | ValueKind::Seq | ValueKind::Iterable) => {
                let is_map = kind == ValueKind::Map;
                output.push(if is_map { '{' } else { '[' });
                for (index, mut item) in value.try_iter()?.enumerate() {
                    output.push_str(if index == 0 { "" } else { "," });
                    if is_map {
                        write_string(&item, output);
                        output.push(':');
                        item = value.get_item(&item)?;
                    }
                    self.write_json(&item, output, depth + 1)?;
                }
                output.push(if is_map { '}' } else { ']' });
            }
            _ => return Err(ErrorKind::BadSerialization.into()),
        }
        Ok(())
    }

    fn number(&self, value: &Value) -> Result<String, minijinja::Error> {
        if value.is_integer() {
            return Ok(value.to_string());
        }
        let float = f64::try_from(value.clone())?;
        let spelling = self.0.get(&float.to_bits()).cloned().flatten();
        let shortest = || serde_json::Number::from_f64(float).map(|number| number.to_string());
        spelling
            .or_else(shortest)
            .ok_or_else(|| ErrorKind::BadSerialization.into())
    }
}

fn write_string(value: &Value, output: &mut String) {
    output.push_str(&serde_json::Value::from(value.to_string()).to_string());
}
