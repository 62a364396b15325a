//! Walks the YAML tree. A value that is wrong is reported and read as `None`, so the walk always goes on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::problem::{Place, Position, Problem, nearest};
use super::scope::Scope;
use super::variables::{self, Environment, Failure};
use super::yaml::{Kind, Node};

pub(super) struct Reader<'a> {
    /// `None` for the built-in defaults.
    file: Option<&'a Path>,
    environment: Environment<'a>,
    problems: RefCell<Vec<Problem>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(file: Option<&'a Path>, environment: Environment<'a>) -> Self {
        Self {
            file,
            environment,
            problems: RefCell::default(),
        }
    }

    pub(super) fn root(&'a self, node: &'a Node) -> Field<'a> {
        Field {
            reader: self,
            node,
            key_at: node.at,
            path: String::new(),
            scope: None,
        }
    }

    pub(super) fn report(&self, at: Position, message: String) {
        self.problems
            .borrow_mut()
            .push(Problem::new(self.place(at), message));
    }

    pub(super) fn into_problems(self) -> Vec<Problem> {
        self.problems.into_inner()
    }

    fn place(&self, at: Position) -> Place {
        Place {
            file: self.file.map(Path::to_owned),
            at: Some(at),
        }
    }
}

/// A value, with the keys that lead to it.
#[derive(Clone)]
pub(super) struct Field<'a> {
    reader: &'a Reader<'a>,
    node: &'a Node,
    key_at: Position,
    path: String,
    scope: Option<Rc<Scope>>,
}

