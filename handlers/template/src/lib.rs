//! Templates for outboxd's handlers: text and JSON shapes, in minijinja over `event` and `payload`.

mod condition;
mod event;
mod path;
mod scope;
mod text;
mod values;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use condition::is_true;
use minijinja::{AutoEscape, Environment, ErrorKind, State, UndefinedBehavior, Value};
use outboxd_contract::Event;
use path::Path;
pub use scope::Scope;
use serde_json::value::RawValue;
pub use text::{Escape, Text};
use values::{Digits, Members};

/// Instructions that one template may run.
const FUEL: u64 = 1_000_000;
/// The most that a shape may produce.
const MAX_OUTPUT: usize = 8 << 20;
/// The deepest JSON that is taken apart. A plain path copies deeper values whole.
const MAX_DEPTH: usize = 128;

/// Why a shape cannot be compiled or filled. It quotes the template, never the event's data.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn in_template(source: &str, error: &minijinja::Error) -> Self {
        let place = text::place(source, error);
        Self(match (error.kind(), error.detail()) {
            (ErrorKind::UndefinedError, _) => format!("{place} uses a value that is missing"),
            (
                ErrorKind::SyntaxError | ErrorKind::UnknownFilter | ErrorKind::UnknownTest,
                Some(detail),
            ) => {
                format!("{place}: {detail}{}", advice(source, detail))
            }
            (kind, _) => format!("{place}: {kind}"),
        })
    }
}

/// For the slips of people who know another language.
fn advice(source: &str, detail: &str) -> String {
    let invisible = source
        .chars()
        .find(|c| c.is_whitespace() && !c.is_ascii() || matches!(c, '\u{200b}' | '\u{feff}'));
    match (detail.starts_with("unexpected character"), invisible) {
        _ if detail.starts_with("unexpected `=`") => "; compare with ==".to_owned(),
        (true, Some(character)) => {
            format!("; it holds the invisible U+{:04X}", u32::from(character))
        }
        (true, _) if source.contains(['&', '!']) => "; write `and`, `or` and `not`".to_owned(),
        (true, _) if source.contains("$.") => "; a path starts with `payload.`".to_owned(),
        _ => String::new(),
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self(format!("invalid JSON: {error}"))
    }
}

/// A piece of a shape's output.
enum Part {
    Json(String),
    /// A lone `{{ a.path }}`: copied out of the event's text, so nothing is rounded.
    Copy(Path),
    /// Any other lone `{{ expression }}`: its value, with its type.
    Value(String),
    /// A template that yields a string.
    Text(String),
}

/// A compiled JSON shape, such as a subscription's `map`.
pub struct Shape {
    parts: Vec<Part>,
    /// Holds each text template under its own source.
    templates: Environment<'static>,
}

impl Shape {
    /// Compiles a shape from JSON text.
    pub fn compile(json: &str) -> Result<Self, Error> {
        let mut shape = Self {
            parts: Vec::new(),
            templates: environment(),
        };
        shape.add(serde_json::from_str(json)?, 0)?;
        Ok(shape)
    }

    /// The JSON text that this shape yields for `event`.
    pub fn render(&self, event: &Event) -> Result<String, Error> {
        self.render_in(&event.into())
    }

    /// The same, where several templates read one event.
    pub fn render_in(&self, scope: &Scope<'_>) -> Result<String, Error> {
        let mut output = String::new();
        for part in &self.parts {
            match part {
                Part::Json(json) => output.push_str(json),
                Part::Copy(path) => output.push_str(path.find(scope)?.get()),
                Part::Value(source) | Part::Text(source) => {
                    let (context, digits) = scope.variables()?;
                    self.evaluate(part, source, context.clone())
                        .and_then(|value| digits.write_json(&value, &mut output, 0))
                        .map_err(|error| Error::in_template(source, &error))?;
                }
            }
            if output.len() > MAX_OUTPUT {
                return Err(Error("the result is over 8 MiB".to_owned()));
            }
        }
        Ok(output)
    }

    fn evaluate(
        &self,
        part: &Part,
        source: &str,
        context: Value,
    ) -> Result<Value, minijinja::Error> {
        match (part, lone_expression(source)) {
            (Part::Value(_), Some(expression)) => {
                self.templates.compile_expression(expression)?.eval(context)
            }
            _ => self
                .templates
                .get_template(source)?
                .render(context)
                .map(Value::from),
        }
    }

    fn add(&mut self, json: &RawValue, depth: usize) -> Result<(), Error> {
        if depth > MAX_DEPTH {
            return Err(Error(format!(
                "the shape is nested more than {MAX_DEPTH} deep"
            )));
        }
        let text = json.get();
        match text.as_bytes().first() {
            Some(b'{') => {
                self.add_json("{");
                for (index, (key, value)) in serde_json::from_str::<Members>(text)?
                    .0
                    .into_iter()
                    .enumerate()
                {
                    self.add_json(&format!(
                        "{}{}:",
                        if index == 0 { "" } else { "," },
                        serde_json::to_string(&key)?
                    ));
                    self.add(value, depth + 1)?;
                }
                self.add_json("}");
            }
            Some(b'[') => {
                self.add_json("[");
                for (index, item) in serde_json::from_str::<Vec<&RawValue>>(text)?
                    .into_iter()
                    .enumerate()
                {
                    self.add_json(if index == 0 { "" } else { "," });
                    self.add(item, depth + 1)?;
                }
                self.add_json("]");
            }
            Some(b'"') if is_template(text) => {
                self.add_template(serde_json::from_str(text)?)?;
            }
            _ => self.add_json(text),
        }
        Ok(())
    }

