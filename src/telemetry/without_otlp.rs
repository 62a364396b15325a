//! Stands in for `otlp/` in the quick build.

use opentelemetry_sdk::metrics::MeterProviderBuilder;
use opentelemetry_sdk::trace::TracerProviderBuilder;

use super::error::Error;

pub(super) fn export_spans(_: TracerProviderBuilder) -> Result<TracerProviderBuilder, Error> {
    Err(cannot_export("traces"))
}

pub(super) fn export_metrics(_: MeterProviderBuilder) -> Result<MeterProviderBuilder, Error> {
    Err(cannot_export("metrics"))
}

fn cannot_export(signal: &str) -> Error {
    Error(format!(
        "the OTEL_* variables ask to export {signal}, but this outboxd is the quick build of \
         `cargo dev`, which has no OTLP; set OTEL_SDK_DISABLED=true, or make a complete build with \
         `cargo run -- COMMAND`"
    ))
}
