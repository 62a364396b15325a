//! The console's page and assets. They are compiled in, need no token, and load nothing from elsewhere.

use axum::http::header;
use axum::response::IntoResponse;

use super::Problem;
use super::input::Segment;

/// With trusted types required and none allowed, no text can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($file:literal)*) => { &[$(($file, include_str!(concat!("console/", $file)))),*] };
}

const ASSETS: &[(&str, &str)] = assets! {
    "style.css" "icon.svg" "main.js" "api.js" "dom.js" "format.js" "parts.js" "chart.js" "overview.js" "destinations.js"
    "dispatches.js" "events.js" "runs.js" "graph.js" "consumers.js"
};

pub(super) async fn page() -> impl IntoResponse {
    serve(
        "text/html; charset=utf-8",
        include_str!("console/index.html"),
    )
}

pub(super) async fn asset(Segment(file): Segment<String>) -> Result<impl IntoResponse, Problem> {
    let (_, text) = ASSETS
        .iter()
        .find(|(name, _)| *name == file)
        .ok_or_else(|| Problem::not_found("such file"))?;
    let kind = match file.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(serve(kind, text))
}

fn serve(kind: &'static str, text: &'static str) -> impl IntoResponse {
    (
        [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
        ],
        text,
    )
}
