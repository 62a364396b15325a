//! The console's page and assets. They are compiled in, need no token, and load nothing from
//! elsewhere.

use axum::http::header;
use axum::response::IntoResponse;

use super::Problem;
use super::input::Segment;

/// The page requires trusted types and allows no policy that could make one, so no text can become
/// markup.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const PAGE: &str = include_str!("console/index.html");

/// Pairs the name of each file in `console/` with its text.
macro_rules! assets {
    ($($file:literal),* $(,)?) => {
        &[$(($file, include_str!(concat!("console/", $file)))),*]
    };
}

const ASSETS: &[(&str, &str)] = assets![
    "icon.svg",
    "style.css",
    "parts.css",
    "views.css",
    "narrow.css",
    // The application.
    "main.js",
    "views.js",
    "frame.js",
    "content.js",
    "api.js",
    // The pieces that views are made of.
    "dom.js",
    "format.js",
    "parts.js",
    "table.js",
    "search.js",
    "action.js",
    "chart.js",
    "graph.js",
    // The views.
    "overview.js",
    "attention.js",
    "destinations.js",
    "dead-letters.js",
    "dispatches.js",
    "dispatch.js",
    "events.js",
    "event.js",
    "runs.js",
    "run.js",
    "approvals.js",
    "consumers.js",
];

pub(super) async fn page() -> impl IntoResponse {
    respond("text/html; charset=utf-8", PAGE)
}

pub(super) async fn asset(Segment(file): Segment<String>) -> Result<impl IntoResponse, Problem> {
    let Some((_, text)) = ASSETS.iter().find(|(name, _)| *name == file) else {
        return Err(Problem::not_found("such file"));
    };
    let content_type = match file.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(respond(content_type, text))
}

fn respond(content_type: &'static str, text: &'static str) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, text)
}
