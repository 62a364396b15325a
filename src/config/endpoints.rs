//! `endpoints`.

use std::collections::BTreeSet;

use outboxd_webhook::{Endpoint, Format, Secret};

use super::credentials::secrets;
// ALIAS: use credentials::trust
pub(super) use super::credentials::trust;
use super::limits;
// ALIAS: use limits::DEFAULT_TIMEOUT
pub(super) use super::limits::DEFAULT_TIMEOUT;
use super::model::{Config, EndpointSettings};
use super::reader::{Field, Section};
use super::values;
use crate::policy::names::{Destination, Kind};

const KEYS: &[&str] = &["url", "secret", "timeout", "format", "headers", "ca_file"];

const FORMATS: &[(&str, Format)] = &[
    ("standard", Format::Standard),
    ("cloudevents", Format::CloudEvents),
];
const MAKE_A_SECRET: &str = "make one with: echo whsec_$(openssl rand -base64 32)";

/// Adds the endpoints that are right to `config`. Returns every name, so that one mistake is not two.
pub(super) fn read(config: &mut Config, field: &Field<'_>) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for (name, field) in field.named_entries() {
        names.insert(name.to_owned());
        let (destination, section) = (
            Destination::new(Kind::Webhook, name),
            field.section(&[KEYS, limits::KEYS].concat()),
        );
        config
            .limits
            .insert(destination.clone(), limits::read(&section, None));
        config
            .endpoints
            .extend(endpoint(&section).map(|settings| (destination, settings)));
    }
    names
}

fn endpoint(section: &Section<'_>) -> Option<EndpointSettings> {
    let parse = |text: &str| {
        text.parse::<Secret>()
            .map_err(|error| format!("{error}; {MAKE_A_SECRET}"))
    };
    let secrets = section
        .require("secret", MAKE_A_SECRET)
        .map(|field| secrets(field, &format!("it is empty; {MAKE_A_SECRET}"), parse))
        .unwrap_or_default();
    let format = section
        .parse("format", |text| values::keyword(text, FORMATS))
        .unwrap_or(Format::Standard);
    let timeout = limits::timeout(section);
    let mut endpoint = section
        .require("url", "it is where to POST")
        .and_then(|url| {
            let timeout = timeout.unwrap_or(DEFAULT_TIMEOUT);
            url.parse_secret(|url| {
                Endpoint::new(url, secrets, format, timeout).map_err(|error| error.to_string())
            })
        });
    for (name, header) in section
        .get("headers")
        .map(Field::entries)
        .unwrap_or_default()
    {
        header.parse_secret(|value| {
            let outcome = match &mut endpoint {
                Some(endpoint) => endpoint.set_header(name, value),
                None => Endpoint::check_header(name, value).map(drop),
            };
            outcome.map_err(|error| error.to_string())
        });
    }
    let trust = trust(section);
    Some(EndpointSettings {
        endpoint: endpoint?,
        trust,
    })
}
