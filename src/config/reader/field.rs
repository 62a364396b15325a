//! One value of the tree, and the ways to read it.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::rc::Rc;

use super::context::{Origin, Reader};
use crate::config::problem::{Place, Position, Problem};
use crate::config::scope::Scope;
use crate::config::values;
use crate::config::variables::{self, Failure};
use crate::config::yaml::{Entry, Kind, Node};

/// How much of a refused value a message quotes.
const MAX_QUOTED: usize = 60;

/// A value, with the keys that lead to it.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    reader: &'a Reader<'a>,
    node: &'a Node,
    /// Where its key stands. An item of a list has no key, so this is where the item stands.
    pub(super) key_at: Position,
    /// Such as `subscriptions[0].retry.max`. It is empty for the root.
    path: String,
    /// What its templates can read beside the event. Only the steps of a flow have a scope.
    scope: Option<Rc<Scope>>,
}

/// What the field is, and where.
impl<'a> Field<'a> {
    pub(crate) fn root(reader: &'a Reader<'a>, node: &'a Node) -> Self {
        Self {
            reader,
            node,
            key_at: node.at,
            path: String::new(),
            scope: None,
        }
    }

    pub(crate) fn kind(&self) -> &'a Kind {
        &self.node.kind
    }

    pub(crate) fn place(&self) -> Place {
        self.reader.place(self.node.at)
    }

    pub(crate) fn line(&self) -> usize {
        self.node.at.line
    }

    pub(crate) fn is_in_request(&self) -> bool {
        self.reader.origin == Origin::Request
    }

    pub(crate) fn scope(&self) -> Option<&Scope> {
        self.scope.as_deref()
    }

    /// The same field, where every template in it can also read what `scope` holds.
    pub(crate) fn with_scope(&self, scope: Scope) -> Self {
        Self {
            scope: Some(Rc::new(scope)),
            ..self.clone()
        }
    }
}

/// Reporting mistakes.
impl Field<'_> {
    /// Reports a mistake in the value.
    pub(crate) fn report(&self, message: impl Display) {
        self.add(self.problem(self.node.at, message));
    }

    /// Reports at the key, for a mistake in the key itself or in the whole of what it holds.
    pub(crate) fn report_key(&self, message: impl Display) {
        self.add(self.problem(self.key_at, message));
    }

    /// Reports something that this machine lacks. The configuration itself may be right.
    pub(crate) fn report_lack(&self, message: String) {
        self.add(self.lack(message));
    }

    pub(crate) fn add(&self, problem: Problem) {
        self.reader.add(problem);
    }

    pub(super) fn report_duplicate(&self, first: Position) {
        let line = first.line;
        self.report_key(format!("it is set twice; the first is on line {line}"));
    }

    pub(super) fn problem(&self, at: Position, message: impl Display) -> Problem {
        let separator = if self.path.is_empty() { "" } else { ": " };
        let message = format!("{}{separator}{message}", self.path);
        Problem::new(self.reader.place(at), message)
    }

    fn lack(&self, message: String) -> Problem {
        Problem {
            is_about_environment: true,
            ..self.problem(self.node.at, message)
        }
    }
}

