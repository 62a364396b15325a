//! YAML as a tree of texts with their positions. What a text means is left to the key that it
//! belongs to, so `no` stays a name, and `19.90` keeps its zero.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput};

use super::problem::Position;

const MAX_DEPTH: usize = 64;
/// Aliases of aliases can make a small file expand until memory runs out.
const MAX_ALIASED_NODES: usize = 1_000_000;
const MAX_ALIASED_BYTES: usize = 64 << 20;

/// A value, and where it starts.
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

/// One key of a map, with its value.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) key: String,
    /// Where the key starts.
    pub(super) at: Position,
    pub(super) value: Node,
}

pub(super) struct SyntaxError {
    pub(super) at: Position,
    pub(super) message: String,
}

/// Parses a file that holds one document. Empty documents do not count.
pub(super) fn parse(text: &str) -> Result<Node, SyntaxError> {
    // A leading `{` could open a key, so the parser would keep every token of a JSON file in memory
    // until the file ends. After `---`, it cannot open a key.
    let looks_like_json = text.starts_with('{') && !text.starts_with("{{");
    let prefix = if looks_like_json { "--- " } else { "" };
    let input = [prefix, &join_surrogates(text)].concat();
    let mut builder = Builder {
        text,
        prefix_length: prefix.len(),
        parser: Parser::new_from_str(&input),
        anchors: HashMap::new(),
        aliased: Size::default(),
        anchored: Size::default(),
    };
    let mut root = Node::null(Position::default());
    while let Some((event, _)) = builder.event()? {
        if matches!(event, Event::DocumentStart(_))
            && let Some(document) = builder.node(0)?
            && !document.is_null()
        {
            if !root.is_null() {
                let message = "a second YAML document starts here; remove the `---`";
                return Err(error(document.at, message));
            }
            root = document;
        }
    }
    Ok(root)
}

impl Node {
    fn null(at: Position) -> Self {
        let kind = Kind::Null;
        Self { at, kind }
    }

    pub(super) fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }
}

/// JSON may escape an emoji as a surrogate pair, `\ud83d\ude00`, which YAML refuses. In a text that
/// is JSON, this rewrites each such pair as one escape of YAML's, `\U0001F600`.
fn join_surrogates(text: &str) -> Cow<'_, str> {
    const PAIR_LENGTH: usize = 12;
    if !text.contains("\\u") || serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() {
        return text.into();
    }
    let mut joined = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(backslash) = rest.find('\\') {
        let (before, escape) = rest.split_at(backslash);
        joined.push_str(before);
        if let Some(pair) = escape.get(..PAIR_LENGTH)
            && let Ok(character) = serde_json::from_str::<char>(&format!("\"{pair}\""))
        {
            joined.push_str(&format!("\\U{:08X}", u32::from(character)));
            rest = &escape[PAIR_LENGTH..];
        } else {
            // The escaped character is copied too, because it may be another backslash.
            joined.push_str(&escape[..2]);
            rest = &escape[2..];
        }
    }
    joined.push_str(rest);
    joined.into()
}

/// Builds the tree from the parser's events.
struct Builder<'a> {
    text: &'a str,
    /// How many characters the parser sees before `text`.
    prefix_length: usize,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, (Node, Size)>,
    /// The sum of the copies that aliases have made.
    aliased: Size,
    /// The sum of the copies in `anchors`.
    anchored: Size,
}

/// How much a node holds.
#[derive(Clone, Copy, Default)]
struct Size {
    nodes: usize,
    /// Of its texts and keys.
    bytes: usize,
    depth: usize,
}

impl Size {
    fn of(node: &Node) -> Self {
        let mut size = Self::default();
        match &node.kind {
            Kind::Null => {}
            Kind::Scalar { text, .. } => size.bytes = text.len(),
            Kind::List(items) => items.iter().for_each(|item| size.add(Self::of(item))),
            Kind::Map(entries) => {
                for entry in entries {
                    size.add(Self::of(&entry.value));
                    size.bytes += entry.key.len();
                }
            }
        }
        size.nodes += 1;
        size.depth += 1;
        size
    }

    fn add(&mut self, other: Self) {
        self.nodes += other.nodes;
        self.bytes += other.bytes;
        self.depth = self.depth.max(other.depth);
    }
}

impl<'a> Builder<'a> {
    fn event(&mut self) -> Result<Option<(Event<'a>, Position)>, SyntaxError> {
        match self.parser.next() {
            None => Ok(None),
            Some(Ok((event, span))) => Ok(Some((event, self.position(span.start)))),
            Some(Err(error)) => Err(explain(&error, self.position(*error.marker()), self.text)),
        }
    }

