//! Stands in for `brokers.rs` in the quick build.

use crate::config::model::ConnectorSettings;
use crate::config::reader::Section;

pub(super) fn read_nats(section: &Section<'_>) -> Option<ConnectorSettings> {
    report_missing(section, "NATS")
}

pub(super) fn read_amqp(section: &Section<'_>) -> Option<ConnectorSettings> {
    report_missing(section, "AMQP")
}

pub(super) fn read_redis(section: &Section<'_>) -> Option<ConnectorSettings> {
    report_missing(section, "Redis")
}

fn report_missing(section: &Section<'_>, broker: &str) -> Option<ConnectorSettings> {
    section.get("kind")?.report_lack(format!(
        "this outboxd is the quick build of `cargo dev`, which has no {broker} connector; \
         `cargo run -- COMMAND` makes a complete build"
    ));
    None
}
