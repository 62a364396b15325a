//! AMQP 0-9-1, with publisher confirms. Each attempt in flight has a channel to itself: a broker closes the channel of
//! a message that it refuses, and a returned message cannot be told from its neighbours on the same one.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, ConnectionProperties, ErrorKind};
use outboxd_contract::{Confidential, Dispatch, Verdict};
use outboxd_template::Text;

use crate::link::{Failure, Protocol};
use crate::{Address, Message, fill};

const PERSISTENT: u8 = 2;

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
    idle: Mutex<Vec<Channel>>,
}

impl Connection {
    async fn channel(&self) -> lapin::Result<Channel> {
        let idle = self
            .idle
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .pop();
        if let Some(channel) = idle {
            return Ok(channel);
        }
        let channel = self.broker.create_channel().await?;
        channel
            .confirm_select(ConfirmSelectOptions::default())
            .await?;
        Ok(channel)
    }
}

impl Protocol for Amqp {
    type Connection = Connection;

    fn describe(&self) -> (String, Confidential) {
        (self.url.host(), self.url.secrets())
    }

    async fn connect(&self, _: Duration) -> Result<Connection, Verdict> {
        let properties = ConnectionProperties::default().with_connection_name("outboxd".into());
        match lapin::Connection::connect(self.url.0.as_str(), properties).await {
            Ok(broker) => Ok(Connection {
                broker,
                idle: Mutex::default(),
            }),
            Err(error) if matches!(code(&error), Some(403 | 530)) => {
                Err(Verdict::unavailable(error.to_string()))
            }
            Err(error) => Err(Verdict::retry(format!("could not connect: {error}"))),
        }
    }

    async fn push(
        &self,
        connection: &Connection,
        dispatch: &Dispatch,
    ) -> Result<Option<String>, Failure> {
        let message = Message::new(dispatch)?;
        let key = short(
            "routing_key",
            &fill("routing_key", &self.routing_key, dispatch)?,
        )?;
        let mut headers = FieldTable::default();
        message.headers().for_each(|(name, value)| {
            _ = headers.insert(name.into(), AMQPValue::LongString(value.into()))
        });
        let properties = BasicProperties::default()
            .with_message_id(short("the id", &message.id)?)
            .with_type(short("the event type", &dispatch.event.event_type)?)
            .with_content_type("application/json".into())
            .with_delivery_mode(PERSISTENT)
            .with_headers(headers);

        let (exchange, options) = (
            short("exchange", &self.exchange)?,
            BasicPublishOptions {
                mandatory: true,
                immediate: false,
            },
        );
        let channel = connection.channel().await.map_err(classify)?;
        let sent = channel
            .basic_publish(exchange, key, options, &message.body, properties)
            .await;
        let confirmation = sent.map_err(classify)?.await.map_err(classify)?;
        connection
            .idle
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(channel);
        match confirmation {
            Confirmation::Ack(None) => Ok(None),
            Confirmation::Ack(Some(_)) => {
                Err(Verdict::retry("unroutable: no queue is bound for its routing key").into())
            }
            _ => Err(
                Verdict::retry("the broker did not take it (nack), as when a queue is full").into(),
            ),
        }
    }
}

fn short(what: &str, text: &str) -> Result<ShortString, Verdict> {
    ShortString::try_new(text).map_err(|_| Verdict::rejected(format!("{what} is over 255 bytes")))
}

fn code(error: &lapin::Error) -> Option<u16> {
    if let ErrorKind::ProtocolError(error) = error.kind() {
        Some(error.get_id())
    } else {
        None
    }
}

fn classify(error: lapin::Error) -> Failure {
    match code(&error) {
        // No right to the exchange, or no such exchange.
        Some(403 | 404) => Failure::Answered(Verdict::unavailable(error.to_string())),
        // Too large.
        Some(311 | 406) => Failure::Answered(Verdict::rejected(error.to_string())),
        _ => Failure::Broken(error.to_string()),
    }
}
