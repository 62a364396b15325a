//! Identifiers for generated code, made from names that may hold any character.

use std::collections::BTreeSet;

use heck::ToUpperCamelCase;

/// Type names that the generated code, or one of the languages, already uses.
const RESERVED: &str = "Any AnyEvent Array AsyncCursor Box Cursor Date Err Error EventType False \
    JSON Literal Map None NotRequired Object Ok Option Options Payload Payloads Promise Protocol \
    Queryable Record Result Self Sized Some String ToString True TypedDict TypeError Unpack \
    ValueError Vec";

/// The names that are taken in one scope.
#[derive(Default)]
pub(super) struct Scope(BTreeSet<String>);

impl Scope {
    /// The scope of the generated types.
    pub(super) fn for_types() -> Self {
        Self::reserving(RESERVED)
    }

    /// A scope in which these names, separated by spaces, are taken.
    pub(super) fn reserving(names: &str) -> Self {
        Self(names.split_whitespace().map(str::to_owned).collect())
    }

    /// Takes `name`, or else the first free one of `name2`, `name3` and so on.
    pub(super) fn take(&mut self, name: &str) -> String {
        let mut candidate = name.to_owned();
        let mut number = 1;
        while !self.0.insert(candidate.clone()) {
            number += 1;
            candidate = format!("{name}{number}");
        }
        candidate
    }

    /// Takes a type's name that is made of these words.
    pub(super) fn take_type_name(&mut self, words: &str) -> String {
        self.take(&identifier(words.to_upper_camel_case(), "Type"))
    }
}

/// The ASCII letters, digits and underscores of `text`. If those do not start with a letter,
/// `prefix` goes before them.
pub(super) fn identifier(mut text: String, prefix: &str) -> String {
    text.retain(is_identifier_character);
    if starts_with_letter(&text) {
        text
    } else {
        format!("{prefix}{}", text.trim_start_matches('_'))
    }
}

pub(super) fn is_identifier(key: &str) -> bool {
    starts_with_letter(key) && key.chars().all(is_identifier_character)
}

/// Whether `name` is one of `keywords`, which are separated by spaces.
pub(super) fn is_keyword(name: &str, keywords: &str) -> bool {
    keywords.split_whitespace().any(|keyword| keyword == name)
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
}

fn is_identifier_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}
