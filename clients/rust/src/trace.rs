//! The trace context that an event carries.

use opentelemetry::Context;
use opentelemetry::trace::TraceContextExt;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The W3C trace context of the current `tracing` span, or else of OpenTelemetry's current context.
pub(crate) fn current_traceparent() -> Option<String> {
    traceparent(&Span::current().context()).or_else(|| traceparent(&Context::current()))
}

fn traceparent(context: &Context) -> Option<String> {
    let span = context.span();
    let ids = span.span_context();
    if !ids.is_valid() {
        return None;
    }
    Some(format!(
        "00-{}-{}-{:02x}",
        ids.trace_id(),
        ids.span_id(),
        ids.trace_flags()
    ))
}
