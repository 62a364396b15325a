//! Why a request got no answer, in words that never quote its URL.

use std::time::Duration;

/// Why a client could not be built, or a request got no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The private CA's file holds no certificate.
    #[error("it holds no PEM certificate")]
    NoCertificate,
    /// The host is not public, and the client is for URLs from outside.
    #[error("its address is private, and network.allow_private does not list it")]
    OutOfReach,
    /// No status arrived in time.
    #[error("no response within {0:?}")]
    Deadline(Duration),
    /// Connecting, TLS or the exchange failed.
    #[error("{0}")]
    Transport(String),
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let cause = root_cause(&error);
        if error.is_connect() {
            Self::Transport(format!("could not connect: {cause}"))
        } else {
            Self::Transport(cause.to_string())
        }
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> &dyn std::error::Error {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error
}
