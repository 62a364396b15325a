//! The steps of one flow: how they nest, and what each may read of the others.

use std::collections::{BTreeMap, BTreeSet};

use outboxd_flow::definition::{Action, ForEach, Retry, Step};
use outboxd_flow::{MAX_NESTING, MAX_WIDTH};
use outboxd_template::{is_template, lone_expression};
use serde_json::Value;

use super::{calls, waits};
use crate::config::model::Config;
use crate::config::reader::{Field, Section};
use crate::config::scope::Scope;
use crate::config::yaml::Kind;
use crate::config::{retry, shape, values};
use crate::policy::retry::RetryPolicy;

/// The key that makes a step of each kind, and the keys that go with it. `for_each` must come
/// before `steps`, which is also one of its keys.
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
/// The keys that a step of any kind may have.
const COMMON_KEYS: [&str; 3] = ["id", "if", "retry"];
const BUILT_IN_VARIABLES: &[&str] = &[
    "event", "payload", "steps", "run", "error", "index", "true", "false", "none",
];
const DEFAULT_WIDTH: usize = 10;
/// A step stores the delays between its attempts up to this attempt, and then repeats the last
/// delay. That is enough for a back-off to reach its cap.
const LAST_STORED_ATTEMPT: u32 = 32;

/// How the steps of a list run.
#[derive(Clone, Copy)]
pub(super) enum Order {
    /// One after another, so each can read the outputs of those before it.
    Sequence,
    /// At the same time, so none can read the output of another.
    Parallel,
}

/// Reads the steps of one flow.
pub(super) struct StepReader<'a> {
    config: &'a Config,
    /// The ids of the steps that have been read, each with its line.
    taken_ids: BTreeMap<String, usize>,
    /// How many lists of steps are open.
    depth: usize,
}

impl<'a> StepReader<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        Self {
            config,
            taken_ids: BTreeMap::new(),
            depth: 0,
        }
    }

    /// How many steps have been read.
    pub(super) fn count(&self) -> usize {
        self.taken_ids.len()
    }

    /// Reads a list of steps, and adds them to `scope` for the steps that follow the list.
    pub(super) fn list(&mut self, field: &Field<'_>, scope: &mut Scope, order: Order) -> Vec<Step> {
        let is_list = matches!(field.kind(), Kind::List(_));
        if is_list && self.depth >= MAX_NESTING {
            field.report_key(format!("steps are nested at most {MAX_NESTING} deep"));
            return Vec::new();
        }
        let items = field.items();
        if !is_list || items.is_empty() {
            field.report("expected a list of one step or more, with `- id: NAME` starting each");
            return Vec::new();
        }
        let scope_before = scope.clone();
        let mut steps = Vec::new();
        self.depth += 1;
        for item in &items {
            let mut own_scope = match order {
                Order::Sequence => scope.clone(),
                Order::Parallel => scope_before.clone(),
            };
            steps.extend(self.step(item, &mut own_scope));
            scope.steps.extend(own_scope.steps);
        }
        self.depth -= 1;
        steps
    }

    /// Reads one step, and adds it to `scope`.
    fn step(&mut self, item: &Field<'_>, scope: &mut Scope) -> Option<Step> {
        if matches!(item.kind(), Kind::List(_)) {
            item.report("expected a step; to run several in turn, write {id: NAME, steps: [...]}");
            return None;
        }
        let mut keys = action_keys();
        keys.extend(COMMON_KEYS);
        let keys = Vec::from_iter(keys);
        let section = item.with_scope(scope.clone()).section(&keys);
        let id = self.id(&section);
        let condition = section.get("if").and_then(expression);
        let overrides = section.get("retry").map(|field| retry::read(Some(field)));
        let mut action = self.action(item, &section, scope);
        if let Some(id) = &id {
            let output_fields = action.as_ref().and_then(Action::output_fields);
            scope.steps.insert(id.clone(), output_fields);
        }
        // A call is retried as a dispatch, so it carries the keys as they are. The run itself
        // retries any other step, by delays that are worked out here.
        let mut retry = None;
        if let Some(overrides) = overrides {
            match &mut action {
                Some(Action::Call(callee)) => callee.retry = Some(serde_json::json!(overrides)),
                _ => retry = Some(retry_delays(self.config.retry.with(&overrides))),
            }
        }
        Some(Step {
            id: id?,
            condition,
            retry,
            action: action?,
        })
    }

    fn id(&mut self, section: &Section<'_>) -> Option<String> {
        let field = section.require("id", "later steps read its output as steps.ID")?;
        let id = field.parse(identifier)?;
        if let Some(line) = self.taken_ids.insert(id.clone(), field.line()) {
            field.report(format!(
                "`{id}` is already the id of the step on line {line}"
            ));
        } else if id == "on_failure" {
            field.report("that id is reserved");
        }
        Some(id)
    }

    fn action(
        &mut self,
        item: &Field<'_>,
        section: &Section<'_>,
        scope: &mut Scope,
    ) -> Option<Action> {
        let kind = kind(item, section)?;
        let field = section.get(kind)?;
        match kind {
            "publish" => calls::publish(self.config, field),
            "sleep" => waits::sleep(field),
            "wait_for" => waits::wait_for(field),
            "approval" => Some(waits::approval(field)),
            "parallel" => Some(Action::Parallel(self.list(field, scope, Order::Parallel))),
            "steps" => Some(Action::Steps(self.list(field, scope, Order::Sequence))),
            // Later steps cannot read those inside a `for_each`, so it gets a copy of the scope.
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
            _ => expression(field).map(|source| Value::from(in_braces(&source)).to_string()),
        };
        let name = section.parse("as", item_name).unwrap_or("item".to_owned());
        let width = section.parse("width", |text| values::whole(text, 1..=MAX_WIDTH as i64));
        scope.variables.extend([name.clone(), "index".to_owned()]);
        let list = section.require("steps", "they run for each item")?;
        let steps = self.list(list, &mut scope, Order::Sequence);
        Some(Action::ForEach(ForEach {
            items: items?.into(),
            name,
            width: width.unwrap_or(DEFAULT_WIDTH),
            steps,
        }))
    }
}

