//! Splits a stream into events: JSON Lines, one object, or an array of them. It holds one at a time.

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

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(crate) struct BadLine {
    pub(crate) line: usize,
    pub(crate) cause: String,
}

pub(crate) struct Events<R> {
    input: Decoded<R>,
    line: usize,
    /// The line of the `[` that is open.
    array: Option<usize>,
}

impl<R: Read> Events<R> {
    pub(crate) fn new(input: R) -> Result<Self, BadLine> {
        let input = Decoded::new(input).map_err(|error| BadLine {
            line: 1,
            cause: error.to_string(),
        })?;
        Ok(Self {
            input,
            line: 1,
            array: None,
        })
    }

    fn read(&mut self) -> Result<Option<Item>, BadLine> {
        loop {
            let line = self.line;
            let bad = |cause: &str| BadLine {
                line,
                cause: cause.to_owned(),
            };
            let rest = self
                .input
                .fill_buf()
                .map_err(|error| bad(&error.to_string()))?;
            let mut width = 1;
            match (rest, self.array) {
                ([], None) => return Ok(None),
                ([], Some(opened)) => {
                    return Err(bad(&format!(
                        "the input ends inside the array of line {opened}"
                    )));
                }
                ([b'{', ..], _) => return self.object().map(Some),
                ([b'\n', ..], _) => self.line += 1,
                // A comma between events, the record separator of JSON text sequences, and the end mark of DOS.
                ([b' ' | b'\t' | b'\r' | b',' | 0x1e | 0x1a, ..], _) => {}
                // A byte-order mark, left in the middle by joining files.
                ([0xef, 0xbb, 0xbf, ..], _) => width = 3,
                ([b'[', ..], None) => self.array = Some(line),
                ([b']', ..], Some(_)) => self.array = None,
                _ => {
                    return Err(bad(
                        "expected an event, which is a JSON object that starts with {",
                    ));
                }
            }
            self.input.consume(width);
        }
    }

    fn object(&mut self) -> Result<Item, BadLine> {
        let line = self.line;
        let mut limited = (&mut self.input).take(MAX_EVENT_BYTES);
        // The parser reads byte by byte, and stops at the closing brace.
        let parsed =
            Box::<RawValue>::deserialize(&mut serde_json::Deserializer::from_reader(&mut limited));
        let json: Box<str> = parsed
            .map_err(|error| explain(error, line, limited.limit() == 0))?
            .into();
        self.line += json.matches('\n').count();
        Ok(Item {
            line,
            json: json.into(),
        })
    }
}

impl<R: Read> Iterator for Events<R> {
    type Item = Result<Item, BadLine>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

fn explain(error: serde_json::Error, line: usize, is_over_limit: bool) -> BadLine {
    // A line break that is itself the fault is counted as column 0 of the next line.
    let found_on = line
        + error
            .line()
            .saturating_sub(if error.column() == 0 { 2 } else { 1 });
    let cause = if is_over_limit {
        "this event is over 32 MiB; a payload is at most 4 MiB".to_owned()
    } else if error.is_io() {
        io::Error::from(error).to_string()
    } else if error.is_eof() {
        "the input ends before this event does".to_owned()
    } else {
        let text = error.to_string();
        let reason = text
            .rsplit_once(" at line ")
            .map_or(text.as_str(), |(reason, _)| reason);
        let reason = match reason {
            "key must be a string" => "expected a key in double quotes (a trailing comma?)",
            "expected value" => {
                "expected a value (a trailing comma, NaN, or text without double quotes?)"
            }
            other => other,
        };
        let place = if found_on > line {
            format!(", on line {found_on}")
        } else {
            String::new()
        };
        format!("the event that starts here is not valid JSON: {reason}{place}")
    };
    BadLine { line, cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8]) -> Result<Vec<usize>, String> {
        let items = Events::new(input)
            .unwrap()
            .map(|item| item.map(|item| item.line));
        items
            .collect::<Result<_, _>>()
            .map_err(|error| error.to_string())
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
                "line 2: the event that starts here is not valid JSON: expected `,` or `}`, on line 3",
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
            assert!(
                lines(input).unwrap_err().starts_with(expected),
                "{:?}",
                lines(input)
            );
        }
    }
}
