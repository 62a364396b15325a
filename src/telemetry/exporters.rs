//! The OTLP exporters. They run on threads of their own, behind bounded queues, and say when they fail.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use opentelemetry_otlp::{
    MetricExporter, Protocol, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::{OTelSdkError, OTelSdkResult};
use opentelemetry_sdk::metrics::Temporality;
use opentelemetry_sdk::metrics::data::ResourceMetrics;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::trace::{SpanData, SpanExporter};

use super::Error;
use super::otlp::Collector;

/// The two builders have the same methods, and no trait in common.
macro_rules! build {
    ($builder:expr, $collector:expr) => {
        match $collector.protocol {
            Protocol::Grpc => {
                let builder = $builder.with_tonic().with_protocol(Protocol::Grpc);
                $collector
                    .grpc_tls()?
                    .into_iter()
                    .fold(builder, WithTonicConfig::with_tls_config)
                    .build()
            }
            protocol => $builder
                .with_http()
                .with_protocol(protocol)
                .with_http_client($collector.http_client()?)
                .build(),
        }
        .map_err(|_| $collector.unusable())?
    };
}

pub(super) fn spans(collector: Collector) -> Result<impl SpanExporter, Error> {
    Ok(Watched::new(
        build!(opentelemetry_otlp::SpanExporter::builder(), collector),
        "spans",
        collector,
    ))
}

pub(super) fn metrics(collector: Collector) -> Result<impl PushMetricExporter, Error> {
    Ok(Watched::new(
        build!(MetricExporter::builder(), collector),
        "metrics",
        collector,
    ))
}

/// Logs a line when an outage starts, and one when it ends.
#[derive(Debug)]
struct Watched<E> {
    exporter: E,
    what: &'static str,
    address: String,
    is_failing: AtomicBool,
}

impl<E> Watched<E> {
    fn new(exporter: E, what: &'static str, collector: Collector) -> Self {
        Self {
            exporter,
            what,
            address: collector.address,
            is_failing: AtomicBool::new(false),
        }
    }

    fn note(&self, outcome: OTelSdkResult) -> OTelSdkResult {
        let Self { what, address, .. } = self;
        match (
            &outcome,
            self.is_failing.swap(outcome.is_err(), Ordering::Relaxed),
        ) {
            (Ok(()), true) => tracing::info!("the collector at {address} takes {what} again"),
            (Err(error), false) => {
                let cause = if let OTelSdkError::InternalFailure(cause) = error {
                    cause
                } else {
                    &error.to_string()
                };
                tracing::warn!(
                    "{what} are dropped until the collector at {address} takes them: {cause}"
                );
            }
            _ => {}
        }
        outcome
    }
}

impl<E: SpanExporter> SpanExporter for Watched<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.note(self.exporter.export(batch).await)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

impl<E: PushMetricExporter> PushMetricExporter for Watched<E> {
    async fn export(&self, metrics: &ResourceMetrics) -> OTelSdkResult {
        self.note(self.exporter.export(metrics).await)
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