/// Every key that `KINDS` mentions.
fn action_keys() -> BTreeSet<&'static str> {
    let mut keys = BTreeSet::new();
    for &(kind, own_keys) in KINDS {
        keys.insert(kind);
        keys.extend(own_keys);
    }
    keys
}

/// Finds the key that says what a step does, and reports the keys that belong to other kinds.
fn kind(item: &Field<'_>, section: &Section<'_>) -> Option<&'static str> {
    if let Some(field) = section.get("for_each")
        && !section.has("steps")
    {
        field.report_key("`steps` is missing; what is done for each item goes in a list under it");
        return None;
    }
    let Some(&(kind, own_keys)) = KINDS.iter().find(|(kind, _)| section.has(kind)) else {
        let kinds: Vec<&str> = KINDS.iter().map(|(kind, _)| *kind).collect();
        item.report_key(format!("it does nothing; add one of {}", kinds.join(", ")));
        return None;
    };
    for key in action_keys() {
        let belongs = key == kind || own_keys.contains(&key);
        if !belongs && let Some(field) = section.get(key) {
            field.report_key(format!(
                "it does not go with `{kind}`; a step does one thing"
            ));
        }
    }
    Some(kind)
}

/// A flow's definition must be the same each time that it is read, so the delays take the middle of
/// the jitter's range.
fn retry_delays(policy: RetryPolicy) -> Retry {
    let max_attempts = policy.max_attempts.unsigned_abs();
    let failed_attempts = 1..max_attempts.min(LAST_STORED_ATTEMPT);
    let delay_ms = |attempt| policy.delay(attempt, None, 0.5).as_millis() as i64;
    Retry {
        max_attempts,
        delays_ms: failed_attempts.map(delay_ms).collect(),
    }
}

fn identifier(text: &str) -> Result<String, String> {
    let starts_well = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if !starts_well || text.len() > 64 || !text.chars().all(is_allowed) {
        return Err("expected a letter, then letters, digits, _ and -, up to 64 in all".to_owned());
    }
    Ok(text.to_owned())
}

/// The name by which the templates inside a `for_each` read its item.
fn item_name(text: &str) -> Result<String, String> {
    let name = identifier(text)?;
    if name.contains('-') || BUILT_IN_VARIABLES.contains(&text) {
        return Err("a template cannot use that name".to_owned());
    }
    Ok(name)
}

/// Reads an expression, which may be written with or without braces, and returns it without.
fn expression(field: &Field<'_>) -> Option<String> {
    let text = field.trimmed_text()?;
    let expression = lone_expression(&text).unwrap_or(&text);
    if is_template(expression) {
        field.report("expected one expression, such as payload.total > 100");
    } else {
        shape::check_template(field, &in_braces(expression));
    }
    Some(expression.to_owned())
}

fn in_braces(expression: &str) -> String {
    format!("{{{{ {expression} }}}}")
}
