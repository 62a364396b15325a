//! `connectors`.

mod http;

use std::collections::BTreeSet;

use outboxd_connector::amqp::Amqp;
use outboxd_connector::nats::{self, Nats};
use outboxd_connector::postgres::Postgres;
use outboxd_connector::redis::Redis;
use outboxd_connector::{Address, Connector};
use outboxd_template::{Escape, Text, is_template};

use super::endpoints::DEFAULT_TIMEOUT;
use super::model::{Config, ConnectorSettings};
use super::reader::{Field, Section};
use super::{limits, shape, values};
use crate::policy::names::{Destination, Kind};

/// For the kinds whose attempts share one connection: the more are in flight, the larger the batches.
const PIPELINED: Option<usize> = Some(256);

/// A kind's keys, its default `concurrency` and its reader.
type Reading = (
    &'static [&'static str],
    Option<usize>,
    fn(&Section<'_>) -> Option<ConnectorSettings>,
);

const KINDS: &[(&str, Reading)] = &[
    (
        "postgres",
        (
            &["url", "table", "key", "version_column"],
            Some(512),
            postgres,
        ),
    ),
    (
        "nats",
        (&["url", "subject", "credentials_file"], PIPELINED, nats),
    ),
    ("amqp", (&["url", "exchange", "routing_key"], None, amqp)),
    ("redis", (&["url", "stream", "max_len"], PIPELINED, redis)),
    (
        "kafka",
        (&["brokers", "topic", "options"], PIPELINED, kafka),
    ),
    ("http", (http::KEYS, None, http::read)),
];

/// Adds the connectors that are right to `config`. Returns every name, so that one mistake is not two.
pub(super) fn read(config: &mut Config, field: &Field<'_>) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for (name, field) in field.named_entries() {
        names.insert(name.to_owned());
        let Some(kind) = field.peek("kind") else {
            field.report_key("`kind` is missing; it is postgres, nats, amqp, redis, kafka or http");
            continue;
        };
        let Some((keys, concurrency, read)) = kind.parse(|text| values::keyword(text, KINDS))
        else {
            continue;
        };
        let destination = Destination::new(Kind::Connector, name);
        let section = field.section(&[&["kind", "timeout"], keys, limits::KEYS].concat());
        config
            .limits
            .insert(destination.clone(), limits::read(&section, concurrency));
        let timeout = limits::timeout(&section).unwrap_or(DEFAULT_TIMEOUT);
        config
            .connectors
            .extend(read(&section).map(|settings| (destination, (settings, timeout))));
    }
    names
}

fn other(connector: impl Connector + 'static) -> Option<ConnectorSettings> {
    Some(ConnectorSettings::Other(Box::new(connector)))
}

fn address(section: &Section<'_>, key: &str, schemes: &[&str]) -> Option<Address> {
    section
        .require(key, &format!("it is {}://HOST", schemes[0]))?
        .parse_secret(|text| Address::parse(text, schemes))
}

/// One with nothing to fill in is checked now.
fn template(field: &Field<'_>, check: fn(&str) -> Result<(), &'static str>) -> Option<Text> {
    let text = shape::text(field, Escape::None)?;
    if !is_template(text.source()) {
        field.parse(|_| check(text.source()).map_err(str::to_owned))?;
    }
    Some(text)
}

fn short(text: &str) -> Result<(), &'static str> {
    (text.len() <= 255)
        .then_some(())
        .ok_or("it is over 255 bytes")
}

fn postgres(section: &Section<'_>) -> Option<ConnectorSettings> {
    let name = |text: &str| match text
        .splitn(2, '.')
        .all(|part| (1..=63).contains(&part.len()))
        && !text.contains('\0')
    {
        true => Ok(text.to_owned()),
        false => Err("a name is 1 to 63 bytes".to_owned()),
    };
    let url = address(section, "url", &["postgres", "postgresql"]);
    let table = section
        .require("table", "it is TABLE or SCHEMA.TABLE")
        .and_then(|field| field.parse(name));
    let version_column = section.parse("version_column", name);
    let field = section.require(
        "key",
        "it lists the columns of a unique index, such as [id]",
    )?;
    let key: Vec<String> = field
        .items()
        .iter()
        .filter_map(|item| item.parse(name))
        .collect();
    if field.items().is_empty()
        || version_column
            .as_ref()
            .is_some_and(|column| key.contains(column))
    {
        field.report("it needs at least one column, and cannot hold the version_column");
    }
    other(Postgres {
        url: url?,
        table: table?,
        key,
        version_column,
    })
}

fn nats(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["nats", "tls"]);
    let credentials = section
        .get("credentials_file")
        .and_then(Field::file)
        .map(|file| String::from_utf8_lossy(&file).into_owned());
    let subject = template(
        section.require("subject", "a JetStream stream must take it")?,
        nats::check_subject,
    );
    other(Nats {
        url: url?,
        subject: subject?,
        credentials,
    })
}

fn amqp(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["amqp", "amqps"]);
    let exchange = section
        .parse(
            "exchange",
            |text| Ok(short(text).map(|()| text.to_owned())?),
        )
        .unwrap_or_default();
    let routing_key = match section.get("exchange") {
        Some(_) => section.get("routing_key"),
        None => section.require(
            "routing_key",
            "without an `exchange`, it is the queue's name",
        ),
    };
    let by_type = || Text::compile("{{ event.event_type }}", Escape::None).ok();
    let routing_key = routing_key.map_or_else(by_type, |field| template(field, short));
    other(Amqp {
        url: url?,
        exchange,
        routing_key: routing_key?,
    })
}

fn redis(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", &["redis", "rediss", "redis+unix"]);
    let max_len = section.parse("max_len", |text| values::whole(text, 1..=i64::MAX));
    let stream = template(
        section.require("stream", "it is the stream's key")?,
        |key| {
            if key.is_empty() {
                Err("it is empty")
            } else {
                Ok(())
            }
        },
    );
    other(Redis {
        url: url?,
        stream: stream?,
        max_len,
    })
}

#[cfg(feature = "kafka")]
fn kafka(section: &Section<'_>) -> Option<ConnectorSettings> {
    use outboxd_connector::kafka::{Kafka, check_option, check_topic};

    let broker = |text: &str| match text.is_empty() || text.contains(['@', '/']) {
        true => Err("expected HOST:PORT; TLS and the login go under `options`".to_owned()),
        false => Ok(text.to_owned()),
    };
    let brokers = section
        .require("brokers", "it is HOST:PORT, or a list of them")
        .map(Field::items)
        .unwrap_or_default();
    let brokers: Option<Vec<String>> = brokers
        .iter()
        .map(|item| item.parse_secret(broker))
        .collect();
    if let (Some(field), Some([])) = (section.get("brokers"), brokers.as_deref()) {
        field.report("the list is empty");
    }
    let option = |(name, field): (&str, Field<'_>)| {
        field.parse_secret(|value| {
            Ok(check_option(name, value).map(|()| (name.to_owned(), value.to_owned()))?)
        })
    };
    let options = section
        .get("options")
        .map(Field::entries)
        .unwrap_or_default()
        .into_iter()
        .filter_map(option)
        .collect();
    let topic = template(
        section.require("topic", "it is where to produce")?,
        check_topic,
    );
    other(Kafka {
        brokers: brokers?.join(","),
        topic: topic?,
        options,
    })
}

#[cfg(not(feature = "kafka"))]
fn kafka(section: &Section<'_>) -> Option<ConnectorSettings> {
    section.get("kind")?.report_lack(
        "this outboxd was built without Kafka; install it with `--features kafka`".to_owned(),
    );
    None
}
