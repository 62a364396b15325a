//! The span of one attempt, after the semantic conventions for messaging.

use std::time::Duration;

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use outboxd_contract::{Dispatch, Verdict, one_line};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::traces;

/// How an attempt's span is related to the publisher's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Kinship {
    #[default]
    Child,
    Link,
}

/// What the runtime knows of an attempt, beside its dispatch.
pub(crate) struct Circumstances<'a> {
    pub(crate) worker: &'a str,
    pub(crate) pool: &'a str,
    pub(crate) destination: &'a str,
    pub(crate) queued: Duration,
    pub(crate) kinship: Kinship,
}

/// If it is dropped before it has a verdict, the worker gave the attempt up.
pub(crate) struct AttemptSpan {
    pub(crate) span: Span,
    pub(crate) trace_id: Option<TraceId>,
    verdict: &'static str,
}

impl AttemptSpan {
    /// Also sets the dispatch's `traceparent`. Without a span, that is the publisher's, so its trace goes on.
    pub(crate) fn start(dispatch: &mut Dispatch, circumstances: &Circumstances<'_>) -> Self {
        let publisher = dispatch.event.traceparent.as_deref().and_then(parse);
        // One trace covers a run, so a step is the child of its run's span, and has none if that has none.
        let kinship = if dispatch.step.is_some() {
            Kinship::Child
        } else {
            circumstances.kinship
        };
        let is_orphan = dispatch.step.is_some() && publisher.is_none();
        let parent = publisher
            .clone()
            .map(|publisher| Context::new().with_remote_span_context(publisher));
        // Someone else's sampler would take a linked span for a root, and not know of the publisher's decision.
        let is_sampled = traces::is_sampled(parent.as_ref()).unwrap_or_else(|| {
            kinship == Kinship::Child || publisher.as_ref().is_none_or(SpanContext::is_sampled)
        });
        let span = if is_sampled && !is_orphan {
            span(dispatch, circumstances)
        } else {
            Span::none()
        };
        let mut context = publisher;
        if !span.is_disabled() {
            match (kinship, &context) {
                (Kinship::Link, Some(publisher)) => span.add_link(publisher.clone()),
                _ => _ = span.set_parent(parent.unwrap_or_default()),
            }
            context = Some(span.context().span().span_context().clone())
                .filter(SpanContext::is_valid)
                .or(context);
        }
        dispatch.traceparent = context.as_ref().map(traceparent);
        Self {
            span,
            trace_id: context.map(|context| context.trace_id()),
            verdict: "abandoned",
        }
    }

    pub(crate) fn end(mut self, verdict: &Verdict) {
        let (name, reason) = match verdict {
            Verdict::Delivered { .. } => ("delivered", None),
            Verdict::Retry { reason, .. } => ("retry", Some(reason)),
            Verdict::Throttled { reason, .. } => ("throttled", Some(reason)),
            Verdict::Unavailable { reason } => ("unavailable", Some(reason)),
            Verdict::Rejected { reason } => ("rejected", Some(reason)),
            Verdict::Gone { reason } => ("gone", Some(reason)),
            _ => ("unknown", None),
        };
        self.verdict = name;
        if let Some(reason) = reason.filter(|_| !self.span.is_disabled()) {
            self.span
                .record("error.type", name)
                .set_status(Status::error(one_line(reason, 1000)));
        }
    }
}

impl Drop for AttemptSpan {
    fn drop(&mut self) {
        self.span.record("outboxd.verdict", self.verdict);
    }
}

fn span(dispatch: &Dispatch, circumstances: &Circumstances<'_>) -> Span {
    let (
        event,
        Circumstances {
            worker,
            pool,
            destination,
            queued,
            ..
        },
    ) = (&dispatch.event, circumstances);
    tracing::info_span!(
        parent: None,
        "attempt",
        otel.name = format_args!("process {destination}"),
        otel.kind = "consumer",
        messaging.system = "outboxd",
        messaging.operation.name = "process",
        "messaging.operation.type" = "process",
        messaging.destination.name = destination,
        messaging.consumer.group.name = pool,
        messaging.client.id = worker,
        messaging.message.id = %event.uid,
        messaging.message.conversation_id = event.correlation_id.as_deref(),
        outboxd.pool = pool,
        outboxd.destination = destination,
        outboxd.attempt = i64::from(dispatch.attempt),
        outboxd.queued_seconds = queued.as_secs_f64(),
        outboxd.dispatch_id = dispatch.id,
        outboxd.event_id = event.event_id,
        outboxd.event_type = event.event_type,
        outboxd.tenant_id = event.tenant_id.as_deref(),
        outboxd.run_id = dispatch.step.as_ref().map(|step| step.run_id),
        outboxd.step = dispatch.step.as_ref().map(|step| step.key.as_str()),
        outboxd.verdict = tracing::field::Empty,
        "error.type" = tracing::field::Empty,
    )
}

/// `publish` has checked the form. Version `ff` and ids of all zeros are invalid all the same.
fn parse(traceparent: &str) -> Option<SpanContext> {
    let mut fields = traceparent.split('-');
    fields.next().filter(|version| *version != "ff")?;
    let (trace, span) = (
        TraceId::from_hex(fields.next()?).ok()?,
        SpanId::from_hex(fields.next()?).ok()?,
    );
    let flags = TraceFlags::new(u8::from_str_radix(fields.next()?, 16).ok()?);
    Some(SpanContext::new(trace, span, flags, true, TraceState::NONE)).filter(SpanContext::is_valid)
}

fn traceparent(context: &SpanContext) -> String {
    format!(
        "00-{}-{}-{:02x}",
        context.trace_id(),
        context.span_id(),
        context.trace_flags()
    )
}

/// That of the current `tracing` span, or else of OpenTelemetry's own current context.
pub(crate) fn current_traceparent() -> Option<String> {
    let contexts = [Span::current().context(), Context::current()];
    contexts
        .iter()
        .map(|context| context.span().span_context().clone())
        .find(SpanContext::is_valid)
        .as_ref()
        .map(traceparent)
}
