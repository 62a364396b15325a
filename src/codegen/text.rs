//! Helpers that put generated text together.

use serde_json::Value;

/// A string literal of TypeScript and of Python, with no control character in it.
pub(super) fn quoted(text: &str) -> String {
    let mut literal = String::new();
    for character in Value::from(text).to_string().chars() {
        if character.is_control() {
            literal += &format!("\\u{:04x}", character as u32);
        } else {
            literal.push(character);
        }
    }
    literal
}

/// The text of each item, with `separator` between them.
pub(super) fn join<T>(
    items: impl IntoIterator<Item = T>,
    separator: &str,
    text: impl FnMut(T) -> String,
) -> String {
    let texts: Vec<String> = items.into_iter().map(text).collect();
    texts.join(separator)
}
