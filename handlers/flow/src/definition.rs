//! A flow, once it is known to be right. It is stored as JSON, and every later release must read it: add only fields
//! that have a default, and leave them out when they have it. A release does not run a flow with a field that it does not know.

#![expect(
    missing_docs,
    reason = "a field without its own is the flow file's key of the same name"
)]

use std::sync::OnceLock;

use outboxd_template::{Scope, Shape};
use serde::{Deserialize, Serialize};

use crate::Json;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub name: String,
    pub description: Option<String>,
    pub steps: Vec<Step>,
    pub on_failure: Vec<Step>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub id: String,
    /// An expression.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// Of a step that is no call; a call's dispatch retries by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    pub action: Action,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Retry {
    pub max_attempts: u32,
    /// After each failed attempt. The last serves for all that follow.
    pub delays_ms: Vec<i64>,
}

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

/// A step that is a dispatch.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Callee {
    /// `webhook`, `connector`, `email`, `task` or `publish`.
    pub kind: String,
    pub dispatch_type: String,
    pub target: serde_json::Value,
    /// Without one, the payload.
    pub body: Option<Template>,
    /// The keys of the step's `retry`.
    pub retry: Option<serde_json::Value>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WaitFor {
    pub event_types: Vec<String>,
    /// Sorted. Each is a column of `events`, or `payload` and the keys under it.
    pub paths: Vec<Vec<String>>,
    /// Yields a list, with a value for each path.
    pub values: Template,
    pub timeout: Timeout,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Timeout {
    /// `None` is never.
    pub millis: Option<i64>,
    /// Or else the step fails.
    pub goes_on: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForEach {
    pub items: Template,
    /// What its steps call the item.
    pub name: String,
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
    /// As JSON.
    pub fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn render(&self, scope: &Scope<'_>) -> Result<Json, String> {
        let shape = self
            .shape
            .get_or_init(|| Shape::compile(&self.source))
            .as_ref()
            .map_err(ToString::to_string)?;
        shape
            .render_in(scope)
            .map(Json::parse)
            .map_err(|error| error.to_string())
    }
}

impl Flow {
    /// By its key in a run.
    pub fn step(&self, key: &str) -> Option<&Step> {
        self.all_steps()
            .into_iter()
            .find(|step| key.rsplit('.').next() == Some(&step.id))
    }

    /// Every step, with those inside others.
    pub fn all_steps(&self) -> Vec<&Step> {
        let (mut all, mut next) = (Vec::from_iter(self.steps.iter().chain(&self.on_failure)), 0);
        while let Some(step) = all.get(next).copied() {
            all.extend(step.action.inner());
            next += 1;
        }
        all
    }
}

impl Action {
    /// The key that makes a step of this kind.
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

    /// Those that its output may have, if its kind fixes them.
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

    /// The steps that it holds.
    pub fn inner(&self) -> &[Step] {
        match self {
            Self::Steps(steps) | Self::Parallel(steps) | Self::ForEach(ForEach { steps, .. }) => {
                steps
            }
            _ => &[],
        }
    }
}
