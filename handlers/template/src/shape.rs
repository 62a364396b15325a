//! Templates that yield JSON. A shape is JSON in which any string may be a template.

use minijinja::{Environment, Value};
use outboxd_contract::Event;
use outboxd_cpu::{ENCODE_BYTE, spend};
use serde_json::value::RawValue;

use crate::depth::Depth;
use crate::engine::{self, environment, spend_on_compiling};
use crate::error::Error;
use crate::json::{items, members};
use crate::path::Path;
use crate::scope::Scope;
use crate::syntax::{is_template, lone_expression};
use crate::{MAX_DEPTH, MAX_OUTPUT};

/// A compiled JSON shape, such as a subscription's `map`.
pub struct Shape {
    /// The output is these parts, one after another.
    parts: Vec<Part>,
}

/// A piece of a shape's output.
enum Part {
    /// JSON text that is the same for every event.
    Fixed(String),
    /// A lone `{{ a.path }}`. Its value is copied out of the event's text, so nothing is rounded.
    Copy(Path),
    /// Any other template.
    Template {
        source: String,
        /// Holds only this template, named by its source.
        environment: Box<Environment<'static>>,
    },
}

impl Shape {
    /// Compiles a shape from JSON text.
    pub fn compile(json: &str) -> Result<Self, Error> {
        let mut shape = Self { parts: Vec::new() };
        shape.add(serde_json::from_str(json)?, 0)?;
        Ok(shape)
    }

    /// The JSON text that this shape yields for `event`.
    pub fn render(&self, event: &Event) -> Result<String, Error> {
        self.render_in(&event.into())
    }

    /// Like [`Self::render`], in a scope that several templates can share.
    pub fn render_in(&self, scope: &Scope<'_>) -> Result<String, Error> {
        let mut output = String::new();
        for part in &self.parts {
            let length_before = output.len();
            match part {
                Part::Fixed(json) => output.push_str(json),
                Part::Copy(path) => output.push_str(path.find(scope)?.get()),
                Part::Template {
                    source,
                    environment,
                } => {
                    if let Some(expression) = lone_expression(source) {
                        spend_on_compiling(expression)?;
                    }
                    let context = scope.context()?;
                    let explain = |error| Error::in_template(source, &error);
                    let value = engine::run(environment, |environment| {
                        evaluate(environment, source, context.variables.clone())
                    });
                    let value = value.map_err(explain)?;
                    context
                        .digits
                        .write_json(&value, &mut output, 0)
                        .map_err(explain)?;
                }
            }
            spend((output.len() - length_before) * ENCODE_BYTE)?;
            if output.len() > MAX_OUTPUT {
                return Err(Error::too_large());
            }
        }
        Ok(output)
    }

    /// Adds the parts of one JSON value.
    fn add(&mut self, json: &RawValue, depth: usize) -> Result<(), Error> {
        if depth > MAX_DEPTH {
            return Err(Error(format!(
                "the shape is nested more than {MAX_DEPTH} deep"
            )));
        }
        let text = json.get();
        match text.as_bytes().first() {
            Some(b'{') => self.add_object(text, depth)?,
            Some(b'[') => self.add_array(text, depth)?,
            Some(b'"') if is_template(text) => self.add_template(serde_json::from_str(text)?)?,
            _ => self.add_fixed(text),
        }
        Ok(())
    }

    fn add_object(&mut self, object: &str, depth: usize) -> Result<(), Error> {
        self.add_fixed("{");
        for (index, (key, value)) in members(object)?.into_iter().enumerate() {
            if index > 0 {
                self.add_fixed(",");
            }
            self.add_fixed(&serde_json::to_string(&key)?);
            self.add_fixed(":");
            self.add(value, depth + 1)?;
        }
        self.add_fixed("}");
        Ok(())
    }

    fn add_array(&mut self, array: &str, depth: usize) -> Result<(), Error> {
        self.add_fixed("[");
        for (index, item) in items(array)?.into_iter().enumerate() {
            if index > 0 {
                self.add_fixed(",");
            }
            self.add(item, depth + 1)?;
        }
        self.add_fixed("]");
        Ok(())
    }

    fn add_fixed(&mut self, json: &str) {
        match self.parts.last_mut() {
            Some(Part::Fixed(last)) => last.push_str(json),
            _ => self.parts.push(Part::Fixed(json.to_owned())),
        }
    }

    fn add_template(&mut self, source: String) -> Result<(), Error> {
        // Every template is compiled here, so that a syntax error shows before any event comes.
        let mut environment = Box::new(environment());
        Depth::of_template(&source)?
            .with_room(|| environment.add_template_owned(source.clone(), source.clone()))?
            .map_err(|error| Error::in_template(&source, &error))?;
        let part = match lone_expression(&source).and_then(Path::parse) {
            Some(path) => Part::Copy(path),
            None => Part::Template {
                source,
                environment,
            },
        };
        self.parts.push(part);
        Ok(())
    }
}

/// A lone `{{ expression }}` yields its value, with its type. Any other template yields a string.
fn evaluate(
    environment: &Environment<'_>,
    source: &str,
    variables: Value,
) -> Result<Value, minijinja::Error> {
    if let Some(expression) = lone_expression(source) {
        let compile = |depth: Depth| depth.with_room(|| environment.compile_expression(expression));
        let compiled = Depth::of_expression(expression).and_then(compile);
        let refusal =
            |error: Error| minijinja::Error::new(minijinja::ErrorKind::SyntaxError, error.0);
        return compiled.map_err(refusal)??.eval(variables);
    }
    let text = environment.get_template(source)?.render(variables)?;
    Ok(Value::from(text))
}
