//! Logs, on standard error, at the level of `OUTBOXD_LOG` (default `info`).

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::filter::{FilterExt, LevelFilter, filter_fn};
use tracing_subscriber::{Layer, Registry};

use super::{Error, variables};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

pub(super) fn level() -> Result<Level, Error> {
    let refusal = |_| Error("OUTBOXD_LOG: expected error, warn, info, debug or trace".to_owned());
    variables::raw("OUTBOXD_LOG").map_or(Ok(Level::INFO), |level| level.parse().map_err(refusal))
}

pub(super) fn layer(format: Format, level: Level) -> Box<dyn Layer<Registry> + Send + Sync> {
    // A line carries its own ids. Formatting every attempt's span, in case it logs, would cost more.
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
