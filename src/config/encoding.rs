//! Reads users' files as UTF-8, whether they were saved so, with a byte-order mark, or as UTF-16.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::problem::{Place, Position, Problem};

/// Yields valid UTF-8, and fails with `InvalidData` exactly where the input stops being text.
pub(crate) struct Decoded<R> {
    input: BufReader<io::Chain<Cursor<Vec<u8>>, R>>,
    decoder: Decoder,
    output: Cursor<Vec<u8>>,
    state: State,
}

enum State {
    Open,
    Ended,
    Malformed,
}

impl<R: Read> Decoded<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        let encoding: &'static Encoding = match start.as_slice() {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [0, 0, 0, _] | [_, 0, 0, 0] => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "it is UTF-32; save it as UTF-8",
                ));
            }
            // With no mark, the zero half of a first ASCII character gives UTF-16 away.
            [_, 0, ..] => UTF_16LE,
            [0, _, ..] => UTF_16BE,
            _ => UTF_8,
        };
        let input = BufReader::with_capacity(64 << 10, Cursor::new(start).chain(input));
        // This decoder obeys a byte-order mark, and drops it.
        Ok(Self {
            input,
            decoder: encoding.new_decoder(),
            output: Cursor::default(),
            state: State::Open,
        })
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let bytes = self.input.fill_buf()?;
        let is_last = bytes.is_empty();
        let mut text = vec![0; 3 * bytes.len() + 16];
        let (result, read, written) = self
            .decoder
            .decode_to_utf8_without_replacement(bytes, &mut text, is_last);
        self.input.consume(read);
        text.truncate(written);
        self.output = Cursor::new(text);
        self.state = match result {
            DecoderResult::Malformed(..) => State::Malformed,
            _ if is_last => State::Ended,
            _ => State::Open,
        };
        Ok(())
    }
}

impl<R: Read> BufRead for Decoded<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.output.fill_buf()?.is_empty() {
            match self.state {
                State::Open => self.decode_more()?,
                State::Ended => break,
                State::Malformed => {
                    let name = self.decoder.encoding().name();
                    let message = format!(
                        "this is not {name} text (a legacy code page?); save the file as UTF-8"
                    );
                    return Err(io::Error::new(io::ErrorKind::InvalidData, message));
                }
            }
        }
        self.output.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.output.consume(amount);
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// A whole file, with its line ends as `\n`.
pub(super) fn read_to_string(file: &Path, max_bytes: u64) -> Result<String, Problem> {
    let problem = |at, message: String| {
        Problem::new(
            Place {
                file: Some(file.to_owned()),
                at,
            },
            message,
        )
    };
    let text = std::fs::File::open(file).and_then(Decoded::new);
    let text = text.map_err(|error| problem(None, format!("cannot be read: {error}")))?;
    let mut bytes = Vec::new();
    let outcome = text.take(max_bytes + 1).read_to_end(&mut bytes);
    let text = String::from_utf8_lossy(&bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    match outcome {
        Ok(size) if size as u64 > max_bytes => {
            Err(problem(None, format!("it is over {} MiB", max_bytes >> 20)))
        }
        Ok(_) => Ok(text),
        Err(error) => {
            let column = text.chars().rev().take_while(|&c| c != '\n').count() + 1;
            Err(problem(
                Some(Position {
                    line: text.matches('\n').count() + 1,
                    column,
                }),
                error.to_string(),
            ))
        }
    }
}
