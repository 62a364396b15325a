//! The binary's tracer. A program that embeds a worker brings its own, as a layer of its subscriber.

use std::sync::OnceLock;

use opentelemetry::Context;
use opentelemetry::trace::{SpanKind, TraceContextExt, TracerProvider};
use opentelemetry_sdk::trace::{
    IdGenerator, RandomIdGenerator, Sampler, SamplingDecision, SdkTracerProvider, ShouldSample,
};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

use super::otlp::{self, Collector};
use super::{Error, exporters};

static TRACING: OnceLock<(SdkTracerProvider, Sampler)> = OnceLock::new();

pub(super) fn layer() -> Result<Option<Box<dyn Layer<Registry> + Send + Sync>>, Error> {
    let Some(collector) = Collector::from_environment("TRACES")? else {
        return Ok(None);
    };
    let sampler = otlp::sampler();
    let provider = SdkTracerProvider::builder()
        .with_resource(otlp::resource())
        // `is_sampled` is asked before a span is made, so that the others cost next to nothing.
        .with_sampler(Sampler::AlwaysOn)
        .with_batch_exporter(exporters::spans(collector)?)
        .build();
    let layer = tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("outboxd"))
        .with_location(false)
        .with_threads(false)
        .with_target(false)
        .with_tracked_inactivity(false)
        .with_context_activation(false);
    let _ = TRACING.set((provider, sampler));
    Ok(Some(
        layer
            .with_filter(filter_fn(|metadata| metadata.is_span()))
            .boxed(),
    ))
}

/// Whether to make a span for work that `parent` caused. `None` if the binary's tracer is not installed.
pub(super) fn is_sampled(parent: Option<&Context>) -> Option<bool> {
    let (_, sampler) = TRACING.get()?;
    let trace_id = parent.map_or_else(
        || RandomIdGenerator::default().new_trace_id(),
        |parent| parent.span().span_context().trace_id(),
    );
    let answer = sampler.should_sample(parent, trace_id, "", &SpanKind::Consumer, &[], &[]);
    Some(answer.decision == SamplingDecision::RecordAndSample)
}

pub(super) fn flush() {
    if let Some((provider, _)) = TRACING.get() {
        // The exporter has logged any failure.
        let _ = provider.force_flush();
    }
}
