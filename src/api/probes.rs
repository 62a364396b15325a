//! The routes for orchestrators and scrapers. They need no token.

use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::{Problem, Shared};

pub(super) async fn health(api: Shared) -> Result<&'static str, Problem> {
    api.vitals
        .health()
        .await
        .map_err(|cause| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unhealthy", cause))?;
    Ok("ok\n")
}

pub(super) async fn readiness(api: Shared) -> Result<&'static str, Problem> {
    api.vitals
        .readiness()
        .await
        .map_err(|cause| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", cause))?;
    Ok("ready\n")
}

pub(super) async fn metrics(api: Shared) -> impl IntoResponse {
    api.vitals.refresh_gauges().await;
    (
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        crate::telemetry::metrics::render(),
    )
}
