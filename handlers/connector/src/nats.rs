//! NATS JetStream. The stream drops a repeat by its `Nats-Msg-Id`.

use std::time::Duration;

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::{ConnectErrorKind, ConnectOptions, HeaderMap, HeaderValue, jetstream};
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::Text;

use crate::link::{Failure, Protocol};
use crate::{Address, Message, fill};

/// A server closes the connection over a line of 4 KiB, or a message past its limit, and others would fail with it.
const MAX_SUBJECT: usize = 1024;
const ROOM_FOR_HEADERS: usize = 512;

/// A connector of `kind: nats`.
#[derive(Clone)]
pub struct Nats {
    /// With a user name and password, or a token in place of both.
    pub url: Address,
    /// The subject to publish on.
    pub subject: Text,
    /// The contents of a `.creds` file.
    pub credentials: Option<String>,
}

pub(crate) struct Connection {
    stream: jetstream::Context,
    max_payload: usize,
}

impl Protocol for Nats {
    type Connection = Connection;

    fn describe(&self) -> (String, Confidential) {
        (self.url.host(), self.url.secrets())
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection, Verdict> {
        let mut options = ConnectOptions::new()
            .name("outboxd")
            .connection_timeout(timeout);
        options = match self.url.login() {
            [username, password] if !password.is_empty() => {
                options.user_and_password(username, password)
            }
            [token, _] if !token.is_empty() => options.token(token),
            _ => options,
        };
        if let Some(credentials) = &self.credentials {
            options = options
                .credentials(credentials)
                .map_err(|_| Verdict::unavailable("credentials_file is not a .creds file"))?;
        }
        let client = options
            .connect(self.url.without_login().as_str())
            .await
            .map_err(|error| match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    Verdict::unavailable("the login is refused")
                }
                _ => Verdict::retry(format!("could not connect: {error}")),
            })?;
        let max_payload = client.server_info().max_payload;
        let mut stream = jetstream::new(client);
        // The attempt's own deadline comes first.
        stream.set_timeout(timeout * 2);
        Ok(Connection {
            stream,
            max_payload,
        })
    }

    async fn push(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
    ) -> Result<Option<String>, Failure> {
        let (message, subject) = (
            Message::new(dispatch)?,
            fill("subject", &self.subject, dispatch)?,
        );
        check_subject(&subject).map_err(|cause| Verdict::rejected(format!("subject: {cause}")))?;
        let (size, limit) = (
            message.body.len() + ROOM_FOR_HEADERS,
            connection.max_payload,
        );
        if size > limit {
            return Err(Verdict::rejected(format!(
                "about {size} bytes are over the server's max_payload of {limit}"
            ))
            .into());
        }
        let mut headers = HeaderMap::new();
        for (name, value) in message.headers().chain([("Nats-Msg-Id", &*message.id)]) {
            let value: HeaderValue = value
                .parse()
                .map_err(|_| Verdict::rejected(format!("{name} does not fit a header")))?;
            headers.insert(name, value);
        }
        let sent = connection
            .stream
            .publish_with_headers(subject, headers, message.body.into())
            .await;
        let ack = sent.map_err(classify)?.await.map_err(classify)?;
        Ok(Some(serde_json::json!({"stream": ack.stream, "seq": ack.sequence, "duplicate": ack.duplicate}).to_string()))
    }
}

/// Whether a message can be published on `subject`.
pub fn check_subject(subject: &str) -> Result<(), &'static str> {
    let is_token = |token: &str| {
        !matches!(token, "" | "*" | ">")
            && !token.contains(|c: char| c.is_whitespace() || c.is_control())
    };
    // Those that start with $ are commands to the server.
    let is_valid = subject.len() <= MAX_SUBJECT
        && !subject.starts_with('$')
        && subject.split('.').all(is_token);
    is_valid
        .then_some(())
        .ok_or("a subject is up to 1,024 bytes, with no space, wildcard, empty part or leading $")
}

fn classify(error: PublishError) -> Failure {
    let cause = std::error::Error::source(&error)
        .and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    match (error.kind(), cause.map(jetstream::Error::error_code)) {
        (PublishErrorKind::StreamNotFound, _) => {
            Failure::Answered(Verdict::retry("no JetStream stream takes this subject"))
        }
        (PublishErrorKind::MaxPayloadExceeded, _)
        | (_, Some(jetstream::ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM)) => {
            Failure::Answered(Verdict::rejected(error.to_string()))
        }
        (PublishErrorKind::TimedOut | PublishErrorKind::BrokenPipe, _) => {
            Failure::Broken(error.to_string())
        }
        _ => Failure::Answered(Verdict::retry(error.to_string())),
    }
}
