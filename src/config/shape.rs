//! A shape is JSON with templates in its strings, such as `map`. This turns its YAML into JSON
//! text, and checks each template where it stands.

use outboxd_flow::definition::Template;
use outboxd_template::{Escape, Text};
use serde_json::Value;
use serde_json::value::RawValue;

use super::reader::Field;
use super::scope;
use super::yaml::Kind;

/// Reads a shape as JSON text.
pub(super) fn read(field: &Field<'_>) -> String {
    json(field, template)
}

/// Reads a shape in the form in which a flow's step holds it.
pub(super) fn for_step(field: &Field<'_>) -> Template {
    read(field).into()
}

/// Reads plain JSON, with each string as it is written: a string is no template, and its variables
/// are not expanded.
pub(super) fn verbatim(field: &Field<'_>) -> String {
    json(field, |field| Value::from(field.written()).to_string())
}

/// Reads one template that yields text.
pub(super) fn text(field: &Field<'_>, escape: Escape) -> Option<Text> {
    let source = field.text()?;
    check_template(field, &source);
    Text::compile(&source, escape).ok()
}

/// Reports the mistakes of the template `source` at `field`.
pub(super) fn check_template(field: &Field<'_>, source: &str) {
    for mistake in scope::mistakes(source, field.scope()) {
        field.report(mistake);
    }
}

/// The text is put together by hand, because a `Value` would sort the keys and round the numbers.
/// `string` gives the JSON of a value that is text.
fn json(field: &Field<'_>, string: fn(&Field<'_>) -> String) -> String {
    match field.kind() {
        Kind::Null => "null".to_owned(),
        Kind::List(_) => {
            let mut items = Vec::new();
            for item in field.items() {
                items.push(json(&item, string));
            }
            format!("[{}]", items.join(","))
        }
        Kind::Map(_) => {
            let mut members = Vec::new();
            for (key, value) in field.entries() {
                members.push(format!("{}:{}", Value::from(key), json(&value, string)));
            }
            format!("{{{}}}", members.join(","))
        }
        Kind::Scalar { is_quoted, .. } if *is_quoted => string(field),
        Kind::Scalar { text, .. } => literal(field, text).unwrap_or_else(|| string(field)),
    }
}

/// The JSON of an unquoted boolean, or of an unquoted number, digit for digit. `None` for text.
fn literal(field: &Field<'_>, text: &str) -> Option<String> {
    let word = text.to_lowercase();
    if word == "true" || word == "false" {
        return Some(word);
    }
    // Rust would also read `inf` and `nan` as numbers.
    let has_digit = text.contains(|c: char| c.is_ascii_digit());
    if !has_digit || text.parse::<f64>().is_err() {
        return None;
    }
    if serde_json::from_str::<&RawValue>(text).is_err() {
        field.report(format!(
            "`{text}` is ambiguous (a number or text); put it in quotes, or write it as JSON does"
        ));
    }
    Some(text.to_owned())
}

fn template(field: &Field<'_>) -> String {
    let source = field.text().unwrap_or_default();
    check_template(field, &source);
    Value::from(source).to_string()
}
