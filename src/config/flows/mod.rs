//! The folder `flows/`: each flow's steps, how they nest, and what each may see of the others.

mod calls;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use outboxd_flow::definition::{Action, Flow, ForEach, Retry, Step};
use outboxd_flow::{MAX_NESTING, MAX_STEPS, MAX_WIDTH};
use outboxd_template::{is_template, lone_expression};
use serde_json::Value;

use super::folder::{self, Document};
use super::model::Config;
use super::problem::Problem;
use super::reader::{Field, Section};
use super::scope::{self, Scope};
use super::yaml::Kind;
use super::{retry, shape, values};

/// The key that makes a step of each kind, and the keys that go with it.
const KINDS: &[(&str, &[&str])] = &[
    ("webhook", &["body"]),
    ("email", &[]),
    ("connector", &["body"]),
    ("task", &["body"]),
    ("publish", &[]),
    ("sleep", &[]),
    ("wait_for", &[]),
    ("approval", &[]),
    ("parallel", &[]),
    ("for_each", &["steps", "as", "width"]),
    ("steps", &[]),
];
const BUILT_IN_VARIABLES: &[&str] = &[
    "event", "payload", "steps", "run", "error", "index", "true", "false", "none",
];
/// Enough for a back-off to reach its cap.
const STORED_DELAYS: u32 = 32;

pub(super) fn names(documents: &[Document]) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    folder::each_item(documents, &mut Vec::new(), |item| {
        names.extend(item.peek("name").and_then(|name| name.parse(values::name)))
    });
    names
}

pub(super) fn read(
    config: &Config,
    documents: &[Document],
    problems: &mut Vec<Problem>,
) -> BTreeMap<String, Flow> {
    let (mut flows, mut places) = (BTreeMap::new(), BTreeMap::new());
    folder::each_item(documents, problems, |item| {
        let section = item.section(&["name", "description", "steps", "on_failure"]);
        let name = section
            .require("name", "subscriptions start the flow by it")
            .and_then(|field| {
                let name = field.parse(values::name)?;
                if let Some(first) = places.insert(name.clone(), field.place()) {
                    field.report(format!(
                        "`{name}` is already the name of the flow at {first}"
                    ));
                }
                Some(name)
            });
        let mut reader = Steps {
            config,
            lines: BTreeMap::new(),
            depth: 0,
        };
        let mut scope = Scope {
            all_steps: Rc::new(all_ids(item)),
            ..Scope::default()
        };
        let steps = section
            .require("steps", "it is a list")
            .map(|field| reader.list(field, &mut scope, false));
        scope.variables.push("error".to_owned());
        let on_failure = section
            .get("on_failure")
            .map(|field| reader.list(field, &mut scope, false))
            .unwrap_or_default();
        if reader.lines.len() > MAX_STEPS {
            item.report(format!("a flow has at most {MAX_STEPS} steps"));
        }
        let description = section
            .get("description")
            .and_then(Field::written)
            .map(|text| text.trim().to_owned());
        flows.extend(name.zip(steps).map(|(name, steps)| {
            (
                name.clone(),
                Flow {
                    name,
                    description,
                    steps,
                    on_failure,
                },
            )
        }));
    });
    flows
}

fn all_ids(holder: &Field<'_>) -> BTreeSet<String> {
    let steps = ["steps", "parallel", "on_failure"]
        .into_iter()
        .filter_map(|key| holder.peek(key))
        .flat_map(|list| list.items());
    steps
        .flat_map(|step| {
            all_ids(&step)
                .into_iter()
                .chain(step.peek("id").and_then(|id| id.written()))
        })
        .collect()
}

struct Steps<'a> {
    config: &'a Config,
    /// Of each id so far.
    lines: BTreeMap<String, usize>,
    depth: usize,
}

