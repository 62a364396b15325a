//! Beginning a step: evaluating its condition, filling in its templates, and adding its effects.

use std::collections::BTreeMap;

use chrono::{DateTime, Datelike, SubsecRound, Utc};
use outboxd_contract::one_line;
use outboxd_cpu::{SKIM_BYTE, spend};
use outboxd_template::{Scope, is_true, lone_expression};
use serde_json::json;

use super::place::Place;
use crate::definition::{Action, Callee, ForEach, Step, Template, Timeout, WaitFor};
use crate::effect::{Call, Effect, Wait};
use crate::json::Json;
use crate::key::{ON_FAILURE, item_prefix, step_id};
use crate::limits::{MAX_ITEMS, MAX_OUTPUT_BYTES, MAX_STATE_BYTES, MAX_STEPS_BEGUN};
use crate::record::Record;
use crate::run::Run;
use crate::state::Phase;

/// Gathering a step's variables visits every step in the state. Each visit is charged to the
/// transition's budget as this many bytes.
const BYTES_PER_VISITED_STEP: usize = 16;
/// The cost of beginning a step, apart from its variables and templates.
const STEP_COST: usize = 5000;
/// The longest value in a `match`, as JSON.
const MAX_MATCH_VALUE_BYTES: usize = 4096;
/// An approval's message is cut to this length.
const MAX_MESSAGE_CHARS: usize = 2000;

/// All that is needed to open a step. It is worked out in full before anything is recorded.
#[derive(Default)]
struct Opening<'a> {
    until: Option<DateTime<Utc>>,
    items: Option<Json>,
    message: Option<String>,
    effects: Vec<Effect<'a>>,
}

impl Opening<'_> {
    fn with_timer(until: Option<DateTime<Utc>>) -> Self {
        Self {
            until,
            effects: vec![Effect::Timer(until)],
            ..Self::default()
        }
    }
}

impl<'a> Run<'a> {
    /// Opens a step, or skips it if its condition is false. On an error, which says what is wrong
    /// with the step, nothing has been recorded.
    pub(super) fn begin(
        &mut self,
        step: &'a Step,
        key: &str,
        place: &Place,
        attempt: u32,
    ) -> Result<(), String> {
        self.check_steps_begun(key)?;
        let variables = self.variables(key, place);
        let gathered = variables.len() + BYTES_PER_VISITED_STEP * self.state.steps.len();
        spend(STEP_COST + gathered * SKIM_BYTE).map_err(|error| error.to_string())?;
        self.bytes_read += gathered + self.event.payload.len() + self.event.metadata.len();
        let scope = Scope::new(self.event, Some(&variables));

        if let Some(condition) = &step.condition {
            let holds = is_true(condition, &scope).map_err(|error| format!("if: {error}"))?;
            if !holds {
                self.record(Record::StepSkipped {
                    step: key.to_owned(),
                });
                return Ok(());
            }
        }

        let opening = self.opening(&step.action, &scope, &variables)?;
        self.record(Record::StepStarted {
            step: key.to_owned(),
            kind: step.action.kind().to_owned(),
            attempt,
            until: opening.until,
            items: opening.items,
        });
        if matches!(step.action, Action::Approval { .. }) {
            self.record(Record::ApprovalRequested {
                step: key.to_owned(),
                message: opening.message,
                until: opening.until,
            });
        }
        for effect in opening.effects {
            self.add_effect(key, effect);
        }
        Ok(())
    }

    fn check_steps_begun(&self, key: &str) -> Result<(), String> {
        let limit = if key.starts_with(ON_FAILURE) {
            2 * MAX_STEPS_BEGUN
        } else {
            MAX_STEPS_BEGUN
        };
        if self.state.steps_begun >= limit {
            return Err(format!(
                "the run has begun {MAX_STEPS_BEGUN} steps, which is the limit"
            ));
        }
        Ok(())
    }

    /// What a step's templates see beside the event, as a JSON object.
    fn variables(&self, key: &str, place: &Place) -> String {
        let steps = self.visible_outputs(key);
        let run = Json::of(&json!({"id": self.id.to_string(), "flow": self.flow.name}));
        let mut variables = BTreeMap::new();
        for (name, value) in &place.variables {
            variables.insert(name.as_str(), value);
        }
        variables.insert("steps", &steps);
        variables.insert("run", &run);
        Json::of(&variables).get().to_owned()
    }

    /// The outputs that the step `key` can see, by id. The output of a step inside a `for_each` is
    /// visible only within the same item.
    fn visible_outputs(&self, key: &str) -> Json {
        let mut outputs = BTreeMap::new();
        for (other, phase) in &self.state.steps {
            if let Phase::Done(output) = phase
                && key.starts_with(item_prefix(other))
            {
                outputs.insert(step_id(other), output);
            }
        }
        Json::of(&outputs)
    }

