//! Beginning a step: its condition, its templates, and its first effects.

use std::collections::BTreeMap;

use chrono::{DateTime, Datelike, SubsecRound, TimeDelta, Utc};
use outboxd_contract::one_line;
use outboxd_template::Scope;
use serde_json::json;

use crate::definition::{Action, Step, Template};
use crate::state::Phase;
use crate::walk::Place;
use crate::{
    Call, Effect, Json, MAX_ITEMS, MAX_OUTPUT_BYTES, MAX_STATE_BYTES, MAX_STEPS_BEGUN, ON_FAILURE,
    Record, Run, Wait,
};

/// How a step begins.
#[derive(Default)]
struct Opening<'a> {
    until: Option<DateTime<Utc>>,
    items: Option<Json>,
    message: Option<String>,
    effects: Vec<Effect<'a>>,
}

impl<'a> Run<'a> {
    /// Fails with what is wrong with the step, having recorded nothing.
    pub(crate) fn begin(
        &mut self,
        step: &'a Step,
        key: &str,
        place: &Place,
        attempt: u32,
    ) -> Result<(), String> {
        if self.state.steps_begun
            >= MAX_STEPS_BEGUN * if key.starts_with(ON_FAILURE) { 2 } else { 1 }
        {
            return Err(format!(
                "the run has begun {MAX_STEPS_BEGUN} steps, which is the limit"
            ));
        }
        let variables = self.variables(key, place);
        self.spent += variables.len()
            + self.event.payload.len()
            + self.event.metadata.len()
            + 16 * self.state.steps.len();
        let scope = Scope::new(self.event, Some(&variables));
        if let Some(condition) = &step.condition
            && !outboxd_template::is_true(condition, &scope)
                .map_err(|error| format!("if: {error}"))?
        {
            self.record(Record::StepSkipped {
                step: key.to_owned(),
            });
            return Ok(());
        }
        let Opening {
            until,
            items,
            message,
            effects,
        } = self.opening(&step.action, &scope, &variables)?;
        self.record(Record::StepStarted {
            step: key.to_owned(),
            kind: step.action.kind().to_owned(),
            attempt,
            until,
            items,
        });
        if matches!(step.action, Action::Approval { .. }) {
            self.record(Record::ApprovalRequested {
                step: key.to_owned(),
                message,
                until,
            });
        }
        effects
            .into_iter()
            .for_each(|effect| self.effect(key, effect));
        Ok(())
    }

