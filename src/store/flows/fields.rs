//! A flow as the fields that `apply` compares and shows.
//!
//! `apply` stores a flow only if a field has changed, so two flows that differ in any way must have
//! different fields.

use std::time::Duration;

use outboxd_flow::definition::{Action, Callee, Flow, Retry, Step, Timeout, WaitFor};
use serde_json::json;

use crate::store::changes::Fields;

/// The keys of each step, and the order of the steps.
pub(super) fn of(flow: &Flow) -> Fields {
    let mut fields = Fields::new();
    let own = [
        ("description", flow.description.clone().unwrap_or_default()),
        ("order", outline(&flow.steps)),
        ("on_failure", outline(&flow.on_failure)),
    ];
    for (name, text) in own {
        if !text.is_empty() {
            fields.insert(name.to_owned(), text);
        }
    }
    for step in flow.all_steps() {
        let mut step_fields = StepFields {
            fields: &mut fields,
            id: &step.id,
        };
        step_fields.add_step(step);
    }
    fields
}

/// The ids of the steps, with inner steps in brackets: `charge, notify (mail, chat)`.
fn outline(steps: &[Step]) -> String {
    let name = |step: &Step| match step.action.inner() {
        [] => step.id.clone(),
        inner => format!("{} ({})", step.id, outline(inner)),
    };
    let names: Vec<String> = steps.iter().map(name).collect();
    names.join(", ")
}

/// Adds the fields of one step: `step ID` for its kind, and `step ID KEY` for each key.
struct StepFields<'a> {
    fields: &'a mut Fields,
    id: &'a str,
}

impl StepFields<'_> {
    fn add(&mut self, key: &str, text: impl ToString) {
        let name = format!("step {} {key}", self.id);
        self.fields.insert(name, text.to_string());
    }

    fn add_step(&mut self, step: &Step) {
        let kind = step.action.kind().to_owned();
        self.fields.insert(format!("step {}", self.id), kind);
        if let Some(condition) = &step.condition {
            self.add("if", condition);
        }
        if let Some(retry) = &step.retry {
            self.add("retry", describe_retry(retry));
        }
        self.add_action(&step.action);
    }

    fn add_action(&mut self, action: &Action) {
        match action {
            Action::Call(callee) => self.add_call(callee),
            Action::Sleep { millis } => self.add("for", span(*millis)),
            Action::SleepUntil(time) => self.add("until", time.source()),
            Action::WaitFor(wait) => self.add_wait(wait),
            Action::Approval {
                timeout,
                message,
                goes_on_if_rejected,
            } => {
                if let Some(message) = message {
                    self.add("message", message.source());
                }
                if *goes_on_if_rejected {
                    self.add("on_reject", "continue");
                }
                self.add_timeout(timeout);
            }
            Action::ForEach(each) => {
                self.add("items", each.items.source());
                self.add("as", &each.name);
                self.add("width", each.width);
            }
            Action::Steps(_) | Action::Parallel(_) => {}
        }
    }

    fn add_call(&mut self, callee: &Callee) {
        // Every `publish` step has the same target.
        if callee.kind != "publish" {
            self.add("to", &callee.target);
        }
        if let Some(body) = &callee.body {
            self.add("body", body.source());
        }
        if let Some(retry) = &callee.retry {
            self.add("retry", retry);
        }
    }

    fn add_wait(&mut self, wait: &WaitFor) {
        self.add("event", wait.event_types.join(", "));
        if !wait.paths.is_empty() {
            let paths: Vec<String> = wait.paths.iter().map(|path| path.join(".")).collect();
            self.add(
                "match",
                format!("{} = {}", json!(paths), wait.values.source()),
            );
        }
        self.add_timeout(&wait.timeout);
    }

    fn add_timeout(&mut self, timeout: &Timeout) {
        if let Some(millis) = timeout.millis {
            self.add("timeout", span(millis));
        }
        if timeout.goes_on {
            self.add("on_timeout", "continue");
        }
    }
}

fn describe_retry(retry: &Retry) -> String {
    let delays: Vec<String> = retry.delays_ms.iter().copied().map(span).collect();
    format!(
        "{} attempts, after {}",
        retry.max_attempts,
        delays.join(", ")
    )
}

fn span(millis: i64) -> String {
    humantime::format_duration(Duration::from_millis(millis.unsigned_abs())).to_string()
}
