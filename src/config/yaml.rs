//! YAML as a tree of texts with their positions. What a text means is left to the key that it belongs to,
//! so `no` stays a name, and `19.90` keeps its zero.

use std::borrow::Cow;
use std::collections::HashMap;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput};

use super::problem::Position;

const MAX_DEPTH: usize = 64;
/// Aliases can multiply a small file.
const MAX_ALIASED_NODES: usize = 1_000_000;

#[derive(Clone)]
pub(super) struct Node {
    pub(super) at: Position,
    pub(super) kind: Kind,
}

#[derive(Clone)]
pub(super) enum Kind {
    Null,
    Scalar { text: String, is_quoted: bool },
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) at: Position,
    pub(super) value: Node,
}

pub(super) struct SyntaxError {
    pub(super) at: Position,
    pub(super) message: String,
}

pub(super) fn parse(text: &str) -> Result<Node, SyntaxError> {
    // A leading { could open a key, so the parser would hold every token of a JSON file until its end. After --- it cannot.
    let lead = if text.starts_with('{') && !text.starts_with("{{") {
        "--- "
    } else {
        ""
    };
    let marked = [lead, &join_surrogates(text)].concat();
    let parser = Parser::new_from_str(&marked);
    let mut builder = Builder {
        text,
        lead: lead.len(),
        parser,
        anchors: HashMap::new(),
        nodes: 0,
        aliased: 0,
    };
    let mut root = Node {
        at: Position::default(),
        kind: Kind::Null,
    };
    while let Some((event, _)) = builder.event()? {
        if !matches!(event, Event::DocumentStart(_)) {
            continue;
        }
        match builder.node(0)? {
            None
            | Some(Node {
                kind: Kind::Null, ..
            }) => {}
            Some(document) if matches!(root.kind, Kind::Null) => root = document,
            Some(document) => {
                return Err(error(
                    document.at,
                    "a second YAML document starts here; remove the `---`",
                ));
            }
        }
    }
    Ok(root)
}

/// JSON may escape an emoji as two halves, which YAML refuses.
fn join_surrogates(text: &str) -> Cow<'_, str> {
    if !text.contains("\\u") || serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() {
        return text.into();
    }
    let (mut joined, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, escape)) = rest.find('\\').map(|at| rest.split_at(at)) {
        let pair = escape
            .get(..12)
            .and_then(|pair| serde_json::from_str::<char>(&format!("\"{pair}\"")).ok());
        let (written, length) = match pair {
            Some(character) => (format!("\\U{:08X}", u32::from(character)), 12),
            None => (escape[..2].to_owned(), 2),
        };
        joined.extend([before, &written]);
        rest = &escape[length..];
    }
    (joined + rest).into()
}

struct Builder<'a> {
    text: &'a str,
    /// How many characters the parser sees before `text`.
    lead: usize,
    parser: Parser<'a, StrInput<'a>>,
    /// Each anchored node, with how many nodes it holds.
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
    aliased: usize,
}

impl<'a> Builder<'a> {
    fn event(&mut self) -> Result<Option<(Event<'a>, Position)>, SyntaxError> {
        let event = self.parser.next().transpose();
        let event =
            event.map_err(|error| explain(&error, self.position(*error.marker()), self.text))?;
        Ok(event.map(|(event, span)| (event, self.position(span.start))))
    }

    fn position(&self, marker: Marker) -> Position {
        let lead = if marker.line() == 1 { self.lead } else { 0 };
        Position {
            line: marker.line(),
            column: marker.col().saturating_sub(lead) + 1,
        }
    }

