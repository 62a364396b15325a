//! Reads users' files as UTF-8. A file may be UTF-8 or UTF-16, with or without a byte-order mark.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::problem::{Position, Problem};

/// Yields valid UTF-8, and fails with `InvalidData` exactly where the input stops being text.
pub(crate) struct Decoded<R> {
    /// The bytes that were read to guess the encoding, followed by the rest.
    input: BufReader<io::Chain<Cursor<Vec<u8>>, R>>,
    decoder: Decoder,
    /// What has been decoded and not yet consumed.
    output: Cursor<Vec<u8>>,
    state: State,
}

/// What follows the decoded output.
enum State {
    Open,
    Ended,
    Malformed,
}

impl<R: Read> Decoded<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        let encoding = guess_encoding(&start)?;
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
        // A byte becomes at most three. The rest is for a character left over from the last call.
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

/// Guesses the encoding from the first four bytes. The decoder overrules this if it finds a
/// byte-order mark.
fn guess_encoding(start: &[u8]) -> io::Result<&'static Encoding> {
    match start {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [0, 0, 0, _] | [_, 0, 0, 0] => {
            let message = "it is UTF-32; save it as UTF-8";
            Err(io::Error::new(io::ErrorKind::InvalidData, message))
        }
        // In UTF-16, one of the two bytes of an ASCII character is zero.
        [_, 0, ..] => Ok(UTF_16LE),
        [0, _, ..] => Ok(UTF_16BE),
        _ => Ok(UTF_8),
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

/// Reads a whole file, with its line ends as `\n`.
pub(super) fn read_to_string(file: &Path, max_bytes: u64) -> Result<String, Problem> {
    let decoded = std::fs::File::open(file)
        .and_then(Decoded::new)
        .map_err(|error| Problem::in_file(file, format!("cannot be read: {error}")))?;
    let mut bytes = Vec::new();
    let outcome = decoded.take(max_bytes + 1).read_to_end(&mut bytes);
    let text = String::from_utf8_lossy(&bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if let Err(error) = outcome {
        // The text ends where the file stopped making sense.
        let mut problem = Problem::in_file(file, error.to_string());
        problem.place.at = Some(end_of(&text));
        return Err(problem);
    }
    if bytes.len() as u64 > max_bytes {
        let message = format!("it is over {} MiB", max_bytes >> 20);
        return Err(Problem::in_file(file, message));
    }
    Ok(text)
}

/// The position just after the last character.
fn end_of(text: &str) -> Position {
    let last_line = text.rsplit('\n').next().unwrap_or_default();
    Position {
        line: text.matches('\n').count() + 1,
        column: last_line.chars().count() + 1,
    }
}
