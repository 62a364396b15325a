//! The event whose handler is running, which is the cause of whatever that handler publishes.

use crate::arguments::Arguments;

tokio::task_local! {
    static CAUSE: Cause;
}

/// What an event inherits from the event whose handler publishes it.
pub struct Cause {
    /// Becomes the `causation_id`.
    pub event_id: i64,
    /// Is passed on as it is.
    pub correlation_id: Option<String>,
    /// The trace context of the handler's span.
    pub traceparent: Option<String>,
}

/// Runs a handler, so that the events which its future publishes inherit from `cause`.
pub fn with_cause<F: Future>(cause: Cause, handler: F) -> impl Future<Output = F::Output> {
    CAUSE.scope(cause, handler)
}

/// Fills in the arguments that the publisher left out. Outside a handler, this does nothing.
pub(crate) fn inherit(event: &mut Arguments) {
    let _ = CAUSE.try_with(|cause| {
        event.causation_id.get_or_insert(cause.event_id);
        if event.correlation_id.is_none() {
            event.correlation_id = cause.correlation_id.clone();
        }
        if event.traceparent.is_none() {
            event.traceparent = cause.traceparent.clone();
        }
    });
}
