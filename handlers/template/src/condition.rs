//! An expression that decides something. The engine orders any two values, so that `none > 100` is simply false and
//! `"5" > 100` is true. Here those are errors, as a wrong answer could skip an approval.

use minijinja::value::ValueKind;
use minijinja::{Environment, ErrorKind, Value};
use outboxd_contract::one_line;

use crate::{Error, Scope, environment};

/// What the detail of a guard's error starts with.
const REFUSAL: &str = "cannot order ";

/// Whether an expression, written without braces, is true. A missing value is false, but cannot be compared or looked into.
pub fn is_true(expression: &str, scope: &Scope<'_>) -> Result<bool, Error> {
    let (guarded, context) = (guard(expression), scope.variables()?.0.clone());
    let mut environment: Environment<'_> = environment();
    environment.add_filter("_beside_number", |value: Value| check(value, true));
    environment.add_filter("_beside_any", |value: Value| check(value, false));
    let value = environment
        .compile_expression(&guarded)
        .and_then(|compiled| compiled.eval(context));
    value
        .map(|value| value.is_true())
        .map_err(|error| match error.detail() {
            Some(detail) if detail.starts_with(REFUSAL) => {
                Error(format!("`{}` {detail}", one_line(expression, 200)))
            }
            _ => Error::in_template(expression, &error),
        })
}

fn check(value: Value, is_beside_number: bool) -> Result<Value, minijinja::Error> {
    let what = match value.kind() {
        ValueKind::Undefined => return Err(ErrorKind::UndefinedError.into()),
        ValueKind::Number => return Ok(value),
        ValueKind::None => "null; test for `none` first",
        _ if !is_beside_number => return Ok(value),
        ValueKind::String => "a string and a number; the filters `int` and `float` convert one",
        _ => "a number and what is no number",
    };
    Err(minijinja::Error::new(
        ErrorKind::InvalidOperation,
        format!("{REFUSAL}{what}"),
    ))
}

/// Puts a filter on what stands before each `<`, `<=`, `>` and `>=`, and on a plain path after it.
fn guard(expression: &str) -> String {
    let is_of_path = |c: char| c.is_ascii_alphanumeric() || "_.".contains(c);
    let is_number = |word: &str| {
        word.trim_start_matches('-')
            .starts_with(|c: char| c.is_ascii_digit())
    };
    let filter = |other: &str| {
        if is_number(other) {
            " | _beside_number "
        } else {
            " | _beside_any "
        }
    };
    let (mut guarded, mut rest) = (String::new(), expression);
    while let Some(place) = next_ordering(rest) {
        let (left, operator) = rest.split_at(place);
        let (operator, right) =
            operator.split_at(if operator[1..].starts_with('=') { 2 } else { 1 });
        let right = right.trim_start();
        let (path, after) = right.split_at(right.find(|c| !is_of_path(c)).unwrap_or(right.len()));
        guarded.extend([left, filter(right), operator, " "]);
        rest = right;
        if !path.is_empty()
            && !is_number(path)
            && !after.trim_start().starts_with(['(', '[', '|', '<', '>'])
        {
            guarded.extend([
                path,
                filter(
                    left.trim_end()
                        .rsplit(|c| !is_of_path(c))
                        .next()
                        .unwrap_or_default(),
                ),
            ]);
            rest = after;
        }
    }
    guarded + rest
}

/// Outside strings.
fn next_ordering(text: &str) -> Option<usize> {
    let (mut bytes, mut quote) = (text.bytes().enumerate(), None);
    while let Some((place, byte)) = bytes.next() {
        match (byte, quote) {
            (b'\\', Some(_)) => _ = bytes.next(),
            (b'"' | b'\'', None) => quote = Some(byte),
            (b'<' | b'>', None) => return Some(place),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
    }
    None
}
