//! An SMTP command that failed, and what its reply code means.

use std::error::Error as _;
use std::fmt;

use lettre::transport::smtp::Error;
use lettre::transport::smtp::response::Response;
use outboxd_contract::Verdict;

/// A reply that refuses a command, or the lack of any reply.
#[derive(Clone)]
pub(crate) struct Failure {
    /// Where in the exchange it happened, such as `RCPT TO`.
    stage: &'static str,
    /// `None` if there was no reply.
    code: Option<u16>,
    text: String,
}

/// The kind of reply that a command should get. The value is the first digit of the reply's code.
#[derive(Clone, Copy)]
pub(crate) enum Expected {
    /// The command is done.
    Completion = 2,
    /// The server waits for more, as after `DATA`.
    Intermediate = 3,
}

/// Fails unless the reply is of the expected kind. lettre itself takes both kinds for a success.
pub(crate) fn check_reply(
    stage: &'static str,
    expected: Expected,
    reply: Result<Response, Error>,
) -> Result<(), Failure> {
    let response = reply.map_err(|error| Failure::new(stage, &error))?;
    let code = u16::from(response.code());
    if code / 100 != expected as u16 {
        return Err(Failure {
            stage,
            code: Some(code),
            text: "out of turn".to_owned(),
        });
    }
    Ok(())
}

impl Failure {
    pub(crate) fn new(stage: &'static str, error: &Error) -> Self {
        let text = match error.source() {
            Some(source) => source.to_string(),
            None => error.to_string(),
        };
        Self {
            stage,
            code: error.status().map(u16::from),
            text,
        }
    }

    pub(crate) fn is_permanent(&self) -> bool {
        self.code.is_some_and(|code| code >= 500)
    }

    /// Whether the failure is about the connection or the login, and so says nothing of this mail.
    pub(crate) fn is_about_session(&self) -> bool {
        self.ends_connection() || self.is_about_login()
    }

    /// 421 says that the server is closing the connection. A code under 400 is a failure only if it
    /// is the wrong kind of reply, and then later replies cannot be matched to their commands.
    fn ends_connection(&self) -> bool {
        self.code.is_none_or(|code| code == 421 || code < 400)
    }

    pub(crate) fn is_about_login(&self) -> bool {
        matches!(self.code, Some(530 | 534 | 535 | 538))
    }

    /// The verdict for a failure that all other mails would meet too. If it is permanent, the relay
    /// is unavailable and the mail is kept.
    pub(crate) fn for_all(&self) -> Verdict {
        if self.is_permanent() {
            Verdict::unavailable(self.to_string())
        } else {
            Verdict::retry(self.to_string())
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stage, code, text } = self;
        match code {
            Some(code) => write!(formatter, "SMTP {code} at {stage}: {text}"),
            None => write!(formatter, "the connection failed at {stage}: {text}"),
        }
    }
}
