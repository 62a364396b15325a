//! A JSON shape such as `map`: YAML to JSON text, with each template checked where it stands.

use outboxd_flow::definition::Template;
use outboxd_template::{Escape, Text};
use serde_json::Value;
use serde_json::value::RawValue;

use super::reader::Field;
use super::scope::mistakes;
use super::yaml::Kind;

pub(super) fn read(field: &Field<'_>) -> String {
    json(field, template)
}

/// The same, with each string as it is written: no template, and no variable.
pub(super) fn verbatim(field: &Field<'_>) -> String {
    json(field, |field| Value::from(field.written()).to_string())
}

fn json(field: &Field<'_>, string: fn(&Field<'_>) -> String) -> String {
    match field.kind() {
        Kind::Null => "null".to_owned(),
        Kind::List(_) => {
            format!(
                "[{}]",
                field
                    .items()
                    .iter()
                    .map(|item| json(item, string))
                    .collect::<Vec<_>>()
                    .join(",")
            )
        }
        Kind::Map(_) => {
            let members = field
                .entries()
                .into_iter()
                .map(|(key, value)| format!("{}:{}", Value::from(key), json(&value, string)));
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        }
        Kind::Scalar { text, is_quoted } => {
            let literal = if *is_quoted {
                None
            } else {
                literal(field, text)
            };
            literal.unwrap_or_else(|| string(field))
        }
    }
}

/// An unquoted number or boolean, digit for digit.
fn literal(field: &Field<'_>, text: &str) -> Option<String> {
    let word = text.to_lowercase();
    if word == "true" || word == "false" {
        return Some(word);
    }
    let is_numeric = text.contains(|c: char| c.is_ascii_digit()) && text.parse::<f64>().is_ok();
    if is_numeric && serde_json::from_str::<&RawValue>(text).is_err() {
        field.report(format!(
            "`{text}` is ambiguous (a number or text); put it in quotes, or write it as JSON does"
        ));
    }
    is_numeric.then(|| text.to_owned())
}

fn template(field: &Field<'_>) -> String {
    let source = field.text().unwrap_or_default();
    mistakes(&source, field.scope())
        .into_iter()
        .for_each(|mistake| field.report(mistake));
    Value::from(source).to_string()
}

/// A template that yields text.
pub(super) fn text(field: &Field<'_>, escape: Escape) -> Option<Text> {
    let source = field.text()?;
    mistakes(&source, field.scope())
        .into_iter()
        .for_each(|mistake| field.report(mistake));
    Text::compile(&source, escape).ok()
}

pub(super) fn for_step(field: &Field<'_>) -> Template {
    read(field).into()
}
