//! `connectors`: the table of kinds, and the keys that all kinds share.

#[cfg_attr(outboxd_quick, path = "without_brokers.rs")]
mod brokers;
mod fields;
mod http;
#[cfg_attr(not(feature = "kafka"), path = "without_kafka.rs")]
mod kafka;
mod postgres;

use std::collections::BTreeSet;

use super::model::{Config, ConnectorSettings};
use super::reader::{Field, Section};
use super::{limits, values};
use crate::policy::names::{Destination, Kind};

/// How to read one kind of connector.
#[derive(Clone, Copy)]
struct Reader {
    /// The kind's own keys, beside `kind`, `timeout` and the limits.
    keys: &'static [&'static str],
    /// `None` for the same default as any other destination has.
    default_concurrency: Option<usize>,
    /// Reports every mistake that it finds. Returns `None` if one leaves it without a connector.
    read: fn(&Section<'_>) -> Option<ConnectorSettings>,
}

/// The default `concurrency` of the kinds whose attempts share one connection. The more attempts
/// are in flight, the larger the batches on that connection.
const PIPELINED: Option<usize> = Some(256);

const POSTGRES: Reader = Reader {
    keys: &["url", "table", "key", "version_column"],
    default_concurrency: Some(512),
    read: postgres::read,
};

const NATS: Reader = Reader {
    keys: &["url", "subject", "credentials_file"],
    default_concurrency: PIPELINED,
    read: brokers::read_nats,
};

const AMQP: Reader = Reader {
    keys: &["url", "exchange", "routing_key"],
    default_concurrency: None,
    read: brokers::read_amqp,
};

const REDIS: Reader = Reader {
    keys: &["url", "stream", "max_len"],
    default_concurrency: PIPELINED,
    read: brokers::read_redis,
};

const KAFKA: Reader = Reader {
    keys: &["brokers", "topic", "options"],
    default_concurrency: PIPELINED,
    read: kafka::read,
};

const HTTP: Reader = Reader {
    keys: &[
        "url", "method", "path", "body", "headers", "auth", "ca_file",
    ],
    default_concurrency: None,
    read: http::read,
};

/// The values of `kind`.
const KINDS: &[(&str, Reader)] = &[
    ("postgres", POSTGRES),
    ("nats", NATS),
    ("amqp", AMQP),
    ("redis", REDIS),
    ("kafka", KAFKA),
    ("http", HTTP),
];

/// Adds the connectors to `config`. Returns the names of all of them, even of those with a mistake,
/// so that a subscription which names such a connector is not reported as a second mistake.
pub(super) fn read(config: &mut Config, field: &Field<'_>) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for (name, field) in field.named_entries() {
        names.insert(name.to_owned());
        if let Some(reader) = reader_for(&field) {
            read_connector(config, name, &field, reader);
        }
    }
    names
}

fn reader_for(connector: &Field<'_>) -> Option<Reader> {
    let Some(kind) = connector.peek("kind") else {
        let names: Vec<&str> = KINDS.iter().map(|(name, _)| *name).collect();
        let (last, others) = names.split_last()?;
        let others = others.join(", ");
        connector.report_key(format!("`kind` is missing; it is {others} or {last}"));
        return None;
    };
    kind.parse(|text| values::keyword(text, KINDS))
}

fn read_connector(config: &mut Config, name: &str, field: &Field<'_>, reader: Reader) {
    let destination = Destination::new(Kind::Connector, name);
    let keys = [&["kind", "timeout"], reader.keys, limits::KEYS].concat();
    let section = field.section(&keys);
    let limits = limits::read(&section, reader.default_concurrency);
    config.limits.insert(destination.clone(), limits);
    let timeout = limits::timeout(&section).unwrap_or(limits::DEFAULT_TIMEOUT);
    if let Some(settings) = (reader.read)(&section) {
        config.connectors.insert(destination, (settings, timeout));
    }
}