    /// The next node, or `None` at the end of the collection that holds it.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, SyntaxError> {
        let Some((event, at)) = self.event()? else {
            return Ok(None);
        };
        if depth > MAX_DEPTH {
            return Err(error(at, "this is nested more than 64 deep"));
        }
        let nodes_before = self.nodes;
        self.nodes += 1;
        let (kind, anchor) = match event {
            Event::Alias(anchor) => return self.alias(anchor, at).map(Some),
            Event::Scalar(text, style, anchor, tag) => {
                let is_quoted =
                    style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.suffix == "str");
                let is_null = !is_quoted && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (
                    if is_null {
                        Kind::Null
                    } else {
                        Kind::Scalar {
                            text: text.into_owned(),
                            is_quoted,
                        }
                    },
                    anchor,
                )
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (Kind::List(items.collect::<Result<_, _>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (Kind::Map(self.entries(depth + 1)?), anchor),
            _ => return Ok(None),
        };
        let node = Node { at, kind };
        if anchor != 0 {
            self.anchors
                .insert(anchor, (node.clone(), self.nodes - nodes_before));
        }
        Ok(Some(node))
    }

    fn alias(&mut self, anchor: usize, at: Position) -> Result<Node, SyntaxError> {
        let (node, size) = self
            .anchors
            .get(&anchor)
            .ok_or_else(|| error(at, "an alias cannot be inside its own anchor"))?;
        self.nodes += size;
        self.aliased += size;
        if self.aliased > MAX_ALIASED_NODES {
            return Err(error(at, "aliases expand to more than a million values"));
        }
        Ok(node.clone())
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<Entry>, SyntaxError> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        while let Some(Node { at, kind }) = self.node(depth)? {
            let mut value = self.node(depth)?.unwrap_or(Node {
                at,
                kind: Kind::Null,
            });
            if matches!(value.kind, Kind::Null) {
                value.at = at;
            }
            match (kind, value.kind) {
                (
                    Kind::Scalar {
                        text,
                        is_quoted: false,
                    },
                    Kind::List(maps),
                ) if text == "<<" => merged.extend(maps),
                (
                    Kind::Scalar {
                        text,
                        is_quoted: false,
                    },
                    kind,
                ) if text == "<<" => merged.push(Node { at, kind }),
                (Kind::Scalar { text, .. }, kind) => entries.push(Entry {
                    key: text,
                    at,
                    value: Node { at: value.at, kind },
                }),
                (Kind::Map(_), _) => {
                    return Err(error(at, "a value that starts with {{ must be in quotes"));
                }
                _ => return Err(error(at, "a key must be a word; put it in quotes")),
            }
        }
        for node in merged {
            let Kind::Map(inherited) = node.kind else {
                return Err(error(node.at, "`<<` merges only maps"));
            };
            for entry in inherited {
                if !entries
                    .iter()
                    .any(|own| own.key.eq_ignore_ascii_case(&entry.key))
                {
                    entries.push(entry);
                }
            }
        }
        entries.shrink_to_fit();
        Ok(entries)
    }
}

fn error(at: Position, message: &str) -> SyntaxError {
    SyntaxError {
        at,
        message: message.to_owned(),
    }
}

/// The parser's complaint, with the likely cause where the line shows one.
fn explain(error: &ScanError, at: Position, text: &str) -> SyntaxError {
    let line = text
        .lines()
        .nth(at.line.saturating_sub(1))
        .unwrap_or_default();
    let rest: String = line.chars().skip(at.column - 1).collect();
    let hint = if line.trim_start_matches(' ').starts_with('\t') {
        "; indent with spaces, not tabs"
    } else if text
        .lines()
        .take(at.line)
        .skip(at.line.saturating_sub(2))
        .any(|line| line.contains('\u{a0}'))
    {
        "; this line or the one before holds a no-break space, which YAML does not read as a space"
    } else if rest.starts_with('*') {
        "; a value that starts with * must be in quotes"
    } else if line.contains("{{") {
        "; a template must be in quotes"
    } else if line.contains("${") {
        "; inside { } or [ ], put ${NAME} in quotes"
    } else {
        ""
    };
    SyntaxError {
        at,
        message: format!("not valid YAML: {}{hint}", error.info()),
    }
}
