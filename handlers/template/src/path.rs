//! A plain path such as `payload.items[0].price`, followed through JSON text without parsing its numbers.

use serde_json::value::RawValue;

use crate::values::Members;
use crate::{Error, Scope};

enum Step {
    Key(String),
    Index(usize),
}

enum Root {
    Payload,
    Event,
    /// The first step is the variable.
    More,
}

pub(crate) struct Path {
    source: String,
    root: Root,
    steps: Vec<Step>,
}

impl Path {
    /// `None` if the expression is anything more than a path.
    pub(crate) fn parse(source: &str) -> Option<Self> {
        let (root, mut rest) = split_name(source)?;
        let (root, mut steps) = match root {
            "payload" => (Root::Payload, Vec::new()),
            "event" => (Root::Event, Vec::new()),
            "true" | "false" | "none" | "True" | "False" | "None" => return None,
            _ if root.starts_with(|c: char| c.is_ascii_digit()) => return None,
            _ => (Root::More, vec![Step::Key(root.to_owned())]),
        };
        while !rest.is_empty() {
            let step;
            (step, rest) = if let Some(dotted) = rest.strip_prefix('.') {
                let (name, rest) = split_name(dotted)?;
                (
                    name.parse()
                        .map_or_else(|_| Step::Key(name.to_owned()), Step::Index),
                    rest,
                )
            } else {
                let (inside, rest) = rest.strip_prefix('[')?.split_once(']')?;
                (subscript(inside.trim())?, rest)
            };
            steps.push(step);
        }
        Some(Self {
            source: source.to_owned(),
            root,
            steps,
        })
    }

    pub(crate) fn find<'a>(&self, scope: &'a Scope<'_>) -> Result<&'a RawValue, Error> {
        let root = match self.root {
            Root::Payload => scope.payload()?,
            Root::Event => scope.json()?,
            Root::More => scope.more()?,
        };
        let found = self.steps.iter().try_fold(root, |json, step| match step {
            Step::Key(key) => {
                let members = serde_json::from_str::<Members>(json.get()).ok()?.0;
                members
                    .into_iter()
                    .find_map(|(name, value)| (name == *key).then_some(value))
            }
            Step::Index(index) => serde_json::from_str::<Vec<&RawValue>>(json.get())
                .ok()?
                .get(*index)
                .copied(),
        });
        found.ok_or_else(|| missing(&[&self.source]))
    }
}

/// The error for a template that reads one of these paths.
pub(crate) fn missing(paths: &[impl AsRef<str>]) -> Error {
    let paths: Vec<&str> = paths.iter().map(AsRef::as_ref).collect();
    let is_of_event = paths
        .iter()
        .all(|path| matches!(split_name(path), Some(("event" | "payload", _))));
    Error(format!(
        "{} no `{}`",
        if is_of_event {
            "the event has"
        } else {
            "there is"
        },
        paths.join("` or `")
    ))
}

pub(crate) fn split_name(text: &str) -> Option<(&str, &str)> {
    let end = text
        .find(|c: char| !(c.is_ascii_alphanumeric() || c == '_'))
        .unwrap_or(text.len());
    (end > 0).then(|| text.split_at(end))
}

fn subscript(inside: &str) -> Option<Step> {
    let quoted = ['"', '\'']
        .into_iter()
        .find_map(|quote| inside.strip_prefix(quote)?.strip_suffix(quote));
    match quoted {
        Some(key) => (!key.contains(['"', '\'', '\\'])).then(|| Step::Key(key.to_owned())),
        None => inside.parse().ok().map(Step::Index),
    }
}
