//! The interface between the outboxd runtime and its handlers.
//!
//! A [`Handler`] makes one attempt at a [`Dispatch`] and returns a [`Verdict`]. It never sleeps or loops:
//! the runtime owns retries, limits and leases.

mod conceal;
mod confidential;
mod envelope;
mod event;
mod report;
mod text;
mod unescape;
mod verdict;

use std::future::Future;
use std::pin::Pin;
use std::sync::OnceLock;

pub use conceal::conceal;
pub use confidential::Confidential;
pub use event::Event;
pub use report::{Ending, Report};
pub use text::{one_line, with_causes};
use uuid::Uuid;
pub use verdict::Verdict;

/// One attempt's input.
#[derive(Clone)]
#[non_exhaustive]
pub struct Dispatch {
    /// `outbox_dispatches.id`.
    pub id: i64,
    /// Globally unique and the same on every attempt: the key by which a receiver drops repeats.
    pub uid: Uuid,
    /// Counts from 1.
    pub attempt: u32,
    /// The dispatch's `target`, as JSON text.
    pub target: String,
    /// The event to deliver.
    pub event: Event,
    /// The W3C trace context to pass on with the message: that of this attempt's span, or else the publisher's.
    pub traceparent: Option<String>,
    /// What an earlier attempt's [`Report`] left.
    pub progress: Option<String>,
    /// Whether the target is a subscription's, which `check` has passed, and not an application's.
    pub is_checked: bool,
    /// The fence of this attempt's lease.
    pub lease_token: i64,
    /// If it is part of a flow's run.
    pub step: Option<Box<Step>>,
    mapped: Option<String>,
    report: OnceLock<Box<Report>>,
}

/// A dispatch's place in a run. What its handler returns as the result is the step's output.
#[derive(Clone)]
pub struct Step {
    /// `run_summary.run_id`.
    pub run_id: i64,
    /// The step, with the path to it.
    pub key: String,
    /// A JSON object of what its templates see beside the event.
    pub variables: Option<String>,
}

impl Dispatch {
    /// A dispatch whose data is its event's payload.
    pub fn new(id: i64, uid: Uuid, attempt: u32, target: String, event: Event) -> Self {
        Self {
            id,
            uid,
            attempt,
            target,
            event,
            traceparent: None,
            progress: None,
            is_checked: false,
            lease_token: 0,
            step: None,
            mapped: None,
            report: OnceLock::new(),
        }
    }

    /// Files this attempt's report. Only the first counts.
    pub fn report(&self, report: Report) {
        let _ = self.report.set(Box::new(report));
    }

    /// For the runtime, once the attempt has ended.
    pub fn take_report(&mut self) -> Option<Box<Report>> {
        self.report.take()
    }

    /// Replaces the data with the JSON text that a `map` produced.
    pub fn set_data(&mut self, json: String) {
        self.mapped = Some(json);
    }

    /// What to send, as JSON text: the payload, or the result of the subscription's `map`.
    pub fn data(&self) -> &str {
        self.mapped.as_deref().unwrap_or(&self.event.payload)
    }

    /// Makes text from elsewhere, such as an error response, fit for a verdict's reason: where it quotes a value of
    /// the payload or the data, `[payload]` stands instead. Only the first 2,000 characters are kept.
    pub fn conceal(&self, text: &str) -> String {
        let variables = self
            .step
            .as_ref()
            .and_then(|step| step.variables.as_deref());
        conceal::conceal(
            text,
            [
                Some(&*self.event.payload),
                self.mapped.as_deref(),
                variables,
            ]
            .into_iter()
            .flatten(),
        )
    }
}

/// An attempt in progress. The runtime drops it when the worker must exit.
pub type Attempt<'a> = Pin<Box<dyn Future<Output = Verdict> + Send + 'a>>;

/// Delivers to one destination. It is called for many dispatches at once.
pub trait Handler: Send + Sync + 'static {
    /// Makes one attempt. A panic counts as a failed attempt of this dispatch alone.
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a>;
}
