//! A dispatch's target, with its templates compiled.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use outboxd_contract::{Dispatch, one_line};
use outboxd_template::{Escape, Scope, Shape, Text, is_template};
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
/// Past this many, the subscriptions' targets are compiled afresh.
const KEPT: usize = 256;

#[derive(Default)]
pub(crate) struct Target {
    texts: HashMap<String, Text>,
    shapes: HashMap<String, Shape>,
    /// As it was written, in JSON.
    pub(crate) template: String,
}

#[derive(Default)]
pub(crate) struct Targets(Mutex<HashMap<String, Arc<Target>>>);

impl Targets {
    /// Only a subscription's is kept: an application's may differ every time.
    pub(crate) fn of(&self, dispatch: &Dispatch) -> Result<Arc<Target>, String> {
        let kept = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(target) = kept().get(&dispatch.target) {
            return Ok(Arc::clone(target));
        }
        let target = Arc::new(Target::compile(&dispatch.target)?);
        if dispatch.is_checked {
            let mut kept = kept();
            if kept.len() >= KEPT {
                kept.clear();
            }
            kept.insert(dispatch.target.clone(), Arc::clone(&target));
        }
        Ok(target)
    }
}

impl Target {
    fn compile(json: &str) -> Result<Self, String> {
        let fields: BTreeMap<String, &RawValue> =
            serde_json::from_str(json).map_err(|_| "the target is not a JSON object")?;
        let mut target = Self::default();
        for (key, json) in fields
            .into_iter()
            .map(|(key, json)| (key, json.get()))
            .filter(|(_, json)| *json != "null")
        {
            let blame = |error| format!("{key}: {error}");
            match &*key {
                "task_name" => {}
                "subject" | "text" | "html" => {
                    let source: String = serde_json::from_str(json)
                        .map_err(|_| format!("{key}: expected a string"))?;
                    let escape = if key == "html" {
                        Escape::Html
                    } else {
                        Escape::None
                    };
                    target
                        .texts
                        .insert(key.clone(), Text::compile(&source, escape).map_err(blame)?);
                }
                known if FIELDS.contains(&known) => drop(
                    target
                        .shapes
                        .insert(key.clone(), Shape::compile(json).map_err(blame)?),
                ),
                _ => {
                    return Err(format!(
                        "a mail has no field `{}`; accepted: {}",
                        one_line(&key, 60),
                        FIELDS.join(", ")
                    ));
                }
            }
            if key == "template" {
                json.clone_into(&mut target.template);
            }
        }
        Ok(target)
    }

    /// The template's name, if it is the same for every event.
    pub(crate) fn fixed_template(&self) -> Option<String> {
        serde_json::from_str(&self.template)
            .ok()
            .filter(|_| !is_template(&self.template))
    }

    pub(crate) fn value(&self, key: &str, scope: &Scope<'_>) -> Result<Value, String> {
        let Some(shape) = self.shapes.get(key) else {
            return Ok(Value::Null);
        };
        let json = shape
            .render_in(scope)
            .map_err(|error| format!("{key}: {error}"))?;
        with_digits(&json, 0).ok_or_else(|| format!("{key}: the value is nested too deep"))
    }

    pub(crate) fn text(&self, key: &str, scope: &Scope<'_>) -> Result<Option<String>, String> {
        self.texts
            .get(key)
            .map(|text| {
                text.render_in(scope)
                    .map_err(|error| format!("{key}: {error}"))
            })
            .transpose()
    }
}

/// JSON with each number as its text, so that none is rounded or loses a zero.
fn with_digits(json: &str, depth: usize) -> Option<Value> {
    let inner = |json: &RawValue| with_digits(json.get(), depth + 1);
    match json.as_bytes().first().filter(|_| depth < 8)? {
        b'[' => serde_json::from_str::<Vec<&RawValue>>(json)
            .ok()?
            .into_iter()
            .map(inner)
            .collect(),
        b'{' => {
            let members = serde_json::from_str::<BTreeMap<String, &RawValue>>(json)
                .ok()?
                .into_iter();
            members
                .map(|(key, value)| Some((key, inner(value)?)))
                .collect()
        }
        b'-' | b'0'..=b'9' => Some(json.into()),
        _ => serde_json::from_str(json).ok(),
    }
}
