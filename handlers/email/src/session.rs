//! One mail's exchange with the relay.
//!
//! A connection is taken off the idle list for the exchange. It goes back only once every command
//! has had its reply. If an attempt timed out and left a reply unread, the next mail would take
//! that reply for its own, and a refused mail could be reported as sent.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lettre::Address;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::commands::{Data, Mail, Rcpt, Rset};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use outboxd_contract::Verdict;

use crate::connect::Relay;
use crate::failure::{Expected, Failure, check_reply};

/// A connection that has been idle for this long is dropped. Routers forget a quiet connection, and
/// sending on a forgotten one would cost a whole timeout.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A message with its SMTP envelope.
pub(crate) struct Submission {
    pub(crate) from: Address,
    /// Whether `from` is the configured `email.from`, which other mails have too.
    pub(crate) has_default_sender: bool,
    pub(crate) to: Arc<[Address]>,
    /// The message, as [`as_data`] gives it.
    pub(crate) data: String,
    /// Whether all of `data` is ASCII.
    pub(crate) is_ascii: bool,
}

/// The relay's answer for each recipient, in the order of [`Submission::to`].
pub(crate) type Replies = Vec<Result<(), Failure>>;

/// The connections to one relay.
pub(crate) struct Connections {
    relay: Relay,
    /// The name to give in `EHLO`.
    hello: ClientId,
    /// The most recently used connection is last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    connection: AsyncSmtpConnection,
    since: Instant,
}

/// An exchange in which every recipient got an answer.
struct Exchange {
    replies: Replies,
    /// Whether the connection is ready for another mail.
    is_reusable: bool,
}

impl Connections {
    pub(crate) fn new(relay: Relay, domain: &str) -> Self {
        Self {
            relay,
            hello: ClientId::Domain(domain.to_owned()),
            idle: Mutex::default(),
        }
    }

    /// Sends a mail. It fails, with the attempt's verdict, if the exchange did not get as far as an
    /// answer for each recipient.
    pub(crate) async fn send(&self, submission: &Submission) -> Result<Replies, Verdict> {
        let mut connection = self.begin_mail(submission).await?;
        let exchange = finish_mail(&mut connection, submission).await;
        let exchange = exchange.map_err(|failure| failure.for_all())?;
        if exchange.is_reusable {
            let since = Instant::now();
            self.lock_idle().push(Idle { connection, since });
        }
        Ok(exchange.replies)
    }

    /// Returns a connection on which the relay has accepted `MAIL FROM`.
    async fn begin_mail(&self, submission: &Submission) -> Result<AsyncSmtpConnection, Verdict> {
        if let Some(mut connection) = self.take_idle() {
            let command = mail_command(&connection, submission)?;
            if send_mail_from(&mut connection, command).await.is_ok() {
                return Ok(connection);
            }
            // The server may have closed this connection, or may take no more mail on it. None of
            // the mail has been sent, so it is safe to try a new connection.
        }
        let mut connection = Box::pin(self.relay.connect(&self.hello)).await?;
        let command = mail_command(&connection, submission)?;
        let Err(failure) = send_mail_from(&mut connection, command).await else {
            return Ok(connection);
        };
        let refuses_sender = failure.is_permanent() && !failure.is_about_login();
        if refuses_sender && !submission.has_default_sender {
            Err(Verdict::rejected(format!("from: {failure}")))
        } else {
            Err(failure.for_all())
        }
    }

    fn take_idle(&self) -> Option<AsyncSmtpConnection> {
        let mut all = self.lock_idle();
        all.retain(|idle| idle.since.elapsed() < IDLE_TIMEOUT);
        all.pop().map(|idle| idle.connection)
    }

    fn lock_idle(&self) -> MutexGuard<'_, Vec<Idle>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The `MAIL FROM` command, which asks for SMTPUTF8 if the mail needs it. All text in a message is
/// encoded, so only an address can be other than ASCII.
fn mail_command(
    connection: &AsyncSmtpConnection,
    submission: &Submission,
) -> Result<Mail, Verdict> {
    let has_ascii_recipients = submission
        .to
        .iter()
        .all(|address| address.user().is_ascii());
    let mut parameters = Vec::new();
    if !submission.is_ascii || !has_ascii_recipients {
        let server = connection.server_info();
        if !server.supports_feature(Extension::SmtpUtfEight) {
            return Err(Verdict::rejected(
                "an address is not ASCII before its @, and the server does not offer SMTPUTF8",
            ));
        }
        parameters.push(MailParameter::SmtpUtfEight);
        parameters.push(MailParameter::Body(MailBodyParameter::EightBitMime));
    }
    Ok(Mail::new(Some(submission.from.clone()), parameters))
}

async fn send_mail_from(
    connection: &mut AsyncSmtpConnection,
    command: Mail,
) -> Result<(), Failure> {
    let reply = connection.command(command).await;
    check_reply("MAIL FROM", Expected::Completion, reply)
}

/// Sends the recipients, and then the message if the relay has accepted any of them.
async fn finish_mail(
    connection: &mut AsyncSmtpConnection,
    submission: &Submission,
) -> Result<Exchange, Failure> {
    let mut replies = send_recipients(connection, &submission.to).await?;
    if replies.iter().all(Result::is_err) {
        let reply = connection.command(Rset).await;
        let is_reusable = check_reply("RSET", Expected::Completion, reply).is_ok();
        return Ok(Exchange {
            replies,
            is_reusable,
        });
    }

    let Err(failure) = send_message(connection, &submission.data).await else {
        return Ok(Exchange {
            replies,
            is_reusable: true,
        });
    };
    if failure.is_about_session() {
        return Err(failure);
    }
    // The refusal of the message is the answer for every recipient who had been accepted.
    for reply in &mut replies {
        if reply.is_ok() {
            *reply = Err(failure.clone());
        }
    }
    Ok(Exchange {
        replies,
        is_reusable: false,
    })
}

async fn send_recipients(
    connection: &mut AsyncSmtpConnection,
    to: &[Address],
) -> Result<Replies, Failure> {
    let mut replies = Replies::new();
    for address in to {
        let reply = connection
            .command(Rcpt::new(address.clone(), Vec::new()))
            .await;
        match check_reply("RCPT TO", Expected::Completion, reply) {
            Err(failure) if failure.is_about_session() => return Err(failure),
            reply => replies.push(reply),
        }
    }
    Ok(replies)
}

async fn send_message(connection: &mut AsyncSmtpConnection, data: &str) -> Result<(), Failure> {
    let reply = connection.command(Data).await;
    check_reply("DATA", Expected::Intermediate, reply)?;
    // As a command, the message and its final dot go in one write. lettre's `message` makes two.
    let reply = connection.command(data).await;
    check_reply("the end of the mail", Expected::Completion, reply)
}

/// A message as `DATA` takes it. A dot at the start of a line is doubled, and a line with a single
/// dot marks the end. Every line of `message` must already end in CRLF.
pub(crate) fn as_data(message: &[u8]) -> String {
    let text = String::from_utf8_lossy(message);
    let text = text.strip_suffix("\r\n").unwrap_or(&text);
    text.replace("\n.", "\n..") + "\r\n.\r\n"
}
