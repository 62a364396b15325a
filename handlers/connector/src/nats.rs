//! NATS JetStream. The stream recognises a repeated message by its `Nats-Msg-Id`, and drops it.

use std::error::Error;
use std::time::Duration;

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::{
    ConnectError, ConnectErrorKind, ConnectOptions, HeaderMap, HeaderValue, jetstream,
};
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::Text;

use crate::address::Address;
use crate::link::{Failure, Protocol};
use crate::message::{Message, render};

// A server closes the connection when it gets a protocol line of over 4 KiB, or a message over its
// `max_payload`. Every other message in flight would then fail too, so both are checked first.
const MAX_SUBJECT: usize = 1024;
const ROOM_FOR_HEADERS: usize = 512;

/// A connector of `kind: nats`.
#[derive(Clone)]
pub struct Nats {
    /// The server, with a user name and a password, or with a token in place of both.
    pub url: Address,
    /// The subject to publish on.
    pub subject: Text,
    /// The contents of a `.creds` file.
    pub credentials: Option<String>,
}

pub(crate) struct Connection {
    jetstream: jetstream::Context,
    max_payload: usize,
}

impl Nats {
    fn connect_options(&self, timeout: Duration) -> Result<ConnectOptions, Verdict> {
        let mut options = ConnectOptions::new()
            .name("outboxd")
            .connection_timeout(timeout);
        let username = self.url.username();
        let password = self.url.password();
        if !password.is_empty() {
            options = options.user_and_password(username, password);
        } else if !username.is_empty() {
            options = options.token(username);
        }
        if let Some(credentials) = &self.credentials {
            options = options
                .credentials(credentials)
                .map_err(|_| Verdict::unavailable("credentials_file is not a .creds file"))?;
        }
        Ok(options)
    }
}

impl Protocol for Nats {
    type Connection = Connection;
    /// The subject.
    type Prepared = String;

    fn host(&self) -> String {
        self.url.host()
    }

    fn secrets(&self) -> Confidential {
        self.url.secrets()
    }

    fn prepare(&self, dispatch: &Dispatch) -> Result<String, Verdict> {
        render("subject", &self.subject, dispatch)
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection, Verdict> {
        let client = self
            .connect_options(timeout)?
            .connect(self.url.without_login().as_str())
            .await
            .map_err(classify_connect_error)?;
        let max_payload = client.server_info().max_payload;
        let mut jetstream = jetstream::new(client);
        // Longer than the attempt's own timeout, so that the attempt's always ends first.
        jetstream.set_timeout(timeout * 2);
        Ok(Connection {
            jetstream,
            max_payload,
        })
    }

    async fn send(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
        subject: &Self::Prepared,
    ) -> Result<Option<String>, Failure> {
        let message = Message::new(dispatch)?;
        check_subject(subject).map_err(|cause| Verdict::rejected(format!("subject: {cause}")))?;
        check_size(&message, connection.max_payload)?;
        let headers = headers(&message)?;

        let pending = connection
            .jetstream
            .publish_with_headers(subject.clone(), headers, message.body.into())
            .await
            .map_err(classify)?;
        let ack = pending.await.map_err(classify)?;
        let result = serde_json::json!({
            "stream": ack.stream,
            "seq": ack.sequence,
            "duplicate": ack.duplicate,
        });
        Ok(Some(result.to_string()))
    }
}

/// Checks that a message can be published on `subject`.
pub fn check_subject(subject: &str) -> Result<(), &'static str> {
    // A subject that starts with $ is a command to the server.
    let is_command = subject.starts_with('$');
    if subject.len() > MAX_SUBJECT || is_command || !subject.split('.').all(is_subject_part) {
        return Err(
            "a subject is up to 1,024 bytes, with no space, wildcard, empty part or leading $",
        );
    }
    Ok(())
}

fn is_subject_part(part: &str) -> bool {
    let is_unprintable = |c: char| c.is_whitespace() || c.is_control();
    !matches!(part, "" | "*" | ">") && !part.contains(is_unprintable)
}

fn check_size(message: &Message<'_>, limit: usize) -> Result<(), Verdict> {
    let size = message.body.len() + ROOM_FOR_HEADERS;
    if size > limit {
        let reason = format!("about {size} bytes are over the server's max_payload of {limit}");
        return Err(Verdict::rejected(reason));
    }
    Ok(())
}

fn headers(message: &Message<'_>) -> Result<HeaderMap, Verdict> {
    let mut headers = HeaderMap::new();
    let message_id = ("Nats-Msg-Id", message.id.as_str());
    for (name, value) in message.headers().chain([message_id]) {
        let value: HeaderValue = value
            .parse()
            .map_err(|_| Verdict::rejected(format!("{name} does not fit a header")))?;
        headers.insert(name, value);
    }
    Ok(headers)
}

fn classify_connect_error(error: ConnectError) -> Verdict {
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            Verdict::unavailable("the login is refused")
        }
        _ => Verdict::retry(format!("could not connect: {error}")),
    }
}

fn classify(error: PublishError) -> Failure {
    let reason = error.to_string();
    match error.kind() {
        PublishErrorKind::StreamNotFound => {
            Failure::Answered(Verdict::retry("no JetStream stream takes this subject"))
        }
        PublishErrorKind::MaxPayloadExceeded => Failure::Answered(Verdict::rejected(reason)),
        _ if is_too_large_for_stream(&error) => Failure::Answered(Verdict::rejected(reason)),
        PublishErrorKind::TimedOut | PublishErrorKind::BrokenPipe => Failure::Broken(reason),
        _ => Failure::Answered(Verdict::retry(reason)),
    }
}

fn is_too_large_for_stream(error: &PublishError) -> bool {
    let cause: Option<&jetstream::Error> = error.source().and_then(|cause| cause.downcast_ref());
    let code = cause.map(jetstream::Error::error_code);
    code == Some(jetstream::ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM)
}
