//! Logs, traces and metrics. The exporters belong to the process, not to a worker, and the standard
//! `OTEL_*` variables set them up.

pub(crate) mod attempt;
mod error;
pub(crate) mod gauges;
pub(crate) mod logs;
pub(crate) mod metrics;
#[cfg_attr(outboxd_quick, path = "without_otlp.rs")]
mod otlp;
mod resource;
mod traces;
pub(crate) mod variables;

use std::time::Duration;

pub(crate) use error::Error;
use tokio::sync::oneshot;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

/// Whether a command makes spans.
#[derive(Clone, Copy)]
pub(crate) enum Spans {
    /// It exports them, if the variables ask for that.
    Exported,
    Off,
}

/// Installs the binary's subscriber. Even if a variable is wrong, logging works afterwards, so that
/// the caller can log the error.
pub(crate) fn install(format: logs::Format, spans: Spans) -> Result<(), Error> {
    let mut layers = Vec::new();
    let mut span_error = None;
    if let Spans::Exported = spans {
        match traces::layer() {
            Ok(layer) => layers.extend(layer),
            Err(error) => span_error = Some(error),
        }
    }
    let has_spans = !layers.is_empty();
    let level = logs::level();
    layers.push(logs::layer(
        format,
        level.clone().unwrap_or(logs::DEFAULT_LEVEL),
    ));

    // Libraries log URLs and connection parameters, so only outboxd's own lines get through, at any
    // level. This filter must be the outermost. sqlx asks `enabled!` and then logs nothing, and a
    // per-layer filter would apply its refusal of that question to the next event instead.
    let only_our_own = filter_fn(move |metadata| {
        metadata.target().starts_with("outboxd") && (has_spans || metadata.is_event())
    });
    tracing_subscriber::registry()
        .with(layers)
        .with(only_our_own)
        .init();

    level?;
    span_error.map_or(Ok(()), Err)
}

/// Exports the spans and metrics that are waiting, unless the collector takes longer than `limit`.
pub(crate) async fn flush(limit: Duration) {
    let spans = run_on_detached_thread(traces::flush);
    let metrics = run_on_detached_thread(metrics::flush);
    let both = futures_util::future::join(spans, metrics);
    if tokio::time::timeout(limit, both).await.is_err() {
        tracing::warn!(
            "the telemetry collector did not answer in time; the last spans and metrics are dropped"
        );
    }
}

/// A flush blocks, and may never return. The runtime would wait for one of its own blocking threads
/// before the process could end, but nothing waits for this thread.
fn run_on_detached_thread(flush: fn()) -> oneshot::Receiver<()> {
    let (done, finished) = oneshot::channel();
    // If no thread can be started, `done` is dropped, and that also ends the wait.
    let _ = std::thread::Builder::new().spawn(move || {
        flush();
        let _ = done.send(());
    });
    finished
}
