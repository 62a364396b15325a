//! The binary's tracer. A program that embeds a worker brings its own, as a layer of its
//! subscriber.

use std::sync::OnceLock;

use opentelemetry::Context;
use opentelemetry::trace::{SpanKind, TraceContextExt, TracerProvider};
use opentelemetry_sdk::trace::{
    IdGenerator, RandomIdGenerator, Sampler, SamplingDecision, SdkTracerProvider, ShouldSample,
};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

use super::error::Error;
use super::variables::{self, Signal, understood};
use super::{otlp, resource};

static INSTALLED: OnceLock<Installed> = OnceLock::new();

struct Installed {
    provider: SdkTracerProvider,
    sampler: Sampler,
}

/// What the binary's tracer says of a span that is yet to be made.
#[derive(Clone, Copy)]
pub(super) enum Sampling {
    Sampled,
    NotSampled,
    /// The binary's tracer is not installed. An embedding program may have installed its own.
    NoTracer,
}

/// The layer that exports spans, or `None` if the variables do not ask for that.
pub(super) fn layer() -> Result<Option<Box<dyn Layer<Registry> + Send + Sync>>, Error> {
    if !variables::is_exported(Signal::Traces) {
        return Ok(None);
    }
    // The provider samples everything, because `sample` is asked before a span is made. That way a
    // span that is not sampled costs next to nothing.
    let builder = SdkTracerProvider::builder()
        .with_resource(resource::describe_process())
        .with_sampler(Sampler::AlwaysOn);
    let provider = otlp::export_spans(builder)?.build();
    let layer = tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("outboxd"))
        .with_location(false)
        .with_threads(false)
        .with_target(false)
        .with_tracked_inactivity(false)
        .with_context_activation(false)
        .with_filter(filter_fn(|metadata| metadata.is_span()));
    let sampler = sampler_from_variables();
    let _ = INSTALLED.set(Installed { provider, sampler });
    Ok(Some(layer.boxed()))
}

/// Decides whether to make a span for work that `parent` caused.
pub(super) fn sample(parent: Option<&Context>) -> Sampling {
    let Some(Installed { sampler, .. }) = INSTALLED.get() else {
        return Sampling::NoTracer;
    };
    let trace_id = match parent {
        Some(parent) => parent.span().span_context().trace_id(),
        None => RandomIdGenerator::default().new_trace_id(),
    };
    let answer = sampler.should_sample(parent, trace_id, "", &SpanKind::Consumer, &[], &[]);
    if answer.decision == SamplingDecision::RecordAndSample {
        Sampling::Sampled
    } else {
        Sampling::NotSampled
    }
}

pub(super) fn flush() {
    if let Some(Installed { provider, .. }) = INSTALLED.get() {
        // The exporter has logged any failure.
        let _ = provider.force_flush();
    }
}

fn sampler_from_variables() -> Sampler {
    let name = understood("OTEL_TRACES_SAMPLER");
    let name = name.as_deref().unwrap_or("parentbased_always_on");
    let name = name.to_lowercase();
    match name.strip_prefix("parentbased_") {
        Some(root) => Sampler::ParentBased(Box::new(root_sampler(root))),
        None => root_sampler(&name),
    }
}

fn root_sampler(name: &str) -> Sampler {
    match name {
        "always_off" => Sampler::AlwaysOff,
        "traceidratio" => {
            let ratio = understood("OTEL_TRACES_SAMPLER_ARG").and_then(|text| text.parse().ok());
            Sampler::TraceIdRatioBased(ratio.unwrap_or(1.0))
        }
        _ => Sampler::AlwaysOn,
    }
}