    fn opening(
        &self,
        action: &'a Action,
        scope: &Scope<'_>,
        variables: &str,
    ) -> Result<Opening<'a>, String> {
        match action {
            Action::Call(callee) => open_call(callee, scope, variables),
            Action::Sleep { millis } => Ok(Opening::with_timer(Some(self.after(*millis)))),
            Action::SleepUntil(template) => self.open_sleep_until(template, scope),
            Action::WaitFor(wait) => self.open_wait(wait, scope),
            Action::Approval {
                timeout, message, ..
            } => self.open_approval(timeout, message.as_ref(), scope),
            Action::Steps(_) | Action::Parallel(_) => Ok(Opening::default()),
            Action::ForEach(each) => self.open_for_each(each, scope),
        }
    }

    fn open_sleep_until(
        &self,
        template: &Template,
        scope: &Scope<'_>,
    ) -> Result<Opening<'a>, String> {
        let json = render("until", template, scope)?;
        let time = match serde_json::from_str::<DateTime<Utc>>(json.get()) {
            Ok(time) if time.year() < 9999 => time,
            _ => {
                return Err(format!(
                    "until: {} is not a time with its offset, such as 2026-01-31T09:30:00Z",
                    quote(template)
                ));
            }
        };
        // PostgreSQL keeps a time to the microsecond.
        let until = time.trunc_subsecs(6).max(self.now);
        Ok(Opening::with_timer(Some(until)))
    }

    fn open_wait(&self, wait: &'a WaitFor, scope: &Scope<'_>) -> Result<Opening<'a>, String> {
        let values = render("match", &wait.values, scope)?;
        let list = values.items().unwrap_or_default();
        if let Some(index) = list.iter().position(|value| !can_be_matched(value)) {
            return Err(format!(
                "match: {} must be a number, a boolean or a short string",
                wait.paths[index].join(".")
            ));
        }
        // A wait has a timer even if it has no timeout, because its event arrives by firing the
        // timer.
        let until = wait.timeout.millis.map(|millis| self.after(millis));
        let mut opening = Opening::with_timer(until);
        opening.effects.push(Effect::Wait(Wait {
            event_types: &wait.event_types,
            paths: &wait.paths,
            values,
            until,
            taken: self.state.taken_events.clone(),
        }));
        Ok(opening)
    }

    fn open_approval(
        &self,
        timeout: &Timeout,
        message: Option<&Template>,
        scope: &Scope<'_>,
    ) -> Result<Opening<'a>, String> {
        let mut opening = match timeout.millis {
            Some(millis) => Opening::with_timer(Some(self.after(millis))),
            None => Opening::default(),
        };
        if let Some(template) = message {
            let json = render("message", template, scope)?;
            opening.message = Some(one_line(&as_text(json.get()), MAX_MESSAGE_CHARS));
        }
        Ok(opening)
    }

    fn open_for_each(&self, each: &ForEach, scope: &Scope<'_>) -> Result<Opening<'a>, String> {
        let items = render("for_each", &each.items, scope)?;
        let Some(list) = items.items() else {
            return Err(format!(
                "for_each: {} is {}, not a list",
                quote(&each.items),
                items.kind()
            ));
        };
        let count = list.len();
        let bytes = items.get().len();
        if count > MAX_ITEMS
            || bytes > MAX_OUTPUT_BYTES
            || bytes + self.state.bytes() > MAX_STATE_BYTES
        {
            return Err(format!(
                "for_each: {count} items in {bytes} bytes; \
                 the limits are 1,000 and 1 MiB, and 8 MiB for the run"
            ));
        }
        Ok(Opening {
            items: Some(items),
            ..Opening::default()
        })
    }
}

fn open_call<'a>(
    callee: &'a Callee,
    scope: &Scope<'_>,
    variables: &str,
) -> Result<Opening<'a>, String> {
    let mut call = Call {
        dispatch_type: &callee.dispatch_type,
        target: &callee.target,
        retry: callee.retry.as_ref(),
        body: None,
        variables: None,
    };
    if let Some(body) = &callee.body {
        let field = match callee.kind.as_str() {
            "publish" => "publish",
            _ => "body",
        };
        call.body = Some(render(field, body, scope)?);
    }
    if callee.kind == "email" {
        call.variables = Some(variables.to_owned());
    }
    Ok(Opening {
        effects: vec![Effect::Call(call)],
        ..Opening::default()
    })
}

/// Fills in a template. An error starts with `field`, the key in the flow's file that has it.
fn render(field: &str, template: &Template, scope: &Scope<'_>) -> Result<Json, String> {
    let json = template
        .render(scope)
        .map_err(|error| format!("{field}: {error}"))?;
    if holds_nul(json.get()) {
        return Err(format!("{field}: it holds a NUL, which cannot be stored"));
    }
    Ok(json)
}

fn holds_nul(json: &str) -> bool {
    // `\\u0000` is an escaped backslash and five plain characters, so those are removed first.
    json.contains(r"\u0000") && json.replace(r"\\", "").contains(r"\u0000")
}

fn can_be_matched(value: &Json) -> bool {
    let json = value.get();
    json != "null" && !json.starts_with(['{', '[']) && json.len() <= MAX_MATCH_VALUE_BYTES
}

/// A template as an error message quotes it. A lone expression is shown without its braces.
fn quote(template: &Template) -> String {
    let text = as_text(template.source());
    let shown = lone_expression(&text).unwrap_or(&text);
    format!("`{}`", one_line(shown, 200))
}

/// The content of a JSON string, or the JSON text of any other value.
fn as_text(json: &str) -> String {
    serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())
}
