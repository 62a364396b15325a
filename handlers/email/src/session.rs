//! One mail's exchange with the relay. A connection leaves the idle list for it, and returns only once every
//! command has had its reply: one that is a reply behind would report a refused mail as sent.

use std::error::Error as _;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use lettre::Address;
use lettre::transport::smtp::Error;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::commands::{Data, Mail, Rcpt, Rset};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use lettre::transport::smtp::response::Response;
use outboxd_contract::Verdict;

use crate::connect::Relay;

/// Routers forget a quiet connection, and sending on it would then cost a whole timeout.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A refusal, or the lack of a reply.
#[derive(Clone)]
pub(crate) struct Failure {
    stage: &'static str,
    code: Option<u16>,
    text: String,
}

impl Failure {
    pub(crate) fn new(stage: &'static str, error: &Error) -> Self {
        let text = error
            .source()
            .map_or_else(|| error.to_string(), ToString::to_string);
        Self {
            stage,
            code: error.status().map(u16::from),
            text,
        }
    }

    pub(crate) fn is_permanent(&self) -> bool {
        self.code >= Some(500)
    }

    fn ends_connection(&self) -> bool {
        self.code.is_none_or(|code| code == 421 || code < 400)
    }

    fn is_about_login(&self) -> bool {
        matches!(self.code, Some(530 | 534 | 535 | 538))
    }

    /// The verdict, where any other mail would fare the same.
    pub(crate) fn for_all(&self) -> Verdict {
        if self.is_permanent() {
            Verdict::unavailable(self.to_string())
        } else {
            Verdict::retry(self.to_string())
        }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.code {
            Some(code) => write!(formatter, "SMTP {code} at {}: {}", self.stage, self.text),
            None => write!(
                formatter,
                "the connection failed at {}: {}",
                self.stage, self.text
            ),
        }
    }
}

pub(crate) struct Letter<'a> {
    pub(crate) from: &'a Address,
    /// Whether every mail has this sender.
    pub(crate) is_usual_sender: bool,
    pub(crate) to: &'a [&'a Address],
    pub(crate) message: &'a [u8],
}

/// For each recipient, in order.
pub(crate) type Replies = Vec<Result<(), Failure>>;

pub(crate) struct Connections {
    relay: Relay,
    hello: ClientId,
    /// The last used is last.
    idle: Mutex<Vec<(AsyncSmtpConnection, Instant)>>,
}

impl Connections {
    pub(crate) fn new(relay: Relay, domain: &str) -> Self {
        Self {
            relay,
            hello: ClientId::Domain(domain.to_owned()),
            idle: Mutex::default(),
        }
    }

    /// Fails if the mail's own fate was never asked, or never heard.
    pub(crate) async fn send(&self, letter: &Letter<'_>) -> Result<Replies, Verdict> {
        let mut idle = self.take_idle();
        let mut connection = loop {
            let is_reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.relay.connect(&self.hello)).await?,
            };
            let parameters = parameters(&connection, letter)?;
            match expect(
                "MAIL FROM",
                2,
                connection
                    .command(Mail::new(Some(letter.from.clone()), parameters))
                    .await,
            ) {
                Ok(()) => break connection,
                // The server has closed it, or has had enough mail on it. Nothing was sent yet.
                Err(_) if is_reused => {}
                Err(failure)
                    if letter.is_usual_sender
                        || failure.is_about_login()
                        || !failure.is_permanent() =>
                {
                    return Err(failure.for_all());
                }
                Err(failure) => return Err(Verdict::rejected(format!("from: {failure}"))),
            }
        };
        let (replies, is_clean) = exchange(&mut connection, letter)
            .await
            .map_err(|failure| failure.for_all())?;
        if is_clean {
            self.idle
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push((connection, Instant::now()));
        }
        Ok(replies)
    }

    fn take_idle(&self) -> Option<AsyncSmtpConnection> {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        idle.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
        idle.pop().map(|(connection, _)| connection)
    }
}

/// Only an address can be other than ASCII: all text is encoded.
fn parameters(
    connection: &AsyncSmtpConnection,
    letter: &Letter<'_>,
) -> Result<Vec<MailParameter>, Verdict> {
    let is_ascii = |address: &&Address| address.user().is_ascii();
    if letter.message.is_ascii() && letter.to.iter().all(is_ascii) {
        Ok(Vec::new())
    } else if connection
        .server_info()
        .supports_feature(Extension::SmtpUtfEight)
    {
        Ok(vec![
            MailParameter::SmtpUtfEight,
            MailParameter::Body(MailBodyParameter::EightBitMime),
        ])
    } else {
        Err(Verdict::rejected(
            "an address is not ASCII before its @, and the server does not offer SMTPUTF8",
        ))
    }
}

/// Also says whether the connection is ready for another mail.
async fn exchange(
    connection: &mut AsyncSmtpConnection,
    letter: &Letter<'_>,
) -> Result<(Replies, bool), Failure> {
    let mut replies = Replies::new();
    for address in letter.to {
        match expect(
            "RCPT TO",
            2,
            connection
                .command(Rcpt::new((*address).clone(), Vec::new()))
                .await,
        ) {
            Err(failure) if failure.ends_connection() || failure.is_about_login() => {
                return Err(failure);
            }
            reply => replies.push(reply),
        }
    }
    if replies.iter().all(Result::is_err) {
        return Ok((
            replies,
            expect("RSET", 2, connection.command(Rset).await).is_ok(),
        ));
    }
    let mut outcome = expect("DATA", 3, connection.command(Data).await);
    if outcome.is_ok() {
        // In one write with its final dot, where lettre would make two. Every line of it ends in CRLF.
        let text = String::from_utf8_lossy(letter.message);
        let text = text
            .strip_suffix("\r\n")
            .unwrap_or(&text)
            .replace("\n.", "\n..")
            + "\r\n.\r\n";
        outcome = expect("the end of the mail", 2, connection.command(text).await);
    }
    match outcome {
        Err(failure) if failure.ends_connection() || failure.is_about_login() => Err(failure),
        outcome => Ok((
            replies
                .into_iter()
                .map(|reply| reply.and(outcome.clone()))
                .collect(),
            outcome.is_ok(),
        )),
    }
}

/// `class` is the first digit of the only replies that will do.
fn expect(stage: &'static str, class: u16, reply: Result<Response, Error>) -> Result<(), Failure> {
    let code = u16::from(reply.map_err(|error| Failure::new(stage, &error))?.code());
    (code / 100 == class).then_some(()).ok_or_else(|| Failure {
        stage,
        code: Some(code),
        text: "out of turn".to_owned(),
    })
}
