//! Logs one line when a collector's outage starts, and one when it ends.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::{OTelSdkError, OTelSdkResult};
use opentelemetry_sdk::metrics::Temporality;
use opentelemetry_sdk::metrics::data::ResourceMetrics;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::trace::{SpanData, SpanExporter};

/// Wraps an exporter, and watches the outcome of each export.
#[derive(Debug)]
pub(super) struct OutageLogger<E> {
    exporter: E,
    /// `spans` or `metrics`.
    what: &'static str,
    address: String,
    is_failing: AtomicBool,
}

impl<E> OutageLogger<E> {
    pub(super) fn new(exporter: E, what: &'static str, address: String) -> Self {
        Self {
            exporter,
            what,
            address,
            is_failing: AtomicBool::new(false),
        }
    }

    fn log_change(&self, outcome: &OTelSdkResult) {
        let Self { what, address, .. } = self;
        let was_failing = self.is_failing.swap(outcome.is_err(), Ordering::Relaxed);
        match outcome {
            Ok(()) if was_failing => {
                tracing::info!("the collector at {address} takes {what} again");
            }
            Err(error) if !was_failing => {
                let cause = match error {
                    OTelSdkError::InternalFailure(cause) => cause.clone(),
                    other => other.to_string(),
                };
                tracing::warn!(
                    "{what} are dropped until the collector at {address} takes them: {cause}"
                );
            }
            _ => {}
        }
    }
}

impl<E: SpanExporter> SpanExporter for OutageLogger<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let outcome = self.exporter.export(batch).await;
        self.log_change(&outcome);
        outcome
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

impl<E: PushMetricExporter> PushMetricExporter for OutageLogger<E> {
    async fn export(&self, metrics: &ResourceMetrics) -> OTelSdkResult {
        let outcome = self.exporter.export(metrics).await;
        self.log_change(&outcome);
        outcome
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.exporter.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.exporter.shutdown_with_timeout(timeout)
    }

    fn temporality(&self) -> Temporality {
        self.exporter.temporality()
    }
}
