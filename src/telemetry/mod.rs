//! Logs.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

/// Logs to standard error, at the level of `OUTBOXD_LOG` (default `info`).
pub(crate) fn init() {
    let level = EnvFilter::try_from_env("OUTBOXD_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    // Libraries log URLs and connection parameters, so no level lets theirs through. This filter must be the
    // outermost: sqlx asks `enabled!` without logging, which makes a per-layer filter drop the next event.
    let own = filter_fn(|metadata| metadata.target().starts_with("outboxd"));
    let is_coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(is_coloured).with_target(false);
    tracing_subscriber::registry().with(layer.with_filter(level)).with(own).init();
}
