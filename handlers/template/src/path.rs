//! A plain path such as `payload.items[0].price`. It is followed through JSON text, so the numbers
//! that it finds are never parsed.

use outboxd_cpu::{SKIM_BYTE, spend};
use serde_json::value::RawValue;

use crate::error::Error;
use crate::json::{items, members};
use crate::scope::Scope;
use crate::syntax::split_name;

pub(crate) struct Path {
    /// The path as it was written.
    source: String,
    root: Root,
    segments: Vec<Segment>,
}

/// The JSON in which a path starts.
enum Root {
    Payload,
    Event,
    /// The object of extra variables. The path's first segment is the variable's name.
    Extra,
}

enum Segment {
    Key(String),
    Index(usize),
}

impl Path {
    /// `None` if the expression is anything other than a plain path.
    pub(crate) fn parse(source: &str) -> Option<Self> {
        let (variable, mut rest) = split_name(source)?;
        let mut segments = Vec::new();
        let root = match variable {
            "payload" => Root::Payload,
            "event" => Root::Event,
            _ if is_literal(variable) => return None,
            _ => {
                segments.push(Segment::Key(variable.to_owned()));
                Root::Extra
            }
        };
        while !rest.is_empty() {
            let (segment, after) = split_segment(rest)?;
            segments.push(segment);
            rest = after;
        }
        Some(Self {
            source: source.to_owned(),
            root,
            segments,
        })
    }

    /// The JSON at this path, or an error that names the path.
    pub(crate) fn find<'a>(&self, scope: &'a Scope<'_>) -> Result<&'a RawValue, Error> {
        let mut json = match self.root {
            Root::Payload => scope.payload_json()?,
            Root::Event => scope.event_json()?,
            Root::Extra => scope.extra_json()?,
        };
        for segment in &self.segments {
            spend(json.get().len() * SKIM_BYTE)?;
            let Some(inner) = segment.find(json) else {
                return Err(Error::missing(&[&self.source]));
            };
            json = inner;
        }
        Ok(json)
    }
}

impl Segment {
    fn find<'a>(&self, json: &'a RawValue) -> Option<&'a RawValue> {
        match self {
            Self::Key(key) => {
                let members = members(json.get()).ok()?;
                let (_, value) = members.into_iter().find(|(name, _)| name == key)?;
                Some(value)
            }
            Self::Index(index) => items(json.get()).ok()?.get(*index).copied(),
        }
    }
}

fn is_literal(word: &str) -> bool {
    let is_number = word.starts_with(|c: char| c.is_ascii_digit());
    is_number || matches!(word, "true" | "false" | "none" | "True" | "False" | "None")
}

/// Splits off the segment that the text starts with: `.name`, `.0`, `['name']` or `[0]`.
fn split_segment(text: &str) -> Option<(Segment, &str)> {
    if let Some(after_dot) = text.strip_prefix('.') {
        let (name, rest) = split_name(after_dot)?;
        let segment = match name.parse() {
            Ok(index) => Segment::Index(index),
            Err(_) => Segment::Key(name.to_owned()),
        };
        return Some((segment, rest));
    }
    let (inside, rest) = text.strip_prefix('[')?.split_once(']')?;
    Some((subscript(inside.trim())?, rest))
}

/// Parses what stands between brackets. A key with a quote or an escape is left to the engine.
fn subscript(inside: &str) -> Option<Segment> {
    let unquote = |quote: char| inside.strip_prefix(quote)?.strip_suffix(quote);
    match unquote('"').or_else(|| unquote('\'')) {
        Some(key) if key.contains(['"', '\'', '\\']) => None,
        Some(key) => Some(Segment::Key(key.to_owned())),
        None => inside.parse().ok().map(Segment::Index),
    }
}
