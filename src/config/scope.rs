//! What a template may read, as far as that can be known without an event.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::nearest;

/// What the templates of one step of a flow see, beside the event.
#[derive(Clone, Default)]
pub(super) struct Scope {
    /// The steps that are over by then, each with the fields of its output, where its kind fixes them.
    pub(super) steps: BTreeMap<String, Option<&'static [&'static str]>>,
    /// Such as a for_each's item.
    pub(super) variables: Vec<String>,
    /// Every step of the flow.
    pub(super) all_steps: Rc<BTreeSet<String>>,
}

/// What is wrong with a template. Without a `scope`, it sees only the event.
pub(super) fn mistakes(source: &str, scope: Option<&Scope>) -> Vec<String> {
    let variables = match outboxd_template::variables(source) {
        Ok(variables) => variables,
        Err(error) => return vec![error.to_string()],
    };
    let subscripts = source
        .split("steps[")
        .skip(1)
        .filter_map(|rest| rest.strip_prefix(['"', '\''])?.split(['"', '\'']).next());
    let subscripts = subscripts
        .filter(|_| variables.contains("steps"))
        .map(|id| format!("steps.{id}"));
    variables
        .iter()
        .cloned()
        .chain(subscripts)
        .filter_map(|variable| mistake(&variable, scope))
        .collect()
}

fn mistake(variable: &str, scope: Option<&Scope>) -> Option<String> {
    let mut path = variable.split('.');
    match (path.next().unwrap_or_default(), path.next(), scope) {
        ("payload", ..)
        | ("event", None, _)
        | ("steps", None, Some(_))
        | ("run", None | Some("id" | "flow"), Some(_)) => None,
        ("event", Some(name), _) => {
            let fields = outboxd_template::event_fields();
            let is_known = fields.iter().any(|known| known == name);
            (!is_known)
                .then(|| format!("an event has no field `{name}`; {}", nearest(name, fields)))
        }
        ("run", Some(name), Some(_)) => {
            Some(format!("`run` has no field `{name}`; accepted: id, flow"))
        }
        ("steps", Some(id), Some(scope)) if scope.steps.contains_key(id) => {
            let (name, fields) = path
                .next()
                .zip(scope.steps[id])
                .filter(|(name, fields)| !fields.contains(name))?;
            Some(format!(
                "the output of `{id}` has no field `{name}`; {}",
                nearest(name, fields)
            ))
        }
        ("steps", Some(id), Some(scope)) if scope.all_steps.contains(id) => Some(format!(
            "the step `{id}` has no output here: it comes later, runs beside this one, or is inside a for_each, \
             whose own output lists those of its items"
        )),
        ("steps", Some(id), Some(scope)) => Some(
            match scope
                .steps
                .keys()
                .find(|known| known.starts_with(&format!("{id}-")))
            {
                Some(known) => format!(
                    "there is no step `{id}`; an id with a hyphen is written steps['{known}']"
                ),
                None => format!(
                    "there is no step `{id}`; {}",
                    nearest(id, scope.steps.keys())
                ),
            },
        ),
        (root, _, Some(scope)) if scope.variables.iter().any(|name| name == root) => None,
        ("null" | "nil", ..) => Some(format!("a template cannot see `{variable}`; write `none`")),
        (root, ..) => {
            let more = scope.into_iter().flat_map(|scope| {
                scope
                    .variables
                    .iter()
                    .map(String::as_str)
                    .chain(["steps", "run"])
            });
            Some(format!(
                "a template cannot see `{root}`; {}",
                nearest(root, ["event", "payload"].into_iter().chain(more))
            ))
        }
    }
}
