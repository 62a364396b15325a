//! The OTLP exporters. They run on threads of their own, behind bounded queues, so a collector that
//! is slow or down holds up no delivery.

mod collector;
mod outage;

use collector::Collector;
use opentelemetry_otlp::{
    MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::metrics::MeterProviderBuilder;
use opentelemetry_sdk::trace::TracerProviderBuilder;
use outage::OutageLogger;

use super::error::Error;
use super::variables::Signal;

/// Builds an exporter that sends to a collector. This is a macro because the builders for spans and
/// for metrics have the same methods, but no trait in common.
macro_rules! build_exporter {
    ($builder:expr, $collector:expr) => {{
        let built = if $collector.protocol == Protocol::Grpc {
            let mut builder = $builder.with_tonic().with_protocol(Protocol::Grpc);
            if let Some(tls) = $collector.grpc_tls()? {
                builder = builder.with_tls_config(tls);
            }
            builder.build()
        } else {
            $builder
                .with_http()
                .with_protocol($collector.protocol)
                .with_http_client($collector.http_client()?)
                .build()
        };
        built.map_err(|_| $collector.unusable())
    }};
}

/// Makes the provider export its spans to the collector that the variables name.
pub(super) fn export_spans(
    provider: TracerProviderBuilder,
) -> Result<TracerProviderBuilder, Error> {
    let collector = Collector::from_variables(Signal::Traces)?;
    let exporter = build_exporter!(SpanExporter::builder(), collector)?;
    let exporter = OutageLogger::new(exporter, "spans", collector.address());
    Ok(provider.with_batch_exporter(exporter))
}

/// Makes the provider push its metrics to the collector that the variables name.
pub(super) fn export_metrics(
    provider: MeterProviderBuilder,
) -> Result<MeterProviderBuilder, Error> {
    let collector = Collector::from_variables(Signal::Metrics)?;
    let exporter = build_exporter!(MetricExporter::builder(), collector)?;
    let exporter = OutageLogger::new(exporter, "metrics", collector.address());
    Ok(provider.with_periodic_exporter(exporter))
}
