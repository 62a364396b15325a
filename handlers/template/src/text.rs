//! Templates that yield text: a mail's parts, a path, a subject.

use std::collections::HashSet;

use minijinja::{AutoEscape, Environment, ErrorKind, Output, State, Template, Value};
use outboxd_contract::Event;
use outboxd_cpu::{ENCODE_BYTE, spend};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::MAX_OUTPUT;
use crate::depth::Depth;
use crate::engine::{self, environment, to_json};
use crate::error::{Error, line_of};
use crate::path::Path;
use crate::scope::Scope;
use crate::syntax::is_template;

/// The name of the one template in a text's environment.
const NAME: &str = "template";
const RESERVED_IN_URL: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// How a value is escaped as it is put into the text. The filter `safe` turns the escaping off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Escape {
    /// Not at all.
    None,
    /// For an element or a quoted attribute.
    Html,
    /// For a segment of a path, or a part of a query.
    Url,
}

/// A compiled text template.
#[derive(Clone)]
pub struct Text {
    source: String,
    depth: Depth,
    /// `None` if the source is plain text.
    templates: Option<Box<Environment<'static>>>,
}

impl Text {
    /// Compiles `source`.
    pub fn compile(source: &str, escape: Escape) -> Result<Self, Error> {
        if !is_template(source) {
            return Ok(Self {
                source: source.to_owned(),
                depth: Depth::default(),
                templates: None,
            });
        }
        let mut templates = escaping_environment(escape);
        let depth = Depth::of_template(source)?;
        depth
            .with_room(|| templates.add_template_owned(NAME, source.to_owned()))?
            .map_err(|error| Error::in_template(source, &error))?;
        Ok(Self {
            source: source.to_owned(),
            depth,
            templates: Some(Box::new(templates)),
        })
    }

    /// The template as it was written.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// The text that this template yields for `event`.
    pub fn render(&self, event: &Event) -> Result<String, Error> {
        self.render_in(&event.into())
    }

    /// Like [`Self::render`], in a scope that several templates can share.
    pub fn render_in(&self, scope: &Scope<'_>) -> Result<String, Error> {
        let Some(templates) = &self.templates else {
            return Ok(self.source.clone());
        };
        let template = templates
            .get_template(NAME)
            .map_err(|error| Error::in_template(&self.source, &error))?;
        let variables = scope.context()?.variables.clone();
        let output = engine::run(templates, |templates| {
            let mut output = BoundedOutput(Vec::new());
            let template = templates.get_template(NAME)?;
            template.render_captured_to(variables.clone(), &mut output)?;
            Ok(output)
        });
        let output = output.map_err(|error| self.explain(&error, &template, scope))?;
        spend(output.0.len() * ENCODE_BYTE)?;
        Ok(String::from_utf8_lossy(&output.0).into_owned())
    }

    fn explain(
        &self,
        error: &minijinja::Error,
        template: &Template<'_, '_>,
        scope: &Scope<'_>,
    ) -> Error {
        if error.kind() == ErrorKind::WriteFailure {
            return Error::too_large();
        }
        if error.kind() == ErrorKind::UndefinedError {
            let read = self.depth.with_room(|| template.undeclared_variables(true));
            let line = line_of(&self.source, error);
            let paths = missing_paths(read.unwrap_or_default(), line, scope);
            if !paths.is_empty() {
                return Error::missing(&paths);
            }
        }
        Error::in_template(&self.source, error)
    }
}

/// The paths that one line of a template reads and that are missing or null, sorted. The engine
/// says only that some value on the line was undefined.
fn missing_paths(read: HashSet<String>, line: &str, scope: &Scope<'_>) -> Vec<String> {
    let mut paths: Vec<String> = read
        .into_iter()
        .filter(|path| line.contains(path) && is_missing_or_null(path, scope))
        .collect();
    paths.sort();
    paths
}

fn is_missing_or_null(path: &str, scope: &Scope<'_>) -> bool {
    let Some(path) = Path::parse(path) else {
        return false;
    };
    match path.find(scope) {
        Ok(value) => value.get() == "null",
        Err(_) => true,
    }
}