    fn position(&self, marker: Marker) -> Position {
        let mut column = marker.col();
        if marker.line() == 1 {
            column = column.saturating_sub(self.prefix_length);
        }
        Position {
            line: marker.line(),
            column: column + 1,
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
        let (kind, anchor) = match event {
            Event::Alias(anchor) => return self.alias(anchor, at, depth).map(Some),
            Event::Scalar(text, style, anchor, tag) => {
                let is_tagged_as_text = tag.is_some_and(|tag| tag.suffix == "str");
                let is_quoted = style != ScalarStyle::Plain || is_tagged_as_text;
                (scalar(text.into_owned(), is_quoted), anchor)
            }
            Event::SequenceStart(anchor, _) => (Kind::List(self.items(depth + 1)?), anchor),
            Event::MappingStart(anchor, _) => (Kind::Map(self.entries(depth + 1)?), anchor),
            _ => return Ok(None),
        };
        let node = Node { at, kind };
        // The parser numbers anchors from 1.
        if anchor != 0 {
            let size = Size::of(&node);
            // An anchor keeps a copy. Around other anchors or aliases, that multiplies too.
            self.anchored.add(size);
            check_copies(self.anchored, at)?;
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok(Some(node))
    }

    fn alias(&mut self, anchor: usize, at: Position, depth: usize) -> Result<Node, SyntaxError> {
        // The parser refuses an unknown anchor, so one that is missing here is still being built.
        let Some((node, size)) = self.anchors.get(&anchor) else {
            return Err(error(at, "an alias cannot be inside its own anchor"));
        };
        if depth + size.depth > MAX_DEPTH + 1 {
            return Err(error(at, "this is nested more than 64 deep"));
        }
        self.aliased.add(*size);
        check_copies(self.aliased, at)?;
        Ok(node.clone())
    }

    fn items(&mut self, depth: usize) -> Result<Vec<Node>, SyntaxError> {
        let mut items = Vec::new();
        while let Some(item) = self.node(depth)? {
            items.push(item);
        }
        Ok(items)
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<Entry>, SyntaxError> {
        let mut entries = Vec::new();
        // The maps that the key `<<` names.
        let mut merged = Vec::new();
        while let Some(Node { at, kind }) = self.node(depth)? {
            // A missing value has no position of its own, so it takes that of its key.
            let value = self.node(depth)?.filter(|value| !value.is_null());
            let value = value.unwrap_or(Node::null(at));
            match kind {
                Kind::Scalar { text, is_quoted } if text == "<<" && !is_quoted => {
                    match value.kind {
                        Kind::List(maps) => merged.extend(maps),
                        kind => merged.push(Node { at, kind }),
                    }
                }
                Kind::Scalar { text: key, .. } => entries.push(Entry { key, at, value }),
                // To YAML, `{{ a }}` is a map whose key is a map.
                Kind::Map(_) => {
                    return Err(error(at, "a value that starts with {{ must be in quotes"));
                }
                _ => return Err(error(at, "a key must be a word; put it in quotes")),
            }
        }
        if !merged.is_empty() {
            merge(&mut entries, merged)?;
        }
        entries.shrink_to_fit();
        Ok(entries)
    }
}

fn check_copies(copies: Size, at: Position) -> Result<(), SyntaxError> {
    if copies.nodes > MAX_ALIASED_NODES {
        return Err(error(at, "aliases expand to more than a million values"));
    }
    if copies.bytes > MAX_ALIASED_BYTES {
        return Err(error(at, "aliases expand to more than 64 MiB of text"));
    }
    Ok(())
}

fn scalar(text: String, is_quoted: bool) -> Kind {
    if !is_quoted && matches!(text.as_str(), "" | "~" | "null" | "Null" | "NULL") {
        return Kind::Null;
    }
    Kind::Scalar { text, is_quoted }
}

/// Adds the entries of `maps` whose keys `entries` lacks.
fn merge(entries: &mut Vec<Entry>, maps: Vec<Node>) -> Result<(), SyntaxError> {
    let key_of = |entry: &Entry| entry.key.to_ascii_lowercase();
    let mut keys: HashSet<String> = entries.iter().map(key_of).collect();
    for map in maps {
        let Kind::Map(inherited) = map.kind else {
            return Err(error(map.at, "`<<` merges only maps"));
        };
        entries.extend(
            inherited
                .into_iter()
                .filter(|entry| keys.insert(key_of(entry))),
        );
    }
    Ok(())
}

fn error(at: Position, message: &str) -> SyntaxError {
    SyntaxError {
        at,
        message: message.to_owned(),
    }
}

/// The parser's complaint, with the likely cause where the line shows one.
fn explain(error: &ScanError, at: Position, text: &str) -> SyntaxError {
    let line = text.lines().nth(at.line.saturating_sub(1));
    let line = line.unwrap_or_default();
    let mut last_two_lines = text.lines().take(at.line).skip(at.line.saturating_sub(2));
    let advice = if line.trim_start_matches(' ').starts_with('\t') {
        "; indent with spaces, not tabs"
    } else if last_two_lines.any(|line| line.contains('\u{a0}')) {
        "; this line or the one before holds a no-break space, which YAML does not read as a space"
    } else if line.chars().nth(at.column - 1) == Some('*') {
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
        message: format!("not valid YAML: {}{advice}", error.info()),
    }
}
