//! A dispatch's target, with its templates compiled.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use outboxd_contract::{Dispatch, one_line};
use outboxd_cpu::{PARSE_BYTE, spend};
use outboxd_template::{Escape, Scope, Shape, Text, is_template, spend_on_compiling};
use serde_json::Value;
use serde_json::value::RawValue;

/// The keys of a mail, in a subscription or in a target.
pub const FIELDS: &[&str] = &[
    "to",
    "cc",
    "bcc",
    "from",
    "reply_to",
    "template",
    "subject",
    "text",
    "html",
    "headers",
    "attachments",
];
/// When the cache holds this many targets, it is emptied.
const MAX_CACHED: usize = 256;
/// How deep a field's value may be nested.
const MAX_DEPTH: usize = 8;

/// A mail's fields, compiled.
#[derive(Default)]
pub(crate) struct Target {
    /// `subject`, `text` and `html`.
    texts: HashMap<String, Text>,
    /// Every other field.
    shapes: HashMap<String, Shape>,
    /// The field `template` as it was written, in JSON.
    pub(crate) template_source: String,
}

/// A cache of compiled targets, by their JSON text.
#[derive(Default)]
pub(crate) struct Targets(Mutex<HashMap<String, Arc<Target>>>);

impl Targets {
    /// The dispatch's target, compiled. Only a subscription's target is cached, because an
    /// application's may differ every time.
    pub(crate) fn of(&self, dispatch: &Dispatch) -> Result<Arc<Target>, String> {
        if let Some(target) = self.lock().get(&dispatch.target) {
            return Ok(Arc::clone(target));
        }
        spend_on_compiling(&dispatch.target).map_err(|error| error.to_string())?;
        let target = Arc::new(Target::compile(&dispatch.target)?);
        if dispatch.is_checked {
            let mut cache = self.lock();
            if cache.len() >= MAX_CACHED {
                cache.clear();
            }
            cache.insert(dispatch.target.clone(), Arc::clone(&target));
        }
        Ok(target)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Arc<Target>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Target {
    fn compile(json: &str) -> Result<Self, String> {
        let fields: BTreeMap<String, &RawValue> =
            serde_json::from_str(json).map_err(|_| "the target is not a JSON object")?;
        let mut target = Self::default();
        for (key, value) in fields {
            if value.get() != "null" {
                target.add_field(&key, value.get())?;
            }
        }
        Ok(target)
    }

    fn add_field(&mut self, key: &str, json: &str) -> Result<(), String> {
        match key {
            // This chose the handler, and is no part of the mail.
            "task_name" => Ok(()),
            "subject" | "text" => self.add_text(key, json, Escape::None),
            "html" => self.add_text(key, json, Escape::Html),
            "template" => {
                self.template_source = json.to_owned();
                self.add_shape(key, json)
            }
            _ if FIELDS.contains(&key) => self.add_shape(key, json),
            _ => Err(format!(
                "a mail has no field `{}`; accepted: {}",
                one_line(key, 60),
                FIELDS.join(", ")
            )),
        }
    }

    fn add_text(&mut self, key: &str, json: &str, escape: Escape) -> Result<(), String> {
        let source: String =
            serde_json::from_str(json).map_err(|_| format!("{key}: expected a string"))?;
        let text = Text::compile(&source, escape).map_err(|error| format!("{key}: {error}"))?;
        self.texts.insert(key.to_owned(), text);
        Ok(())
    }

    fn add_shape(&mut self, key: &str, json: &str) -> Result<(), String> {
        let shape = Shape::compile(json).map_err(|error| format!("{key}: {error}"))?;
        self.shapes.insert(key.to_owned(), shape);
        Ok(())
    }

    /// The template's name, if it is the same for every event.
    pub(crate) fn fixed_template(&self) -> Option<String> {
        if is_template(&self.template_source) {
            return None;
        }
        serde_json::from_str(&self.template_source).ok()
    }

    /// Fills in a field that is JSON. An absent field is null, and each number becomes a string.
    pub(crate) fn value(&self, key: &str, scope: &Scope<'_>) -> Result<Value, String> {
        let Some(shape) = self.shapes.get(key) else {
            return Ok(Value::Null);
        };
        let json = shape
            .render_in(scope)
            .map_err(|error| format!("{key}: {error}"))?;
        spend(json.len() * PARSE_BYTE).map_err(|error| error.to_string())?;
        parse_keeping_digits(&json, 0).ok_or_else(|| format!("{key}: the value is nested too deep"))
    }

    /// Fills in `subject`, `text` or `html`.
    pub(crate) fn text(&self, key: &str, scope: &Scope<'_>) -> Result<Option<String>, String> {
        let Some(template) = self.texts.get(key) else {
            return Ok(None);
        };
        let text = template
            .render_in(scope)
            .map_err(|error| format!("{key}: {error}"))?;
        Ok(Some(text))
    }
}

/// Parses JSON with each number as a string, so that no number is rounded or loses a zero.
fn parse_keeping_digits(json: &str, depth: usize) -> Option<Value> {
    if depth >= MAX_DEPTH {
        return None;
    }
    let parse_inner = |json: &RawValue| parse_keeping_digits(json.get(), depth + 1);
    match json.as_bytes().first()? {
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
            items.into_iter().map(parse_inner).collect()
        }
        b'{' => {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
            let parse_member = |(key, value)| Some((key, parse_inner(value)?));
            members.into_iter().map(parse_member).collect()
        }
        b'-' | b'0'..=b'9' => Some(Value::from(json)),
        _ => serde_json::from_str(json).ok(),
    }
}
