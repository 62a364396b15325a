//! The routes for orchestrators and scrapers. They need no token.

use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::{Problem, Shared};
use crate::telemetry::metrics;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) async fn health(api: Shared) -> Result<&'static str, Problem> {
    match api.vitals.health().await {
        Ok(()) => Ok("ok\n"),
        Err(cause) => Err(failed("unhealthy", cause)),
    }
}

pub(super) async fn readiness(api: Shared) -> Result<&'static str, Problem> {
    match api.vitals.readiness().await {
        Ok(()) => Ok("ready\n"),
        Err(cause) => Err(failed("not_ready", cause)),
    }
}

fn failed(code: &str, cause: impl AsRef<str>) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, code, cause)
}

pub(super) async fn metrics(api: Shared) -> impl IntoResponse {
    api.vitals.refresh_gauges().await;
    ([(header::CONTENT_TYPE, PROMETHEUS_TEXT)], metrics::render())
}
