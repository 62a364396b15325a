//! Connectors of the kinds `nats`, `amqp` and `redis`.

use outboxd_connector::amqp::Amqp;
use outboxd_connector::nats::{self, Nats};
use outboxd_connector::redis::Redis;
use outboxd_template::Text;

use super::fields::{address, default_template, template};
use crate::config::model::ConnectorSettings;
use crate::config::reader::{Field, Section};
use crate::config::values;

pub(super) fn read_nats(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["nats", "tls"]);
    let credentials = section
        .get("credentials_file")
        .and_then(Field::file)
        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let subject = section
        .require("subject", "a JetStream stream must take it")
        .and_then(|field| template(field, nats::check_subject));
    Some(ConnectorSettings::Other(Box::new(Nats {
        url: url?,
        subject: subject?,
        credentials,
    })))
}

pub(super) fn read_amqp(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["amqp", "amqps"]);
    let exchange = section.parse("exchange", |text| {
        check_amqp_name(text)?;
        Ok(text.to_owned())
    });
    let routing_key = read_routing_key(section);
    Some(ConnectorSettings::Other(Box::new(Amqp {
        url: url?,
        exchange: exchange.unwrap_or_default(),
        routing_key: routing_key?,
    })))
}

fn read_routing_key(section: &Section<'_>) -> Option<Text> {
    let field = if section.get("exchange").is_some() {
        section.get("routing_key")
    } else {
        let hint = "without an `exchange`, it is the queue's name";
        section.require("routing_key", hint)
    };
    match field {
        Some(field) => template(field, check_amqp_name),
        None => default_template("{{ event.event_type }}"),
    }
}

fn check_amqp_name(text: &str) -> Result<(), &'static str> {
    if text.len() > 255 {
        return Err("it is over 255 bytes");
    }
    Ok(())
}

pub(super) fn read_redis(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["redis", "rediss", "redis+unix"]);
    let max_len = section.parse("max_len", |text| values::whole(text, 1..=i64::MAX));
    let stream = section
        .require("stream", "it is the stream's key")
        .and_then(|field| template(field, check_not_empty));
    Some(ConnectorSettings::Other(Box::new(Redis {
        url: url?,
        stream: stream?,
        max_len,
    })))
}

fn check_not_empty(text: &str) -> Result<(), &'static str> {
    if text.is_empty() {
        return Err("it is empty");
    }
    Ok(())
}
