//! The few messages of PostgreSQL's protocol that the relay reads and writes.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// No message of a login comes near this.
const MAX_BYTES: u32 = 1 << 16;

/// Asks the server whether it speaks TLS.
pub(super) const TLS_REQUEST: [u8; 4] = 80_877_103_u32.to_be_bytes();

// The kinds of message.
pub(super) const AUTHENTICATION: u8 = b'R';
pub(super) const ERROR: u8 = b'E';
pub(super) const PASSWORD: u8 = b'p';

// What an `AUTHENTICATION` message starts with.
pub(super) const ACCEPTED: [u8; 4] = [0, 0, 0, 0];
pub(super) const WANTS_CLEARTEXT: [u8; 4] = [0, 0, 0, 3];
pub(super) const WANTS_MD5: [u8; 4] = [0, 0, 0, 5];
pub(super) const WANTS_SASL: [u8; 4] = [0, 0, 0, 10];
pub(super) const SASL_CONTINUE: [u8; 4] = [0, 0, 0, 11];
pub(super) const SASL_FINAL: [u8; 4] = [0, 0, 0, 12];

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Reads a length and what it covers. A connection's first message is only that.
pub(super) async fn read_body(stream: &mut impl Stream) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await?;
    if !(4..=MAX_BYTES).contains(&length) {
        return Err(io::Error::other("it does not speak PostgreSQL's protocol"));
    }
    let mut body = vec![0; length as usize - 4];
    stream.read_exact(&mut body).await?;
    Ok(body)
}

/// Reads one message, and nothing beyond it. Returns its kind and its body.
pub(super) async fn read(stream: &mut impl Stream) -> io::Result<(u8, Vec<u8>)> {
    let kind = stream.read_u8().await?;
    Ok((kind, read_body(stream).await?))
}

/// A connection's first message has no kind.
pub(super) async fn write(
    stream: &mut impl Stream,
    kind: Option<u8>,
    body: &[u8],
) -> io::Result<()> {
    let mut message = Vec::from_iter(kind);
    message.extend((body.len() as u32 + 4).to_be_bytes());
    message.extend(body);
    stream.write_all(&message).await?;
    stream.flush().await
}

/// The body of a fatal error.
pub(super) fn error(sqlstate: &str, message: &str) -> Vec<u8> {
    format!("SFATAL\0VFATAL\0C{sqlstate}\0M{message}\0\0").into_bytes()
}
