//! A plain path such as `payload.items[0].price`, followed through JSON text without parsing its numbers.

use serde_json::value::RawValue;

use crate::Error;
use crate::values::Members;

enum Step {
    Key(String),
    Index(usize),
}

pub(crate) struct Path {
    source: String,
    /// From the event; `payload` is its member of that name.
    steps: Vec<Step>,
}

impl Path {
    /// `None` if the expression is anything more than a path.
    pub(crate) fn parse(source: &str) -> Option<Self> {
        let (root, mut rest) = split_name(source)?;
        let mut steps = match root {
            "event" => Vec::new(),
            "payload" => vec![Step::Key(root.to_owned())],
            _ => return None,
        };
        while !rest.is_empty() {
            let step;
            (step, rest) = if let Some(dotted) = rest.strip_prefix('.') {
                let (name, rest) = split_name(dotted)?;
                (name.parse().map_or_else(|_| Step::Key(name.to_owned()), Step::Index), rest)
            } else {
                let (inside, rest) = rest.strip_prefix('[')?.split_once(']')?;
                (subscript(inside.trim())?, rest)
            };
            steps.push(step);
        }
        Some(Self { source: source.to_owned(), steps })
    }

    pub(crate) fn find<'a>(&self, event: &'a RawValue) -> Result<&'a RawValue, Error> {
        let found = self.steps.iter().try_fold(event, |json, step| match step {
            Step::Key(key) => {
                let members = serde_json::from_str::<Members>(json.get()).ok()?.0;
                members.into_iter().find_map(|(name, value)| (name == *key).then_some(value))
            }
            Step::Index(index) => serde_json::from_str::<Vec<&RawValue>>(json.get()).ok()?.get(*index).copied(),
        });
        found.ok_or_else(|| Error(format!("the event has no `{}`", self.source)))
    }
}

pub(crate) fn split_name(text: &str) -> Option<(&str, &str)> {
    let end = text.find(|c: char| !(c.is_ascii_alphanumeric() || c == '_')).unwrap_or(text.len());
    (end > 0).then(|| text.split_at(end))
}

fn subscript(inside: &str) -> Option<Step> {
    let quoted = ['"', '\''].into_iter().find_map(|quote| inside.strip_prefix(quote)?.strip_suffix(quote));
    match quoted {
        Some(key) => (!key.contains(['"', '\'', '\\'])).then(|| Step::Key(key.to_owned())),
        None => inside.parse().ok().map(Step::Index),
    }
}
