//! Logs, traces and metrics. Exporters belong to the process, and the standard `OTEL_*` variables set them up.

pub(crate) mod attempt;
mod exporters;
pub(crate) mod gauges;
pub(crate) mod logs;
pub(crate) mod metrics;
mod otlp;
mod traces;
pub(crate) mod variables;

use std::time::Duration;

use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

/// A variable is wrong.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

/// Installs the binary's subscriber: logs and, if `is_traced`, the exporter of spans. It logs even if that fails.
pub(crate) fn init(format: logs::Format, is_traced: bool) -> Result<(), Error> {
    let (spans, outcome) = match is_traced.then(traces::layer).transpose() {
        Ok(layer) => (layer.flatten(), Ok(())),
        Err(error) => (None, Err(error)),
    };
    // Libraries log URLs and connection parameters, so no level lets theirs through. This filter must be the
    // outermost: sqlx asks `enabled!` without logging, which makes a per-layer filter drop the next event.
    let has_spans = spans.is_some();
    let own = filter_fn(move |metadata| {
        metadata.target().starts_with("outboxd") && (has_spans || metadata.is_event())
    });
    let level = logs::level();
    let logs = logs::layer(format, level.clone().unwrap_or(tracing::Level::INFO));
    let layers: Vec<_> = spans.into_iter().chain([logs]).collect();
    tracing_subscriber::registry().with(layers).with(own).init();
    level.and(outcome)
}

/// Exports what is waiting, unless the collector takes longer than `limit`.
pub(crate) async fn flush(limit: Duration) {
    // Both block, and may never return, so each gets a thread that nobody joins.
    let flushes = [traces::flush, metrics::flush].map(|flush| {
        let (done, wait) = tokio::sync::oneshot::channel();
        let _ = std::thread::Builder::new().spawn(move || {
            flush();
            done.send(())
        });
        wait
    });
    if tokio::time::timeout(limit, futures_util::future::join_all(flushes))
        .await
        .is_err()
    {
        tracing::warn!(
            "the telemetry collector did not answer in time; the last spans and metrics are dropped"
        );
    }
}
