//! What a handler is given for one attempt.

use std::sync::OnceLock;

use outboxd_cpu::Owner;
use uuid::Uuid;

use crate::conceal::conceal;
use crate::event::Event;
use crate::report::Report;

/// One attempt's input.
#[derive(Clone)]
#[non_exhaustive]
pub struct Dispatch {
    /// `outbox_dispatches.id`.
    pub id: i64,
    /// Globally unique, and the same on every attempt. A receiver drops repeats by this key.
    pub uid: Uuid,
    /// Counts from 1.
    pub attempt: u32,
    /// The dispatch's `target`, as JSON text.
    pub target: String,
    /// The event to deliver.
    pub event: Event,
    /// The W3C trace context to pass on with the message. It is that of this attempt's span, or the
    /// publisher's if the attempt has no span.
    pub traceparent: Option<String>,
    /// The [`Report::progress`] of an earlier attempt.
    pub progress: Option<String>,
    /// Whether the target comes from a subscription, and so has been validated. Otherwise an
    /// application passed it to `publish`.
    pub is_checked: bool,
    /// The token of this attempt's lease. An outcome is written only while the row has this token.
    pub lease_token: i64,
    /// The step that the dispatch is for, if it is part of a flow's run.
    pub step: Option<Box<Step>>,
    /// In whose turn the attempt's heavy work is done. The runtime sets it.
    pub owner: Owner,
    /// What to send in place of the payload.
    mapped: Option<String>,
    report: OnceLock<Box<Report>>,
}

/// A dispatch's place in a run. The result that the handler returns is the step's output.
#[derive(Clone)]
pub struct Step {
    /// `run_summary.run_id`.
    pub run_id: i64,
    /// The step's id after the ids of the steps around it, such as `ship[3].label`.
    pub key: String,
    /// What the step's templates see beside the event, as a JSON object.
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
            owner: Owner::default(),
            mapped: None,
            report: OnceLock::new(),
        }
    }

    /// Sets this attempt's report. Only the first call counts.
    pub fn report(&self, report: Report) {
        let _ = self.report.set(Box::new(report));
    }

    /// Takes the report. The runtime calls this once the attempt has ended.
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

    /// Runs `work` on this dispatch without holding up the runtime, as [`outboxd_cpu::run`] does.
    /// Heavy work is given a copy of the dispatch.
    pub async fn compute<T: Send + 'static>(
        &self,
        cost: usize,
        work: impl Fn(&Self) -> T + Send + 'static,
    ) -> T {
        if let Ok(result) = outboxd_cpu::trial(cost, || work(self)) {
            return result;
        }
        let copy = Box::new(self.clone());
        // Boxed, so that the future of every attempt need not have room for this rare one.
        Box::pin(outboxd_cpu::run_heavy(self.owner, move || work(&copy))).await
    }

    /// [`Self::conceal`], without holding up the runtime.
    pub async fn concealed(&self, text: String) -> String {
        self.compute(0, move |dispatch| dispatch.conceal(&text))
            .await
    }

    /// Makes outside text, such as an error response, fit to be a verdict's reason. Wherever the
    /// text quotes a value of the payload, of the data or of a step's variables, `[payload]` stands
    /// instead. Only the first 2,000 characters are kept.
    ///
    /// It reads the whole payload, so call it inside [`Self::compute`].
    pub fn conceal(&self, text: &str) -> String {
        let documents = [
            Some(self.event.payload.as_str()),
            self.mapped.as_deref(),
            self.step_variables(),
        ];
        conceal(text, documents.into_iter().flatten())
    }

    /// The [`Step::variables`] of the dispatch's step, if it has any.
    pub fn step_variables(&self) -> Option<&str> {
        self.step.as_ref()?.variables.as_deref()
    }
}