/// Reading a single value.
impl Field<'_> {
    /// The text as it is written, with no variable expanded. Nothing is reported.
    pub(crate) fn written(&self) -> Option<String> {
        let Kind::Scalar { text, .. } = self.kind() else {
            return None;
        };
        Some(text.clone())
    }

    /// The text with its variables expanded. The caller decides whether to report a problem.
    pub(crate) fn try_text(&self) -> Result<String, Problem> {
        let mistake = match self.kind() {
            Kind::Scalar { text, .. } => return self.expand(text),
            Kind::Null => "a value is missing; give one, or remove the key",
            Kind::List(_) => "expected one value, not a list",
            Kind::Map(_) => "expected one value, not a map",
        };
        Err(self.problem(self.node.at, mistake))
    }

    fn expand(&self, text: &str) -> Result<String, Problem> {
        if self.is_in_request() {
            return Ok(text.to_owned());
        }
        variables::expand(text, self.reader.environment).map_err(|failure| match failure {
            Failure::Unset(name) => {
                self.lack(format!("the environment variable {name} is not set"))
            }
            Failure::Malformed => self.problem(
                self.node.at,
                "expected ${NAME} or ${NAME:-default}; write $${ for a literal ${",
            ),
        })
    }

    /// The text with its variables expanded.
    pub(crate) fn text(&self) -> Option<String> {
        self.try_text().map_err(|problem| self.add(problem)).ok()
    }

    /// As `text`, without the white space that YAML or a variable may leave around a value.
    pub(crate) fn trimmed_text(&self) -> Option<String> {
        let text = self.text()?;
        if self.is_in_request() {
            return Some(text);
        }
        Some(text.trim().to_owned())
    }

    /// Parses the value. In a file, a refusal quotes the value as it is written, and never what a
    /// variable held.
    pub(crate) fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.parse_secret(|text| parse(text).map_err(|cause| self.quote(cause)))
    }

    fn quote(&self, cause: String) -> String {
        if self.is_in_request() {
            return cause;
        }
        let written = self.written().unwrap_or_default();
        let quoted = outboxd_contract::one_line(&written, MAX_QUOTED);
        format!("`{quoted}` is refused: {cause}")
    }

    /// Parses a value that no message may quote.
    pub(crate) fn parse_secret<T>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        let text = self.trimmed_text()?;
        parse(&text).map_err(|cause| self.report(cause)).ok()
    }

    /// The contents of the file that the value names, relative to the configuration.
    pub(crate) fn file(&self) -> Option<Vec<u8>> {
        let folder = match self.reader.origin {
            Origin::File(file) => file.parent(),
            Origin::Defaults => None,
            Origin::Request => {
                self.report("a request cannot name a file");
                return None;
            }
        };
        let path = folder.unwrap_or(Path::new("")).join(self.trimmed_text()?);
        match std::fs::read(&path) {
            Ok(contents) => Some(contents),
            Err(error) => {
                self.report_lack(format!("{} cannot be read: {error}", path.display()));
                None
            }
        }
    }
}

/// Reading lists and maps.
impl<'a> Field<'a> {
    /// A list's items. A lone value is a list of one.
    pub(crate) fn items(&self) -> Vec<Self> {
        let item = |(index, node): (usize, &'a Node)| {
            self.child(format!("{}[{index}]", self.path), node.at, node)
        };
        match self.kind() {
            Kind::List(items) => items.iter().enumerate().map(item).collect(),
            Kind::Null => Vec::new(),
            _ => vec![self.clone()],
        }
    }

    /// Parses each item of a list, and leaves out those that are wrong.
    pub(crate) fn parse_items<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        let items = self.items();
        items.iter().filter_map(|item| item.parse(&parse)).collect()
    }

    /// The entries of a map whose keys the user chooses.
    pub(crate) fn entries(&self) -> Vec<(&'a str, Self)> {
        let entries = match self.kind() {
            Kind::Map(entries) => entries,
            Kind::Null => return Vec::new(),
            Kind::List(_) => {
                self.report("expected `key: value` pairs, not a list");
                return Vec::new();
            }
            Kind::Scalar { .. } => {
                self.report("expected `key: value` pairs, with a space after each colon");
                return Vec::new();
            }
        };
        let mut seen = HashMap::new();
        let mut fields = Vec::new();
        for entry in entries {
            let field = self.entry(&entry.key, entry);
            match seen.insert(&entry.key, entry.at) {
                Some(first) => field.report_duplicate(first),
                None => fields.push((entry.key.as_str(), field)),
            }
        }
        fields
    }

    /// The entries of a map whose keys are names. A wrong name is reported, and its entry is kept.
    pub(crate) fn named_entries(&self) -> Vec<(&'a str, Self)> {
        let entries = self.entries();
        for (name, field) in &entries {
            if let Err(cause) = values::name(name) {
                field.report_key(cause);
            }
        }
        entries
    }

    /// Looks at one key of a map before the rest, such as the `kind` that decides which other keys
    /// there are. Nothing is reported.
    pub(crate) fn peek(&self, key: &str) -> Option<Self> {
        let Kind::Map(entries) = self.kind() else {
            return None;
        };
        let is_wanted = |entry: &&Entry| entry.key.trim().eq_ignore_ascii_case(key);
        let entry = entries.iter().find(is_wanted)?;
        Some(self.entry(key, entry))
    }

    /// Follows one segment of a JSON pointer: a key of a map, or an index of a list.
    pub(crate) fn descend(&self, segment: &str) -> Option<Self> {
        if let Some(field) = self.peek(segment) {
            return Some(field);
        }
        let index = segment.parse().ok()?;
        self.items().into_iter().nth(index)
    }

    fn entry(&self, key: &str, entry: &'a Entry) -> Self {
        let separator = if self.path.is_empty() { "" } else { "." };
        let path = format!("{}{separator}{key}", self.path);
        self.child(path, entry.at, &entry.value)
    }

    fn child(&self, path: String, key_at: Position, node: &'a Node) -> Self {
        Self {
            reader: self.reader,
            node,
            key_at,
            path,
            scope: self.scope.clone(),
        }
    }
}
