//! A connector of `kind: kafka`.

use outboxd_connector::kafka::{Kafka, check_option, check_topic};

use super::fields::template;
use crate::config::model::ConnectorSettings;
use crate::config::reader::Section;

pub(super) fn read(section: &Section<'_>) -> Option<ConnectorSettings> {
    let brokers = read_brokers(section);
    let options = read_options(section);
    let topic = section
        .require("topic", "it is where to produce")
        .and_then(|field| template(field, check_topic));
    Some(ConnectorSettings::Other(Box::new(Kafka {
        brokers: brokers?,
        topic: topic?,
        options,
    })))
}

/// Returns the brokers with commas between them.
fn read_brokers(section: &Section<'_>) -> Option<String> {
    let field = section.require("brokers", "it is HOST:PORT, or a list of them")?;
    let mut brokers = Vec::new();
    for item in field.items() {
        brokers.push(item.parse_secret(broker)?);
    }
    if brokers.is_empty() {
        field.report("the list is empty");
    }
    Some(brokers.join(","))
}

fn broker(text: &str) -> Result<String, String> {
    if text.is_empty() || text.contains(['@', '/']) {
        return Err("expected HOST:PORT; TLS and the login go under `options`".to_owned());
    }
    Ok(text.to_owned())
}

fn read_options(section: &Section<'_>) -> Vec<(String, String)> {
    let Some(field) = section.get("options") else {
        return Vec::new();
    };
    let mut options = Vec::new();
    for (name, field) in field.entries() {
        let value = field.parse_secret(|value| {
            check_option(name, value)?;
            Ok(value.to_owned())
        });
        if let Some(value) = value {
            options.push((name.to_owned(), value));
        }
    }
    options
}
