//! Templates that yield text: a mail's parts, a path, a subject.

use minijinja::{AutoEscape, Environment, ErrorKind, Value};
use outboxd_contract::{Event, one_line};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::path::Path;
use crate::{Error, MAX_OUTPUT, Scope, environment, is_template, to_json};

const NAME: &str = "template";
const RESERVED_IN_URL: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// How a value is put into the text. The filter `safe` turns it off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Escape {
    /// As it is.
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
    /// `None` if the source is plain text.
    templates: Option<Box<Environment<'static>>>,
}

impl Text {
    /// Compiles `source`.
    pub fn compile(source: &str, escape: Escape) -> Result<Self, Error> {
        if !is_template(source) {
            return Ok(Self {
                source: source.to_owned(),
                templates: None,
            });
        }
        let mut templates = environment();
        if escape != Escape::None {
            // This marks what macros and blocks yield as safe, so that nothing is escaped twice.
            templates.set_auto_escape_callback(|_| AutoEscape::Html);
        }
        templates.set_formatter(move |output, state, value| {
            let text = match value.as_str() {
                Some(text) => text.to_owned(),
                // Nobody means "Dear null", or /customers/null.
                None if value.is_none() => return Err(ErrorKind::UndefinedError.into()),
                // What `x if false` yields. A missing value has failed before it comes here.
                None if value.is_undefined() => return Ok(()),
                None => to_json(state, value)?,
            };
            Ok(match escape {
                Escape::Url if !value.is_safe() => {
                    write!(output, "{}", utf8_percent_encode(&text, RESERVED_IN_URL))
                }
                Escape::Html if !value.is_safe() => output.write_str(&escape_html(&text)),
                _ => output.write_str(&text),
            }?)
        });
        if escape == Escape::Url {
            templates.add_filter("urlencode", |value: Value| value);
        }
        templates
            .add_template_owned(NAME, source.to_owned())
            .map_err(|error| Error::in_template(source, &error))?;
        Ok(Self {
            source: source.to_owned(),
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

    /// The same, where several templates read one event.
    pub fn render_in(&self, scope: &Scope<'_>) -> Result<String, Error> {
        let Some(templates) = &self.templates else {
            return Ok(self.source.clone());
        };
        let template = templates
            .get_template(NAME)
            .map_err(|error| Error::in_template(&self.source, &error))?;
        let mut output = Bounded(Vec::new());
        let Err(error) = template
            .render_captured_to(scope.variables()?.0.clone(), &mut output)
            .map(drop)
        else {
            return Ok(String::from_utf8_lossy(&output.0).into_owned());
        };
        let line = line_of(&self.source, &error);
        let mut used: Vec<String> = template
            .undeclared_variables(true)
            .into_iter()
            .filter(|path| line.contains(path))
            .collect();
        used.sort();
        used.retain(|path| {
            Path::parse(path).is_some_and(|path| {
                path.find(scope)
                    .ok()
                    .is_none_or(|value| value.get() == "null")
            })
        });
        Err(match error.kind() {
            ErrorKind::WriteFailure => Error("the result is over 8 MiB".to_owned()),
            ErrorKind::UndefinedError if !used.is_empty() => crate::path::missing(&used),
            _ => Error::in_template(&self.source, &error),
        })
    }
}

fn line_of<'a>(source: &'a str, error: &minijinja::Error) -> &'a str {
    error
        .line()
        .and_then(|number| source.lines().nth(number.checked_sub(1)?))
        .unwrap_or(source)
}

/// Where in a template an error is: all of a short one, and one line of a long one.
pub(crate) fn place(source: &str, error: &minijinja::Error) -> String {
    match error.line().filter(|_| source.trim_end().contains('\n')) {
        Some(number) => format!("line {number}, `{}`", one_line(line_of(source, error), 200)),
        None => format!("`{}`", one_line(source, 200)),
    }
}

fn escape_html(text: &str) -> String {
    [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
    ]
    .into_iter()
    .fold(text.to_owned(), |text, (character, entity)| {
        text.replace(character, entity)
    })
}

struct Bounded(Vec<u8>);

impl std::io::Write for Bounded {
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
        assert!(
            in_a_loop
                .unwrap_err()
                .starts_with("line 2, `{{ item.sku }}` uses a value")
        );
        let endless = render(
            "{% for _ in range(9000) %}{{ 'x' * 1000 }}{% endfor %}",
            Escape::None,
        );
        assert_eq!(endless.unwrap_err(), "the result is over 8 MiB");
    }
}
