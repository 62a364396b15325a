//! A flow's definition, after the configuration has validated it.
//!
//! A definition is stored as JSON, and every later release must be able to read it. A release does
//! not run a flow that has a field which the release does not know. So a new field must have a
//! default, and must be left out of the JSON while it has that default.

#![expect(
    missing_docs,
    reason = "an undocumented field is the key of the same name in a flow's file"
)]

use std::sync::OnceLock;

use outboxd_template::{Scope, Shape, spend_on_compiling};
use serde::{Deserialize, Serialize};

use crate::json::Json;
use crate::key::step_id;

/// One version of a flow.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub name: String,
    pub description: Option<String>,
    pub steps: Vec<Step>,
    pub on_failure: Vec<Step>,
}

/// One step of a flow. Its `id` is unique in the flow.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub id: String,
    /// The expression of the step's `if`. The step is skipped if it is false.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// Only for a step that is not a call. A call is retried by its dispatch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    pub action: Action,
}

/// How a step that is not a call is tried again.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Retry {
    pub max_attempts: u32,
    /// The delay after each failed attempt. The last delay also serves for all later attempts.
    pub delays_ms: Vec<i64>,
}

/// What a step does. `Steps`, `Parallel` and `ForEach` hold other steps, and are called groups.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    Call(Callee),
    Sleep {
        millis: i64,
    },
    SleepUntil(Template),
    WaitFor(WaitFor),
    Approval {
        timeout: Timeout,
        message: Option<Template>,
        goes_on_if_rejected: bool,
    },
    Steps(Vec<Step>),
    Parallel(Vec<Step>),
    ForEach(ForEach),
}

/// What a call step calls. The call is made by an ordinary dispatch.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Callee {
    /// `webhook`, `connector`, `email`, `task` or `publish`.
    pub kind: String,
    pub dispatch_type: String,
    pub target: serde_json::Value,
    /// What to send. Without a body, the event's payload is sent.
    pub body: Option<Template>,
    /// The keys of the step's `retry`.
    pub retry: Option<serde_json::Value>,
}

/// A step that waits for an event.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WaitFor {
    pub event_types: Vec<String>,
    /// The places in the event to compare, sorted. Each path is the name of a column of `events`,
    /// or is `payload` followed by the keys that lead into it.
    pub paths: Vec<Vec<String>>,
    /// Yields a list with the value that each path must have.
    pub values: Template,
    pub timeout: Timeout,
}

/// How long a step waits, and what happens then.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Timeout {
    /// `None` waits for ever.
    pub millis: Option<i64>,
    /// Whether the step completes when it times out. Otherwise it fails.
    pub goes_on: bool,
}

/// A step that runs its own steps once for each item of a list.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForEach {
    pub items: Template,
    /// The name of the variable that holds the item.
    pub name: String,
    /// How many items are worked on at once.
    pub width: usize,
    pub steps: Vec<Step>,
}

/// A JSON shape, compiled when it is first used.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Template {
    source: String,
    #[serde(skip)]
    shape: OnceLock<Result<Shape, outboxd_template::Error>>,
}

impl From<String> for Template {
    fn from(source: String) -> Self {
        Self {
            source,
            shape: OnceLock::new(),
        }
    }
}

impl Template {
    /// The template as it was written, in JSON.
    pub fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn render(&self, scope: &Scope<'_>) -> Result<Json, String> {
        if self.shape.get().is_none() {
            spend_on_compiling(&self.source).map_err(|error| error.to_string())?;
        }
        let compiled = self.shape.get_or_init(|| Shape::compile(&self.source));
        let shape = compiled.as_ref().map_err(ToString::to_string)?;
        let json = shape.render_in(scope).map_err(|error| error.to_string())?;
        Ok(Json::parse(json))
    }
}

impl Flow {
    /// The step that has this key in a run, such as `ship[3].label`.
    pub fn step(&self, key: &str) -> Option<&Step> {
        let id = step_id(key);
        self.all_steps().into_iter().find(|step| step.id == id)
    }

    /// Every step, including those inside groups and under `on_failure`, breadth first.
    pub fn all_steps(&self) -> Vec<&Step> {
        let mut all: Vec<&Step> = self.steps.iter().chain(&self.on_failure).collect();
        let mut next = 0;
        while let Some(step) = all.get(next).copied() {
            all.extend(step.action.inner());
            next += 1;
        }
        all
    }
}

impl Retry {
    /// The delay in milliseconds after a failed attempt, or `None` if that attempt was the last.
    /// Attempts count from 1.
    pub(crate) fn delay_after(&self, attempt: u32) -> Option<i64> {
        if attempt >= self.max_attempts {
            return None;
        }
        let delay = self.delays_ms.get(attempt as usize - 1);
        delay.or(self.delays_ms.last()).copied()
    }
}

impl Action {
    /// The key that declares a step of this kind in a flow's file, such as `sleep`.
    pub fn kind(&self) -> &str {
        match self {
            Self::Call(callee) => &callee.kind,
            Self::Sleep { .. } | Self::SleepUntil(_) => "sleep",
            Self::WaitFor(_) => "wait_for",
            Self::Approval { .. } => "approval",
            Self::Steps(_) => "steps",
            Self::Parallel(_) => "parallel",
            Self::ForEach(_) => "for_each",
        }
    }

    /// The fields that the step's output may have, if the step's kind fixes them.
    pub fn output_fields(&self) -> Option<&'static [&'static str]> {
        Some(match self.kind() {
            "webhook" => &["status", "body", "body_dropped"],
            "publish" => &["event_id"],
            "sleep" => &["until"],
            "approval" => &["approved", "by", "reason", "timed_out"],
            "wait_for" => &[
                "payload",
                "event_id",
                "event_type",
                "aggregate_type",
                "aggregate_id",
                "actor_id",
                "occurred_at",
                "timed_out",
            ],
            _ => return None,
        })
    }

    /// The steps directly inside a group. Any other step has none.
    pub fn inner(&self) -> &[Step] {
        match self {
            Self::Steps(steps) | Self::Parallel(steps) | Self::ForEach(ForEach { steps, .. }) => {
                steps
            }
            _ => &[],
        }
    }
}
