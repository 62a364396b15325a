//! The span of one attempt, following the semantic conventions for messaging.

use std::time::Duration;

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use outboxd_contract::{Dispatch, Verdict, one_line};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::traces::{self, Sampling};

/// How many characters of a failure's reason a span keeps.
const MAX_REASON: usize = 1000;

/// How an attempt's span is related to the publisher's span.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum SpanRelation {
    /// It is a child of the publisher's span, in the same trace.
    #[default]
    Child,
    /// It starts a trace of its own, with a link to the publisher's span.
    Link,
}

/// What the runtime knows of an attempt, beside its dispatch.
pub(crate) struct Circumstances<'a> {
    pub(crate) worker: &'a str,
    pub(crate) pool: &'a str,
    pub(crate) destination: &'a str,
    /// How long the dispatch had been due when the attempt started.
    pub(crate) queued: Duration,
    pub(crate) relation: SpanRelation,
}

/// The span of an attempt in flight. If it is dropped before [`AttemptSpan::end`], it records that
/// the worker abandoned the attempt.
pub(crate) struct AttemptSpan {
    pub(crate) span: Span,
    pub(crate) trace_id: Option<TraceId>,
    /// The value of the span's `outboxd.verdict`.
    verdict: &'static str,
}

impl AttemptSpan {
    /// Starts the span, and sets the dispatch's `traceparent` to it. If no span is made, the
    /// dispatch gets the publisher's `traceparent`, so that the receiver continues that trace.
    pub(crate) fn start(dispatch: &mut Dispatch, circumstances: &Circumstances<'_>) -> Self {
        let publisher = dispatch.event.traceparent.as_deref();
        let publisher = publisher.and_then(parse_traceparent);
        let span = start_span(dispatch, circumstances, publisher.as_ref());
        let context = context_of(&span).or(publisher);
        dispatch.traceparent = context.as_ref().map(format_traceparent);
        Self {
            span,
            trace_id: context.map(|context| context.trace_id()),
            verdict: "abandoned",
        }
    }

    pub(crate) fn end(mut self, verdict: &Verdict) {
        self.verdict = verdict_name(verdict);
        if !self.span.is_disabled()
            && let Some(reason) = failure_reason(verdict)
        {
            self.span.record("error.type", self.verdict);
            let status = Status::error(one_line(reason, MAX_REASON));
            self.span.set_status(status);
        }
    }
}

impl Drop for AttemptSpan {
    fn drop(&mut self) {
        self.span.record("outboxd.verdict", self.verdict);
    }
}

/// Returns a disabled span if the attempt is not to be traced.
fn start_span(
    dispatch: &Dispatch,
    circumstances: &Circumstances<'_>,
    publisher: Option<&SpanContext>,
) -> Span {
    // One trace covers a whole run. So a step's span is always a child of its run's span, and if
    // the run has no span, the step gets none.
    let relation = match (&dispatch.step, publisher) {
        (None, _) => circumstances.relation,
        (Some(_), Some(_)) => SpanRelation::Child,
        (Some(_), None) => return Span::none(),
    };
    let parent = publisher.map(|context| Context::new().with_remote_span_context(context.clone()));
    let is_wanted = match (traces::sample(parent.as_ref()), relation) {
        (Sampling::Sampled, _) => true,
        (Sampling::NotSampled, _) => false,
        // The sampler of an embedding program decides for a child. It would take a linked span for
        // a root and not see what the publisher decided, so that decision is followed here.
        (Sampling::NoTracer, SpanRelation::Child) => true,
        (Sampling::NoTracer, SpanRelation::Link) => publisher.is_none_or(SpanContext::is_sampled),
    };
    if !is_wanted {
        return Span::none();
    }

    let span = new_span(dispatch, circumstances);
    if span.is_disabled() {
        return span;
    }
    if let (SpanRelation::Link, Some(publisher)) = (relation, publisher) {
        span.add_link(publisher.clone());
    } else {
        // This fails if the subscriber has no OpenTelemetry layer, and then no parent is needed.
        let _ = span.set_parent(parent.unwrap_or_default());
    }
    span
}

/// The span's ids, if OpenTelemetry has given it any.
fn context_of(span: &Span) -> Option<SpanContext> {
    if span.is_disabled() {
        return None;
    }
    let context = span.context().span().span_context().clone();
    context.is_valid().then_some(context)
}

fn verdict_name(verdict: &Verdict) -> &'static str {
    match verdict {
        Verdict::Delivered { .. } => "delivered",
        Verdict::Retry { .. } => "retry",
        Verdict::Throttled { .. } => "throttled",
        Verdict::Unavailable { .. } => "unavailable",
        Verdict::Rejected { .. } => "rejected",
        Verdict::Gone { .. } => "gone",
        _ => "unknown",
    }
}

fn failure_reason(verdict: &Verdict) -> Option<&str> {
    match verdict {
        Verdict::Retry { reason, .. }
        | Verdict::Throttled { reason, .. }
        | Verdict::Unavailable { reason }
        | Verdict::Rejected { reason }
        | Verdict::Gone { reason } => Some(reason),
        _ => None,
    }
}

fn new_span(dispatch: &Dispatch, circumstances: &Circumstances<'_>) -> Span {
    let event = &dispatch.event;
    let Circumstances {
        worker,
        pool,
        destination,
        queued,
        ..
    } = circumstances;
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

/// `publish` has checked the form, but version `ff` and ids of all zeros pass that check and are
/// invalid all the same.
fn parse_traceparent(traceparent: &str) -> Option<SpanContext> {
    let mut fields = traceparent.split('-');
    let version = fields.next()?;
    if version == "ff" {
        return None;
    }
    let trace_id = TraceId::from_hex(fields.next()?).ok()?;
    let span_id = SpanId::from_hex(fields.next()?).ok()?;
    let flags = TraceFlags::new(u8::from_str_radix(fields.next()?, 16).ok()?);
    let is_remote = true;
    let context = SpanContext::new(trace_id, span_id, flags, is_remote, TraceState::NONE);
    context.is_valid().then_some(context)
}

fn format_traceparent(context: &SpanContext) -> String {
    format!(
        "00-{}-{}-{:02x}",
        context.trace_id(),
        context.span_id(),
        context.trace_flags()
    )
}
