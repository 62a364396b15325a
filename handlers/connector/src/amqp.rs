//! AMQP 0-9-1, with publisher confirms.
//!
//! Each attempt in flight has a channel to itself, for two reasons. A broker closes the channel of
//! a message that it refuses. And when a broker returns a message as unroutable, the client cannot
//! tell which of the messages on that channel it was.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, ConnectionProperties, ErrorKind};
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::Text;

use crate::address::Address;
use crate::link::{Failure, Protocol};
use crate::message::{Message, render};

/// The delivery mode of a message that the broker writes to disk.
const PERSISTENT: u8 = 2;

// The protocol's reply codes.
const CONTENT_TOO_LARGE: u16 = 311;
const ACCESS_REFUSED: u16 = 403;
const NOT_FOUND: u16 = 404;
const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

/// A connector of `kind: amqp`.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Amqp {
    pub url: Address,
    pub exchange: String,
    pub routing_key: Text,
}

pub(crate) struct Connection {
    broker: lapin::Connection,
    idle_channels: Mutex<Vec<Channel>>,
}

impl Connection {
    /// Takes an idle channel, or opens a new one.
    async fn take_channel(&self) -> lapin::Result<Channel> {
        let idle = self.idle_channels().pop();
        if let Some(channel) = idle {
            return Ok(channel);
        }
        let channel = self.broker.create_channel().await?;
        channel
            .confirm_select(ConfirmSelectOptions::default())
            .await?;
        Ok(channel)
    }

    fn idle_channels(&self) -> MutexGuard<'_, Vec<Channel>> {
        self.idle_channels
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl Protocol for Amqp {
    type Connection = Connection;
    /// The routing key.
    type Prepared = String;

    fn host(&self) -> String {
        self.url.host()
    }

    fn secrets(&self) -> Confidential {
        self.url.secrets()
    }

    fn prepare(&self, dispatch: &Dispatch) -> Result<String, Verdict> {
        render("routing_key", &self.routing_key, dispatch)
    }

    async fn connect(&self, _: Duration) -> Result<Connection, Verdict> {
        let properties = ConnectionProperties::default().with_connection_name("outboxd".into());
        match lapin::Connection::connect(self.url.with_login().as_str(), properties).await {
            Ok(broker) => Ok(Connection {
                broker,
                idle_channels: Mutex::default(),
            }),
            Err(error) if matches!(reply_code(&error), Some(ACCESS_REFUSED | NOT_ALLOWED)) => {
                Err(Verdict::unavailable(error.to_string()))
            }
            Err(error) => Err(Verdict::retry(format!("could not connect: {error}"))),
        }
    }

    async fn send(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
        routing_key: &Self::Prepared,
    ) -> Result<Option<String>, Failure> {
        let message = Message::new(dispatch)?;
        let routing_key = short_string("routing_key", routing_key)?;
        let properties = properties(&message, dispatch)?;
        let exchange = short_string("exchange", &self.exchange)?;
        let options = BasicPublishOptions {
            mandatory: true,
            immediate: false,
        };

        let channel = connection.take_channel().await.map_err(classify)?;
        let pending = channel
            .basic_publish(exchange, routing_key, options, &message.body, properties)
            .await
            .map_err(classify)?;
        let confirmation = pending.await.map_err(classify)?;
        connection.idle_channels().push(channel);

        let reason = match confirmation {
            Confirmation::Ack(None) => return Ok(None),
            Confirmation::Ack(Some(_)) => "unroutable: no queue is bound for its routing key",
            _ => "the broker did not take it (nack), as when a queue is full",
        };
        Err(Failure::Own(Verdict::retry(reason)))
    }
}

fn properties(message: &Message<'_>, dispatch: &Dispatch) -> Result<BasicProperties, Verdict> {
    let mut headers = FieldTable::default();
    for (name, value) in message.headers() {
        headers.insert(name.into(), AMQPValue::LongString(value.into()));
    }
    Ok(BasicProperties::default()
        .with_message_id(short_string("the id", &message.id)?)
        .with_type(short_string("the event type", &dispatch.event.event_type)?)
        .with_content_type("application/json".into())
        .with_delivery_mode(PERSISTENT)
        .with_headers(headers))
}

fn short_string(what: &str, text: &str) -> Result<ShortString, Verdict> {
    ShortString::try_new(text).map_err(|_| Verdict::rejected(format!("{what} is over 255 bytes")))
}

fn reply_code(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => Some(error.get_id()),
        _ => None,
    }
}

fn classify(error: lapin::Error) -> Failure {
    let reason = error.to_string();
    match reply_code(&error) {
        // The user has no right to the exchange, or there is no such exchange.
        Some(ACCESS_REFUSED | NOT_FOUND) => Failure::Answered(Verdict::unavailable(reason)),
        // RabbitMQ answers a message that is too large with the second of these.
        Some(CONTENT_TOO_LARGE | PRECONDITION_FAILED) => {
            Failure::Answered(Verdict::rejected(reason))
        }
        _ => Failure::Broken(reason),
    }
}
