//! Logs, on standard error, at the level of `OUTBOXD_LOG` (default `info`).

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::filter::{FilterExt, LevelFilter, filter_fn};
use tracing_subscriber::{Layer, Registry};

use super::error::Error;
use super::variables;

pub(super) const DEFAULT_LEVEL: Level = Level::INFO;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

pub(super) fn level() -> Result<Level, Error> {
    let Some(text) = variables::raw("OUTBOXD_LOG") else {
        return Ok(DEFAULT_LEVEL);
    };
    text.parse()
        .map_err(|_| Error("OUTBOXD_LOG: expected error, warn, info, debug or trace".to_owned()))
}

pub(super) fn layer(format: Format, level: Level) -> Box<dyn Layer<Registry> + Send + Sync> {
    // Spans are left out, and each line carries its own ids. Formatting the fields of every
    // attempt's span, in case the attempt logs something, would cost more.
    let filter = filter_fn(|metadata| metadata.is_event()).and(LevelFilter::from_level(level));
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false);
    match format {
        Format::Json => layer
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .with_filter(filter)
            .boxed(),
        Format::Text => {
            let is_coloured =
                std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            layer.with_ansi(is_coloured).with_filter(filter).boxed()
        }
    }
}