fn escaping_environment(escape: Escape) -> Environment<'static> {
    let mut environment = environment();
    if escape != Escape::None {
        // `write_value` does the escaping. This setting only makes the engine mark what macros and
        // blocks yield as safe, so that nothing is escaped twice.
        environment.set_auto_escape_callback(|_| AutoEscape::Html);
    }
    if escape == Escape::Url {
        // Every value is encoded anyway, so the filter must not encode it a second time.
        environment.add_filter("urlencode", |value: Value| value);
    }
    environment
        .set_formatter(move |output, state, value| write_value(output, state, value, escape));
    environment
}

/// Writes the value of one `{{ }}`.
fn write_value(
    output: &mut Output<'_>,
    state: &State<'_, '_>,
    value: &Value,
    escape: Escape,
) -> Result<(), minijinja::Error> {
    let text = match value.as_str() {
        Some(text) => text.to_owned(),
        // Null counts as missing, because nobody means to write "Dear null" or /customers/null.
        None if value.is_none() => return Err(ErrorKind::UndefinedError.into()),
        // This is what `x if false` yields. A missing value fails before it gets here.
        None if value.is_undefined() => return Ok(()),
        None => to_json(state, value)?,
    };
    match escape {
        Escape::Url if !value.is_safe() => {
            write!(output, "{}", utf8_percent_encode(&text, RESERVED_IN_URL))?;
        }
        Escape::Html if !value.is_safe() => output.write_str(&escape_html(&text))?,
        _ => output.write_str(&text)?,
    }
    Ok(())
}

fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// A buffer that refuses to grow past `MAX_OUTPUT`.
struct BoundedOutput(Vec<u8>);

impl std::io::Write for BoundedOutput {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_OUTPUT {
            return Err(std::io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(source: &str, escape: Escape) -> Result<String, String> {
        let mut event = Event::default();
        event.payload =
            r#"{"name": "<b>Zoë & 'co'/x", "price": 19.90, "items": [{}], "nick": null}"#
                .to_owned();
        Text::compile(source, escape)
            .and_then(|text| text.render(&event))
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_value_is_escaped_once_for_its_place() {
        let html = "&lt;b&gt;Zoë &amp; &#39;co&#39;/x";
        for (source, escape, expected) in [
            (
                "{{ payload.name }} {{ payload.price }}",
                Escape::None,
                "<b>Zoë & 'co'/x 19.90",
            ),
            (
                "{{ 's' if false }}{{ payload.nick or 'you' }}",
                Escape::None,
                "you",
            ),
            ("{{ payload.name }}", Escape::Html, html),
            (
                "{% macro m(x) %}{{ x }}{% endmacro %}{{ m(payload.name) }}",
                Escape::Html,
                html,
            ),
            ("{{ payload.name | safe }}", Escape::Html, "<b>Zoë & 'co'/x"),
            (
                "/a/{{ payload.name | urlencode }}",
                Escape::Url,
                "/a/%3Cb%3EZo%C3%AB%20%26%20%27co%27%2Fx",
            ),
        ] {
            assert_eq!(render(source, escape).unwrap(), expected);
        }
    }

    #[test]
    fn an_error_names_the_value_or_the_line() {
        let missing = render(
            "{{ payload.a | default('') }}\nHi {{ payload.nam }}",
            Escape::Html,
        );
        assert_eq!(missing.unwrap_err(), "the event has no `payload.nam`");
        assert_eq!(
            render("/{{ payload.nick }}", Escape::Url).unwrap_err(),
            "the event has no `payload.nick`"
        );
        let in_a_loop = render(
            "{% for item in payload.items %}\n{{ item.sku }}\n{% endfor %}",
            Escape::None,
        );
        let error = in_a_loop.unwrap_err();
        assert!(
            error.starts_with("line 2, `{{ item.sku }}` uses a value"),
            "{error}"
        );
        let endless = render(
            "{% for _ in range(9000) %}{{ 'x' * 1000 }}{% endfor %}",
            Escape::None,
        );
        assert_eq!(endless.unwrap_err(), "the result is over 8 MiB");
    }
}
