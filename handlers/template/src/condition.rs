//! An expression that decides something, such as the `if` of a flow's step.
//!
//! The engine orders any two values, so that `none > 100` is false and `"5" > 100` is true. A wrong
//! answer of that kind could skip an approval, so here such a comparison is an error. To that end
//! the expression is rewritten before it runs, with a filter that checks each operand:
//!
//! ```text
//! payload.amount > 100    becomes    payload.amount | _beside_number > 100
//! ```

use minijinja::value::ValueKind;
use minijinja::{Environment, ErrorKind, Value};
use outboxd_contract::one_line;

use crate::depth::Depth;
use crate::engine::{self, environment, spend_on_compiling};
use crate::error::Error;
use crate::scope::Scope;

/// What the detail of a check's error starts with, by which it is told from the engine's errors.
const REFUSAL: &str = "cannot order ";

/// What the expression's text shows of the operand on the other side of a comparison.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Other {
    Number,
    Unknown,
}

/// Whether an expression, written without braces, is true. A missing value is false by itself, but
/// it is an error to compare one or to look into one.
pub fn is_true(expression: &str, scope: &Scope<'_>) -> Result<bool, Error> {
    let variables = scope.context()?.variables.clone();
    spend_on_compiling(expression)?;
    let depth = Depth::of_expression(expression)?;
    let checked = add_checks(expression);
    let mut environment: Environment<'_> = environment();
    environment.add_filter("_beside_number", |value: Value| check(value, Other::Number));
    environment.add_filter("_beside_any", |value: Value| check(value, Other::Unknown));

    let value = engine::run(&environment, |environment| {
        let compiled = depth.with_room(|| environment.compile_expression(&checked));
        let refusal = |error: Error| minijinja::Error::new(ErrorKind::SyntaxError, error.0);
        compiled.map_err(refusal)??.eval(variables.clone())
    });
    let value = value.map_err(|error| explain(expression, &error))?;
    Ok(value.is_true())
}

fn explain(expression: &str, error: &minijinja::Error) -> Error {
    match error.detail() {
        Some(detail) if detail.starts_with(REFUSAL) => {
            Error(format!("`{}` {detail}", one_line(expression, 200)))
        }
        _ => Error::in_template(expression, error),
    }
}

/// The filter. It passes an operand on, unless the operand cannot be ordered with the other one.
fn check(operand: Value, other: Other) -> Result<Value, minijinja::Error> {
    let what = match operand.kind() {
        ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
        ValueKind::Number => return Ok(operand),
        ValueKind::None => "null; test for `none` first",
        _ if other == Other::Unknown => return Ok(operand),
        ValueKind::String => "a string and a number; the filters `int` and `float` convert one",
        _ => "a number and what is no number",
    };
    Err(minijinja::Error::new(
        ErrorKind::InvalidOperation,
        format!("{REFUSAL}{what}"),
    ))
}

/// Puts a check on the left operand of each `<`, `<=`, `>` and `>=`. The right operand gets one
/// only if it is a plain path, because the end of any other operand cannot be found without a
/// parser.
fn add_checks(expression: &str) -> String {
    let mut checked = String::new();
    let mut rest = expression;
    while let Some(start) = next_ordering(rest) {
        let left = &rest[..start];
        let end = if rest[start + 1..].starts_with('=') {
            start + 2
        } else {
            start + 1
        };
        let operator = &rest[start..end];
        let right = rest[end..].trim_start();
        checked.extend([left, filter_beside(right), operator, " "]);
        rest = right;

        if let Some((path, after)) = split_plain_operand(right) {
            checked.extend([path, filter_beside(last_word(left))]);
            rest = after;
        }
    }
    checked + rest
}

/// The filter for an operand whose other side starts with this text.
fn filter_beside(other_side: &str) -> &'static str {
    if starts_with_number(other_side) {
        " | _beside_number "
    } else {
        " | _beside_any "
    }
}

/// Splits off the dotted path that the text starts with, if that path is the whole operand.
fn split_plain_operand(text: &str) -> Option<(&str, &str)> {
    let end = text.find(|c| !is_of_path(c)).unwrap_or(text.len());
    let (path, after) = text.split_at(end);
    // In `1 < a < 9`, `a` gets its check as the left operand of the second comparison.
    let goes_on = after.trim_start().starts_with(['(', '[', '|', '<', '>']);
    if path.is_empty() || starts_with_number(path) || goes_on {
        return None;
    }
    Some((path, after))
}

fn last_word(text: &str) -> &str {
    let mut words = text.trim_end().rsplit(|c| !is_of_path(c));
    words.next().unwrap_or_default()
}

fn starts_with_number(text: &str) -> bool {
    let unsigned = text.trim_start_matches('-');
    unsigned.starts_with(|c: char| c.is_ascii_digit())
}

fn is_of_path(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '.')
}

/// The index of the first `<` or `>` that is outside a string.
fn next_ordering(text: &str) -> Option<usize> {
    let mut bytes = text.bytes().enumerate();
    let mut open_quote = None;
    while let Some((index, byte)) = bytes.next() {
        match (byte, open_quote) {
            (b'<' | b'>', None) => return Some(index),
            (b'"' | b'\'', None) => open_quote = Some(byte),
            (b'\\', Some(_)) => {
                // Skip the escaped character.
                bytes.next();
            }
            _ if open_quote == Some(byte) => open_quote = None,
            _ => {}
        }
    }
    None
}
