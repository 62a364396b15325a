//! What a template may read, as far as that can be known without an event.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::problem::nearest;

/// The start of the mistake of a template that reads a variable which it does not have.
pub(super) const OUT_OF_SCOPE: &str = "a template cannot see";

/// What the templates of one step of a flow can read, beside the event.
#[derive(Clone, Default)]
pub(super) struct Scope {
    /// The steps that have ended by the time that this one starts. Each has the fields of its
    /// output, if its kind fixes them.
    pub(super) steps: BTreeMap<String, Option<&'static [&'static str]>>,
    /// Further variables, such as the item of a `for_each`.
    pub(super) variables: Vec<String>,
    /// The id of every step of the flow, to tell a step that is out of scope from a misspelt one.
    pub(super) all_steps: Rc<BTreeSet<String>>,
}

/// Lists what is wrong with a template. Without a `scope`, the template can read only the event.
pub(super) fn mistakes(source: &str, scope: Option<&Scope>) -> Vec<String> {
    let mut variables = match outboxd_template::variables(source) {
        Ok(variables) => Vec::from_iter(variables),
        Err(error) => return vec![error.to_string()],
    };
    // The template engine reports `steps['a-b']` as `steps` alone.
    if variables.iter().any(|variable| variable == "steps") {
        variables.extend(subscripted_steps(source).map(|id| format!("steps.{id}")));
    }
    let checked = variables.iter().map(|variable| check(variable, scope));
    checked.filter_map(Result::err).collect()
}

/// The ids that a template writes as `steps['ID']`.
fn subscripted_steps(source: &str) -> impl Iterator<Item = &str> {
    const QUOTES: [char; 2] = ['"', '\''];
    let subscripts = source.split("steps[").skip(1);
    subscripts.filter_map(|subscript| subscript.strip_prefix(QUOTES)?.split(QUOTES).next())
}

/// `variable` is a path with dots, such as `steps.charge.status`.
fn check(variable: &str, scope: Option<&Scope>) -> Result<(), String> {
    let mut path = variable.split('.');
    let root = path.next().unwrap_or_default();
    let member = path.next();
    match (root, scope) {
        ("payload", _) => Ok(()),
        ("event", _) => member.map_or(Ok(()), check_event_field),
        ("run", Some(_)) => member.map_or(Ok(()), check_run_field),
        ("steps", Some(scope)) => member.map_or(Ok(()), |id| scope.check_step(id, path.next())),
        (_, Some(scope)) if scope.variables.iter().any(|name| name == root) => Ok(()),
        ("null" | "nil", _) => Err(format!("{OUT_OF_SCOPE} `{variable}`; write `none`")),
        _ => {
            let advice = nearest(root, roots(scope));
            Err(format!("{OUT_OF_SCOPE} `{root}`; {advice}"))
        }
    }
}

/// The names with which a path may start.
fn roots(scope: Option<&Scope>) -> Vec<&str> {
    let mut roots = vec!["event", "payload"];
    if let Some(scope) = scope {
        roots.extend(scope.variables.iter().map(String::as_str));
        roots.extend(["steps", "run"]);
    }
    roots
}

fn check_event_field(name: &str) -> Result<(), String> {
    let fields = outboxd_template::event_fields();
    if fields.iter().any(|field| field == name) {
        return Ok(());
    }
    let advice = nearest(name, fields);
    Err(format!("an event has no field `{name}`; {advice}"))
}

fn check_run_field(name: &str) -> Result<(), String> {
    match name {
        "id" | "flow" => Ok(()),
        _ => Err(format!("`run` has no field `{name}`; accepted: id, flow")),
    }
}

impl Scope {
    /// Checks `steps.ID`, or `steps.ID.FIELD`.
    fn check_step(&self, id: &str, field: Option<&str>) -> Result<(), String> {
        let Some(output_fields) = self.steps.get(id) else {
            return Err(self.why_no_step(id));
        };
        if let Some(field) = field
            && let Some(known) = *output_fields
            && !known.contains(&field)
        {
            let advice = nearest(field, known);
            return Err(format!(
                "the output of `{id}` has no field `{field}`; {advice}"
            ));
        }
        Ok(())
    }

    fn why_no_step(&self, id: &str) -> String {
        if self.all_steps.contains(id) {
            return format!(
                "the step `{id}` has no output here: it comes later, runs beside this one, \
                 or is inside a for_each, whose own output lists those of its items"
            );
        }
        // To a template, `steps.a-b` is `steps.a` minus `b`.
        let prefix = format!("{id}-");
        let advice = match self.steps.keys().find(|known| known.starts_with(&prefix)) {
            Some(known) => format!("an id with a hyphen is written steps['{known}']"),
            None => nearest(id, self.steps.keys()),
        };
        format!("there is no step `{id}`; {advice}")
    }
}
