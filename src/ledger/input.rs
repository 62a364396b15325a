//! Splits a stream into events. The stream is JSON Lines, one object, or an array of objects. Only
//! one event is in memory at a time.

use std::io::{self, BufRead, Read};

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::config::encoding::Decoded;

/// Room for the largest payload and metadata, escaped and indented.
const MAX_EVENT_BYTES: u64 = 32 << 20;

/// One event as JSON text, with the line that it starts on.
pub(crate) struct Item {
    pub(crate) line: usize,
    pub(crate) json: String,
}

/// What is wrong with the input, and on which line.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(crate) struct BadLine {
    pub(crate) line: usize,
    pub(crate) cause: String,
}

impl BadLine {
    fn new(line: usize, cause: impl ToString) -> Self {
        Self {
            line,
            cause: cause.to_string(),
        }
    }
}

/// An iterator over the events of a stream.
pub(crate) struct Events<R> {
    input: Decoded<R>,
    line: usize,
    /// The line of the `[` that is open.
    open_array: Option<usize>,
}

impl<R: Read> Events<R> {
    pub(crate) fn new(input: R) -> Result<Self, BadLine> {
        let input = Decoded::new(input).map_err(|error| BadLine::new(1, error))?;
        Ok(Self {
            input,
            line: 1,
            open_array: None,
        })
    }

    /// Skips whatever may stand between events, and reads the next one.
    fn read(&mut self) -> Result<Option<Item>, BadLine> {
        loop {
            let line = self.line;
            let rest = self
                .input
                .fill_buf()
                .map_err(|error| BadLine::new(line, error))?;
            let mut skipped_bytes = 1;
            match rest {
                [] => return self.check_end().map(|()| None),
                [b'{', ..] => return self.read_object().map(Some),
                [b'\n', ..] => self.line += 1,
                // 0x1e separates the records of a JSON text sequence, and 0x1a ends a DOS file.
                [b' ' | b'\t' | b'\r' | b',' | 0x1e | 0x1a, ..] => {}
                // A byte-order mark, left in the middle by joining files.
                [0xef, 0xbb, 0xbf, ..] => skipped_bytes = 3,
                [b'[', ..] if self.open_array.is_none() => self.open_array = Some(line),
                [b']', ..] if self.open_array.is_some() => self.open_array = None,
                _ => {
                    let cause = "expected an event, which is a JSON object that starts with {";
                    return Err(BadLine::new(line, cause));
                }
            }
            self.input.consume(skipped_bytes);
        }
    }

    fn check_end(&self) -> Result<(), BadLine> {
        let Some(opened) = self.open_array else {
            return Ok(());
        };
        let cause = format!("the input ends inside the array of line {opened}");
        Err(BadLine::new(self.line, cause))
    }

    fn read_object(&mut self) -> Result<Item, BadLine> {
        let line = self.line;
        let mut limited = (&mut self.input).take(MAX_EVENT_BYTES);
        // The parser reads byte by byte, and stops at the closing brace.
        let mut parser = serde_json::Deserializer::from_reader(&mut limited);
        let json = match Box::<RawValue>::deserialize(&mut parser) {
            Ok(json) => Box::<str>::from(json).into_string(),
            Err(_) if limited.limit() == 0 => {
                let cause = "this event is over 32 MiB; a payload is at most 4 MiB";
                return Err(BadLine::new(line, cause));
            }
            Err(error) => return Err(BadLine::new(line, explain(error, line))),
        };
        self.line += json.matches('\n').count();
        Ok(Item { line, json })
    }
}

impl<R: Read> Iterator for Events<R> {
    type Item = Result<Item, BadLine>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

/// Says why the event that starts on `line` could not be parsed.
fn explain(error: serde_json::Error, line: usize) -> String {
    if error.is_io() {
        return io::Error::from(error).to_string();
    }
    if error.is_eof() {
        return "the input ends before this event does".to_owned();
    }
    let message = error.to_string();
    let reason = match message.rsplit_once(" at line ") {
        Some((reason, _position)) => reason,
        None => &message,
    };
    let reason = match reason {
        "key must be a string" => "expected a key in double quotes (a trailing comma?)",
        "expected value" => {
            "expected a value (a trailing comma, NaN, or text without double quotes?)"
        }
        other => other,
    };
    let mut cause = format!("the event that starts here is not valid JSON: {reason}");

    // The parser counts lines from 1, at the start of the event. If a line break is itself the
    // fault, the parser reports column 0 of the line after it.
    let mut lines_into_event = error.line().saturating_sub(1);
    if error.column() == 0 {
        lines_into_event = lines_into_event.saturating_sub(1);
    }
    if lines_into_event > 0 {
        cause += &format!(", on line {}", line + lines_into_event);
    }
    cause
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The line that each event starts on, or the first error.
    fn lines(input: &[u8]) -> Result<Vec<usize>, String> {
        let mut lines = Vec::new();
        for item in Events::new(input).unwrap() {
            let item = item.map_err(|error| error.to_string())?;
            lines.push(item.line);
        }
        Ok(lines)
    }

    #[test]
    fn each_layout_gives_its_events_with_their_lines() {
        assert_eq!(
            lines(b"{}\r\n\r\n{\"a\": \"}\"}\n\xef\xbb\xbf{}"),
            Ok(vec![1, 3, 4])
        );
        assert_eq!(lines(b"[\n {\n \"a\": [1]\n },\n {}\n]\n"), Ok(vec![2, 5]));
        assert_eq!(lines(b""), Ok(vec![]));
    }

    #[test]
    fn a_bad_event_is_named_by_the_line_that_it_starts_on() {
        let cases: [(&[u8], &str); 5] = [
            (
                b"{}\n{\"a\": 1\n{}\n",
                "line 2: the event that starts here is not valid JSON: \
                 expected `,` or `}`, on line 3",
            ),
            (b"{}\n{\"a\": ", "line 2: the input ends before"),
            (
                b"[{},\n{}",
                "line 2: the input ends inside the array of line 1",
            ),
            (b"{}\n\n42\n", "line 3: expected an event"),
            (b"{}\n{\"a\": \"caf\xe9\"}", "line 2: this is not UTF-8"),
        ];
        for (input, expected) in cases {
            let error = lines(input).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