    fn add_json(&mut self, json: &str) {
        match self.parts.last_mut() {
            Some(Part::Json(last)) => last.push_str(json),
            _ => self.parts.push(Part::Json(json.to_owned())),
        }
    }

    fn add_template(&mut self, source: String) -> Result<(), Error> {
        self.templates
            .add_template_owned(source.clone(), source.clone())
            .map_err(|error| Error::in_template(&source, &error))?;
        self.parts
            .push(match lone_expression(&source).map(Path::parse) {
                Some(Some(path)) => Part::Copy(path),
                Some(None) => Part::Value(source),
                None => Part::Text(source),
            });
        Ok(())
    }
}

/// The variables that a template reads, as dotted paths, or why it does not compile.
pub fn variables(source: &str) -> Result<BTreeSet<String>, Error> {
    let environment = environment();
    let template = environment
        .template_from_str(source)
        .map_err(|error| Error::in_template(source, &error))?;
    if let Some(name) = unknown_filter(&environment, source) {
        return Err(Error(format!(
            "`{}`: there is no filter `{name}`",
            outboxd_contract::one_line(source, 80)
        )));
    }
    let built_in = |path: &str| {
        environment
            .globals()
            .any(|(name, _)| path.split('.').next() == Some(name))
    };
    Ok(template
        .undeclared_variables(true)
        .into_iter()
        .filter(|path| !built_in(path))
        .collect())
}

/// The fields that templates see under `event`.
pub fn event_fields() -> Vec<String> {
    let event = serde_json::to_string(&Event::default()).unwrap_or_default();
    serde_json::from_str::<Members>(&event)
        .map(|members| members.0.into_iter().map(|(key, _)| key).collect())
        .unwrap_or_default()
}

/// Whether text has anything to fill in.
pub fn is_template(text: &str) -> bool {
    ["{{", "{%", "{#"].iter().any(|mark| text.contains(mark))
}

/// What is inside `{{ }}`, if that is all of the template.
pub fn lone_expression(source: &str) -> Option<&str> {
    let inside = source.strip_prefix("{{")?.strip_suffix("}}")?;
    let has_control_mark = inside.starts_with(['-', '+']) || inside.ends_with(['-', '+']);
    (!inside.contains("{{") && !inside.contains("}}") && !has_control_mark).then(|| inside.trim())
}

fn to_json(state: &State<'_, '_>, value: &Value) -> Result<String, minijinja::Error> {
    let digits: Arc<Digits> = state
        .lookup(values::DIGITS)
        .and_then(|digits| digits.downcast_object())
        .unwrap_or_default();
    let mut json = String::new();
    digits.write_json(value, &mut json, 0).map(|()| json)
}

/// The first filter in a template that does not exist. The engine itself would notice only when it runs.
fn unknown_filter<'a>(environment: &Environment<'_>, source: &'a str) -> Option<&'a str> {
    let tags = [("{{", "}}"), ("{%", "%}")].into_iter();
    let insides = tags.flat_map(|(open, close)| {
        source
            .split(open)
            .skip(1)
            .filter_map(move |rest| Some(rest.split_once(close)?.0))
    });
    // With escapes or both kinds of quotes, splitting cannot tell code from strings, so that is left to the engine.
    let plain = insides
        .filter(|inside| !(inside.contains('\\') || inside.contains('"') && inside.contains('\'')));
    let code = plain.flat_map(|inside| inside.split(['"', '\'']).step_by(2));
    let mut names = code
        .flat_map(|code| code.split('|').skip(1))
        .filter_map(|rest| Some(path::split_name(rest.trim_start())?.0));
    let is_unknown = |name: &&str| {
        environment
            .render_str(&format!("{{{{ 1 | {name} }}}}"), ())
            .is_err_and(|error| error.kind() == ErrorKind::UnknownFilter)
    };
    names
        .find(is_unknown)
        .filter(|_| !source.contains("endraw"))
}

fn environment() -> Environment<'static> {
    static BASE: std::sync::LazyLock<Environment<'static>> = std::sync::LazyLock::new(|| {
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
        environment.set_fuel(Some(FUEL));
        environment.set_debug(false);
        // Escaping would follow a template's name. The result goes through the JSON writer instead.
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.set_formatter(|output, state, value| match value.as_str() {
            Some(text) => Ok(output.write_str(text)?),
            None => Ok(output.write_str(&to_json(state, value)?)?),
        });
        environment.add_filter("tojson", to_json);
        environment
    });
    BASE.clone()
}

#[cfg(test)]
mod tests;