    fn opening(
        &self,
        action: &'a Action,
        scope: &Scope<'_>,
        variables: &str,
    ) -> Result<Opening<'a>, String> {
        let render = |name: &str, template: &Template| match template.render(scope) {
            Ok(json) if holds_nul(json.get()) => {
                Err(format!("{name}: it holds a NUL, which cannot be stored"))
            }
            outcome => outcome.map_err(|error| format!("{name}: {error}")),
        };
        let after = |millis: i64| self.now + TimeDelta::milliseconds(millis);
        let timed = |until: Option<_>| Opening {
            until,
            effects: vec![Effect::Timer(until)],
            ..Opening::default()
        };
        Ok(match action {
            Action::Call(callee) => {
                let name = if callee.kind == "publish" {
                    "publish"
                } else {
                    "body"
                };
                let call = Call {
                    dispatch_type: &callee.dispatch_type,
                    target: &callee.target,
                    retry: callee.retry.as_ref(),
                    body: callee
                        .body
                        .as_ref()
                        .map(|body| render(name, body))
                        .transpose()?,
                    variables: (callee.kind == "email").then(|| variables.to_owned()),
                };
                Opening {
                    effects: vec![Effect::Call(call)],
                    ..Opening::default()
                }
            }
            Action::Sleep { millis } => timed(Some(after(*millis))),
            Action::SleepUntil(template) => {
                let time: Option<DateTime<Utc>> =
                    serde_json::from_str(render("until", template)?.get()).ok();
                let time = time
                    .filter(|time| time.year() < 9999)
                    .map(|time| time.trunc_subsecs(6).max(self.now));
                let expected = "is not a time with its offset, such as 2026-01-31T09:30:00Z";
                timed(Some(time.ok_or_else(|| {
                    format!("until: {} {expected}", quote(template))
                })?))
            }
            Action::WaitFor(wait) => {
                let values = render("match", &wait.values)?;
                let is_odd = |value: &Json| {
                    value.get() == "null"
                        || value.get().starts_with(['{', '['])
                        || value.get().len() > 4096
                };
                if let Some(place) = values.items().unwrap_or_default().iter().position(is_odd) {
                    return Err(format!(
                        "match: {} must be a number, a boolean or a short string",
                        wait.paths[place].join(".")
                    ));
                }
                let (until, taken) = (
                    wait.timeout.millis.map(after),
                    self.state.taken_events.clone(),
                );
                let mut opening = timed(until);
                opening.effects.push(Effect::Wait(Wait {
                    event_types: &wait.event_types,
                    paths: &wait.paths,
                    values,
                    until,
                    taken,
                }));
                opening
            }
            Action::Approval {
                timeout, message, ..
            } => {
                let message = message
                    .as_ref()
                    .map(|message| render("message", message))
                    .transpose()?;
                let text = |json: Json| {
                    one_line(
                        &serde_json::from_str(json.get()).unwrap_or(json.get().to_owned()),
                        2000,
                    )
                };
                Opening {
                    message: message.map(text),
                    ..timeout
                        .millis
                        .map(|millis| timed(Some(after(millis))))
                        .unwrap_or_default()
                }
            }
            Action::Steps(_) | Action::Parallel(_) => Opening::default(),
            Action::ForEach(each) => {
                let items = render("for_each", &each.items)?;
                let no_list = || {
                    format!(
                        "for_each: {} is {}, not a list",
                        quote(&each.items),
                        items.kind()
                    )
                };
                let (count, bytes) = (items.items().ok_or_else(no_list)?.len(), items.get().len());
                if count > MAX_ITEMS
                    || bytes > MAX_OUTPUT_BYTES
                    || bytes + self.state.bytes() > MAX_STATE_BYTES
                {
                    return Err(format!(
                        "for_each: {count} items in {bytes} bytes; the limits are 1,000 and 1 MiB, and 8 MiB for the run"
                    ));
                }
                Opening {
                    items: Some(items),
                    ..Opening::default()
                }
            }
        })
    }

    /// What a step's templates see beside the event, as a JSON object. Of the steps inside a for_each, it sees
    /// those of its own item.
    fn variables(&self, key: &str, place: &Place) -> String {
        let outputs = self.state.steps.iter().filter_map(|(other, phase)| {
            let Phase::Done(output) = phase else {
                return None;
            };
            let item = other.rfind(']').map_or("", |end| &other[..=end]);
            key.starts_with(item)
                .then_some((other.rsplit('.').next()?, output))
        });
        let steps = Json::of(&outputs.collect::<BTreeMap<_, _>>());
        let run = Json::of(&json!({"id": self.id.to_string(), "flow": self.flow.name}));
        let named = place
            .variables
            .iter()
            .map(|(name, value)| (name.as_str(), value));
        Json::of(
            &named
                .chain([("steps", &steps), ("run", &run)])
                .collect::<BTreeMap<_, _>>(),
        )
        .get()
        .to_owned()
    }
}

fn quote(template: &Template) -> String {
    let text: String =
        serde_json::from_str(template.source()).unwrap_or_else(|_| template.source().to_owned());
    format!(
        "`{}`",
        one_line(
            outboxd_template::lone_expression(&text).unwrap_or(&text),
            200
        )
    )
}

fn holds_nul(json: &str) -> bool {
    json.contains("\\u0000") && json.replace("\\\\", "").contains("\\u0000")
}