impl Steps<'_> {
    /// Adds to `scope` what comes into view once they are all over.
    fn list(&mut self, field: &Field<'_>, scope: &mut Scope, is_parallel: bool) -> Vec<Step> {
        match field.kind() {
            Kind::List(_) if self.depth >= MAX_NESTING => {
                field.report_key(format!("steps are nested at most {MAX_NESTING} deep"))
            }
            Kind::List(items) if !items.is_empty() => {
                let (before, mut steps) = (scope.clone(), Vec::new());
                self.depth += 1;
                for item in field.items() {
                    let mut own = if is_parallel {
                        before.clone()
                    } else {
                        scope.clone()
                    };
                    steps.extend(self.step(&item, &mut own));
                    scope.steps.extend(own.steps);
                }
                self.depth -= 1;
                return steps;
            }
            _ => {
                field.report("expected a list of one step or more, with `- id: NAME` starting each")
            }
        }
        Vec::new()
    }

    fn step(&mut self, item: &Field<'_>, scope: &mut Scope) -> Option<Step> {
        if matches!(item.kind(), Kind::List(_)) {
            item.report("expected a step; to run several in turn, write {id: NAME, steps: [...]}");
            return None;
        }
        let keys = KINDS
            .iter()
            .flat_map(|(key, more)| more.iter().chain([key]))
            .chain(&["id", "if", "retry"])
            .copied();
        let section = item
            .with_scope(scope.clone())
            .section(&Vec::from_iter(keys.collect::<BTreeSet<_>>()));
        let id = section
            .require("id", "later steps read its output as steps.ID")
            .and_then(|field| {
                let id = field.parse(identifier)?;
                match self
                    .lines
                    .insert(id.clone(), field.place().at.unwrap_or_default().line)
                {
                    Some(line) => field.report(format!(
                        "`{id}` is already the id of the step on line {line}"
                    )),
                    None if id == "on_failure" => field.report("that id is reserved"),
                    None => {}
                }
                Some(id)
            });
        let condition = section.get("if").and_then(expression);
        let retry = section.get("retry").map(|field| retry::read(Some(field)));
        let mut action = self.action(item, &section, scope);
        scope.steps.extend(
            id.clone()
                .map(|id| (id, action.as_ref().and_then(Action::output_fields))),
        );
        let retry = match (&mut action, retry) {
            (Some(Action::Call(callee)), retry) => {
                callee.retry = retry.map(|retry| serde_json::json!(retry));
                None
            }
            (_, retry) => retry
                .map(|retry| self.config.retry.with(&retry))
                .map(|policy| {
                    let (max_attempts, delay) = (policy.max_attempts.unsigned_abs(), |attempt| {
                        policy.delay(attempt, None, 0.5)
                    });
                    Retry {
                        max_attempts,
                        delays_ms: (1..max_attempts.min(STORED_DELAYS))
                            .map(|n| delay(n).as_millis() as i64)
                            .collect(),
                    }
                }),
        };
        Some(Step {
            id: id?,
            condition,
            retry,
            action: action?,
        })
    }

    fn action(
        &mut self,
        item: &Field<'_>,
        section: &Section<'_>,
        scope: &mut Scope,
    ) -> Option<Action> {
        if let Some(field) = section
            .get("for_each")
            .filter(|_| section.get("steps").is_none())
        {
            field.report_key(
                "`steps` is missing; what is done for each item goes in a list under it",
            );
            return None;
        }
        let Some((kind, more, field)) = KINDS
            .iter()
            .find_map(|(key, more)| Some((*key, *more, section.get(key)?)))
        else {
            let kinds: Vec<&str> = KINDS.iter().map(|(key, _)| *key).collect();
            item.report_key(format!("it does nothing; add one of {}", kinds.join(", ")));
            return None;
        };
        let others: BTreeSet<&str> = KINDS
            .iter()
            .flat_map(|(key, more)| more.iter().chain([key]))
            .copied()
            .collect();
        for stray in others
            .into_iter()
            .filter(|key| *key != kind && !more.contains(key))
            .filter_map(|key| section.get(key))
        {
            stray.report_key(format!(
                "it does not go with `{kind}`; a step does one thing"
            ));
        }
        match kind {
            "publish" => calls::publish(self.config, field),
            "sleep" => waits::sleep(field),
            "wait_for" => waits::wait_for(field),
            "approval" => waits::approval(field),
            "parallel" => Some(Action::Parallel(self.list(field, scope, true))),
            "steps" => Some(Action::Steps(self.list(field, scope, false))),
            "for_each" => self.for_each(field, section, scope.clone()),
            _ => calls::call(self.config, kind, field, section.get("body")),
        }
    }

    fn for_each(
        &mut self,
        field: &Field<'_>,
        section: &Section<'_>,
        mut scope: Scope,
    ) -> Option<Action> {
        let items = match field.kind() {
            Kind::List(_) => Some(shape::read(field)),
            _ => expression(field)
                .map(|expression| Value::from(format!("{{{{ {expression} }}}}")).to_string()),
        };
        let name = section.parse("as", |text| match identifier(text)? {
            name if name.contains('-') || BUILT_IN_VARIABLES.contains(&name.as_str()) => {
                Err("a template cannot use that name".to_owned())
            }
            name => Ok(name),
        });
        let name = name.unwrap_or("item".to_owned());
        let width = section
            .parse("width", |text| values::whole(text, 1..=MAX_WIDTH as i64))
            .unwrap_or(10);
        scope.variables.extend([name.clone(), "index".to_owned()]);
        let steps = self.list(
            section.require("steps", "they run for each item")?,
            &mut scope,
            false,
        );
        Some(Action::ForEach(ForEach {
            items: items?.into(),
            name,
            width,
            steps,
        }))
    }
}

fn identifier(text: &str) -> Result<String, String> {
    let is_valid = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.len() <= 64
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-');
    is_valid.then(|| text.to_owned()).ok_or_else(|| {
        "expected a letter, then letters, digits, _ and -, up to 64 in all".to_owned()
    })
}

/// With its braces or without.
fn expression(field: &Field<'_>) -> Option<String> {
    let text = field.text()?;
    let expression = lone_expression(text.trim()).unwrap_or(text.trim());
    match is_template(expression) {
        true => field.report("expected one expression, such as payload.total > 100"),
        false => scope::mistakes(&format!("{{{{ {expression} }}}}"), field.scope())
            .iter()
            .for_each(|mistake| field.report(mistake)),
    }
    Some(expression.to_owned())
}
