//! Printing. Users' text is made harmless to the terminal on the way out.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

#[derive(clap::Args, Clone, Copy, Default)]
pub(super) struct Format {
    /// Print JSON
    #[arg(long, display_order = 99)]
    pub(super) json: bool,
}

impl Format {
    /// Prints `data` as JSON, or what `text` makes of it.
    pub(super) fn print<T: Serialize>(
        self,
        data: &T,
        text: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        match self.json {
            true => write_line(&serde_json::to_string(data)?),
            false => line(text(data)),
        }
    }
}

/// Whoever read standard output has gone, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub(super) struct Closed;

/// Prints to standard output.
pub(super) fn line(text: impl Display) -> anyhow::Result<()> {
    write_line(&harmless(text))
}

/// Prints to standard error.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", harmless(text));
}

fn write_line(text: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => error.into(),
    })
}

fn harmless(text: impl Display) -> String {
    text.to_string()
        .replace(|c: char| c.is_control() && c != '\n', " ")
}

/// Aligned columns. A heading that starts with `>` marks a column of numbers.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(headings.map(|heading| heading.trim_start_matches('>')));
    table.add_rows(
        rows.into_iter()
            .map(|row| row.map(|cell| outboxd_contract::one_line(&cell, 100))),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

/// A line for each field that has a value.
pub(super) fn fields<const N: usize>(fields: [(&str, Option<String>); N]) -> String {
    let width = fields
        .iter()
        .map(|(name, _)| name.len() + 1)
        .max()
        .unwrap_or(0);
    let line = |(name, value): (&str, Option<String>)| {
        Some(format!(
            "{name:<width$} {}",
            outboxd_contract::one_line(&value?, 1000)
        ))
    };
    fields
        .into_iter()
        .filter_map(line)
        .collect::<Vec<_>>()
        .join("\n")
}

pub(super) fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// A span in its two largest units: `2h 5m`.
pub(super) fn span(seconds: f64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds.round() as u64)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// `1 event`, `2 events`.
pub(super) fn count(number: impl Display, one: &str) -> String {
    match (number.to_string(), one.ends_with("ch")) {
        (number, _) if number == "1" => format!("1 {one}"),
        (number, true) => format!("{number} {one}es"),
        (number, false) => format!("{number} {one}s"),
    }
}
