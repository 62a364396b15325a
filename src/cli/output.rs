//! Printing. Control characters in users' text are replaced, so that it cannot drive the terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use comfy_table::{CellAlignment, Table, presets};
use outboxd_contract::one_line;
use serde::Serialize;

const MAX_CELL_LENGTH: usize = 100;
const MAX_FIELD_LENGTH: usize = 1000;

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
        if self.json {
            write_line(&serde_json::to_string(data)?)
        } else {
            line(text(data))
        }
    }
}

/// The reader of standard output has closed it, as `head` does. The command then ends with success.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub(super) struct Closed;

/// Prints to standard output.
pub(super) fn line(text: impl Display) -> anyhow::Result<()> {
    write_line(&without_controls(text))
}

/// Prints to standard error.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", without_controls(text));
}

fn write_line(text: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => error.into(),
    })
}

fn without_controls(text: impl Display) -> String {
    text.to_string()
        .replace(|c: char| c.is_control() && c != '\n', " ")
}

/// Tells how to get the next page of a list: by adding `flag` with the last id of this page.
pub(super) fn note_next_page(flag: &str, last_id: impl Display) {
    note(format_args!("There are more: add {flag} {last_id}"));
}

/// Aligned columns. A heading that starts with `>` marks a column of numbers, aligned right.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.set_header(headings.map(|heading| heading.trim_start_matches('>')));
    for row in rows {
        table.add_row(row.map(|cell| one_line(&cell, MAX_CELL_LENGTH)));
    }
    for (column, heading) in table.column_iter_mut().zip(headings) {
        let alignment = if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        };
        column.set_cell_alignment(alignment);
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// A line for each field that has a value, with the values aligned.
pub(super) fn fields<const N: usize>(fields: [(&str, Option<String>); N]) -> String {
    let longest_name = fields.iter().map(|(name, _)| name.len()).max();
    let width = longest_name.unwrap_or(0) + 1;
    let mut lines = Vec::new();
    for (name, value) in fields {
        if let Some(value) = value {
            let value = one_line(&value, MAX_FIELD_LENGTH);
            lines.push(format!("{name:<width$} {value}"));
        }
    }
    lines.join("\n")
}

/// The value after `prefix`, or nothing at all if there is no value.
pub(super) fn prefixed(prefix: &str, value: Option<impl Display>) -> String {
    match value {
        Some(value) => format!("{prefix}{value}"),
        None => String::new(),
    }
}

/// The value, or the dash that stands in an empty cell of a table.
pub(super) fn or_dash(value: Option<impl Display>) -> String {
    match value {
        Some(value) => value.to_string(),
        None => "-".to_owned(),
    }
}

pub(super) fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// A duration in its two largest units: `2h 5m`.
pub(super) fn span(seconds: f64) -> String {
    let duration = Duration::from_secs(seconds.round() as u64);
    let text = humantime::format_duration(duration).to_string();
    let units: Vec<&str> = text.split(' ').take(2).collect();
    units.join(" ")
}

/// A number with its noun: `1 event`, `2 events`, `2 dispatches`.
pub(super) fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    if number == "1" {
        format!("1 {noun}")
    } else if noun.ends_with("ch") {
        format!("{number} {noun}es")
    } else {
        format!("{number} {noun}s")
    }
}