impl<'a> Field<'a> {
    pub(super) fn kind(&self) -> &'a Kind {
        &self.node.kind
    }

    /// The same value, whose templates are those of a flow's step.
    pub(super) fn with_scope(&self, scope: Scope) -> Self {
        Self {
            scope: Some(Rc::new(scope)),
            ..self.clone()
        }
    }

    pub(super) fn scope(&self) -> Option<&Scope> {
        self.scope.as_deref()
    }

    pub(super) fn place(&self) -> Place {
        self.reader.place(self.node.at)
    }

    pub(super) fn report(&self, message: impl std::fmt::Display) {
        self.add(self.problem(self.node.at, message));
    }

    /// Reports at the key, for a mistake in the key itself or in the whole of what it holds.
    pub(super) fn report_key(&self, message: impl std::fmt::Display) {
        self.add(self.problem(self.key_at, message));
    }

    pub(super) fn add(&self, problem: Problem) {
        self.reader.problems.borrow_mut().push(problem);
    }

    fn problem(&self, at: Position, message: impl std::fmt::Display) -> Problem {
        let separator = if self.path.is_empty() { "" } else { ": " };
        Problem::new(
            self.reader.place(at),
            format!("{}{separator}{message}", self.path),
        )
    }

    /// For what this machine lacks; the configuration itself may be right.
    pub(super) fn report_lack(&self, message: String) {
        self.add(self.missing_here(message));
    }

    fn missing_here(&self, message: String) -> Problem {
        Problem {
            is_about_environment: true,
            ..self.problem(self.node.at, message)
        }
    }

    /// The text with its variables expanded, or the problem, unreported.
    pub(super) fn try_text(&self) -> Result<String, Problem> {
        let wrong = |message| self.problem(self.node.at, message);
        match self.kind() {
            Kind::Scalar { text, .. } => {
                variables::expand(text, self.reader.environment).map_err(|failure| match failure {
                    Failure::Unset(name) => {
                        self.missing_here(format!("the environment variable {name} is not set"))
                    }
                    Failure::Malformed => {
                        wrong("expected ${NAME} or ${NAME:-default}; write $${ for a literal ${")
                    }
                })
            }
            Kind::Null => Err(wrong("a value is missing; give one, or remove the key")),
            Kind::List(_) => Err(wrong("expected one value, not a list")),
            Kind::Map(_) => Err(wrong("expected one value, not a map")),
        }
    }

    /// A single value, with no variable expanded. Nothing is reported.
    pub(super) fn written(&self) -> Option<String> {
        let Kind::Scalar { text, .. } = self.kind() else {
            return None;
        };
        Some(text.clone())
    }

    /// What it holds under a key or an index.
    pub(super) fn step(&self, step: &str) -> Option<Self> {
        self.peek(step)
            .or_else(|| self.items().into_iter().nth(step.parse().ok()?))
    }

    pub(super) fn text(&self) -> Option<String> {
        self.try_text().map_err(|problem| self.add(problem)).ok()
    }

    /// Parses the value. A refusal quotes it as written, never what a variable held.
    pub(super) fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let written = match self.kind() {
            Kind::Scalar { text, .. } => outboxd_contract::one_line(text, 60),
            _ => String::new(),
        };
        self.parse_secret(|text| {
            parse(text).map_err(|cause| format!("`{written}` is refused: {cause}"))
        })
    }

    /// Parses a value that no message may quote.
    pub(super) fn parse_secret<T>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        parse(self.text()?.trim())
            .map_err(|cause| self.report(cause))
            .ok()
    }

    /// The contents of the file that the value names, relative to the configuration.
    pub(super) fn file(&self) -> Option<Vec<u8>> {
        let folder = self
            .reader
            .file
            .and_then(Path::parent)
            .unwrap_or(Path::new(""));
        let path: PathBuf = folder.join(self.text()?.trim());
        let unreadable =
            |error| self.report_lack(format!("{} cannot be read: {error}", path.display()));
        std::fs::read(&path).map_err(unreadable).ok()
    }

    /// A list's items. A lone value is a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        let item = |(index, node): (usize, &'a Node)| {
            self.child(format!("{}[{index}]", self.path), node.at, node)
        };
        match self.kind() {
            Kind::List(items) => items.iter().enumerate().map(item).collect(),
            Kind::Null => Vec::new(),
            _ => vec![self.clone()],
        }
    }

    /// A map whose keys the user chooses.
    pub(super) fn entries(&self) -> Vec<(&'a str, Self)> {
        let entries = match self.kind() {
            Kind::Map(entries) => entries.as_slice(),
            Kind::Null => &[],
            Kind::List(_) => return self.not_a_map("expected `key: value` pairs, not a list"),
            Kind::Scalar { .. } => {
                return self
                    .not_a_map("expected `key: value` pairs, with a space after each colon");
            }
        };
        let mut seen = HashMap::new();
        let mut fields = Vec::new();
        for entry in entries {
            let path = if self.path.is_empty() {
                entry.key.clone()
            } else {
                format!("{}.{}", self.path, entry.key)
            };
            let field = self.child(path, entry.at, &entry.value);
            match seen.insert(&entry.key, entry.at) {
                Some(first) => field.report_twice(first),
                None => fields.push((entry.key.as_str(), field)),
            }
        }
        fields
    }

    /// A map whose keys name destinations. A wrong name is reported, and kept.
    pub(super) fn named_entries(&self) -> Vec<(&'a str, Self)> {
        let entries = self.entries();
        for (name, field) in &entries {
            if let Err(cause) = super::values::name(name) {
                field.report_key(cause);
            }
        }
        entries
    }

    /// The one key that decides what the others are. Nothing is reported.
    pub(super) fn peek(&self, key: &str) -> Option<Self> {
        let Kind::Map(entries) = self.kind() else {
            return None;
        };
        let entry = entries
            .iter()
            .find(|entry| entry.key.trim().eq_ignore_ascii_case(key))?;
        Some(self.child(format!("{}.{key}", self.path), entry.at, &entry.value))
    }

    /// A map with fixed keys, in any case. Keys that start with `x-` are the user's own, such as for anchors.
    pub(super) fn section(&self, keys: &[&'static str]) -> Section<'a> {
        let mut fields: HashMap<&'static str, Self> = HashMap::new();
        if matches!(self.kind(), Kind::Scalar { .. }) {
            self.not_a_map(&format!(
                "expected `key: value` pairs, with a space after each colon; the keys are {}",
                keys.join(", ")
            ));
            return Section {
                owner: self.clone(),
                fields,
            };
        }
        for (written, field) in self.entries() {
            match keys
                .iter()
                .find(|key| key.eq_ignore_ascii_case(written.trim()))
            {
                Some(key) => match fields.get(key) {
                    Some(first) => field.report_twice(first.key_at),
                    None => drop(fields.insert(key, field)),
                },
                None if written.starts_with("x-") => {}
                // `{secret:whsec_...}` is one key to YAML, and must not be quoted back.
                None if written.contains([':', '=']) => {
                    self.add(self.problem(
                        field.key_at,
                        "expected `key: value`, with a space after the colon",
                    ));
                }
                None => field.report_key(format!("unknown key; {}", nearest(written, keys))),
            }
        }
        Section {
            owner: self.clone(),
            fields,
        }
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

    fn not_a_map(&self, message: &str) -> Vec<(&'a str, Self)> {
        self.report(message);
        Vec::new()
    }

    fn report_twice(&self, first: Position) {
        self.report_key(format!(
            "it is set twice; the first is on line {}",
            first.line
        ));
    }
}

pub(super) struct Section<'a> {
    owner: Field<'a>,
    fields: HashMap<&'static str, Field<'a>>,
}

impl<'a> Section<'a> {
    /// A key with no value is not left out: a blank `tenant` must not mean every tenant.
    pub(super) fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.get(key)
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Option<&Field<'a>> {
        let field = self.get(key);
        if field.is_none() && matches!(self.owner.kind(), Kind::Map(_) | Kind::Null) {
            self.owner
                .report_key(format!("`{key}` is missing; {example}"));
        }
        field
    }

    pub(super) fn parse<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.get(key)?.parse(parse)
    }

    /// Replaces `slot` if the key is there and right.
    pub(super) fn set<T>(
        &self,
        key: &str,
        slot: &mut T,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) {
        if let Some(value) = self.parse(key, parse) {
            *slot = value;
        }
    }
}
