//! The keys of an endpoint, with their defaults and rules, for the file and the API alike.

use std::collections::BTreeSet;

use outboxd_webhook::{Endpoint, Format, Secret};

use super::model::{Config, EndpointSettings};
use super::reader::{Field, Section};
use super::{credentials, limits, values};
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};

/// An endpoint also has the keys of `limits`.
const KEYS: &[&str] = &["url", "secret", "timeout", "format", "headers", "ca_file"];

const FORMATS: &[(&str, Format)] = &[
    ("standard", Format::Standard),
    ("cloudevents", Format::CloudEvents),
];
const MAKE_A_SECRET: &str = "make one with: echo whsec_$(openssl rand -base64 32)";

/// As much of an endpoint as could be read.
pub(super) struct PartialEndpoint {
    /// These are known even on a machine that lacks the variable with the endpoint's URL.
    pub(super) limits: Limits,
    /// `None` if the URL is missing or wrong.
    pub(super) settings: Option<EndpointSettings>,
}

/// Adds the file's endpoints to `config`. Returns every name, also of an endpoint with a mistake,
/// so that a subscription to that endpoint is not reported as a second mistake.
pub(super) fn read(config: &mut Config, field: &Field<'_>) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for (name, field) in field.named_entries() {
        names.insert(name.to_owned());
        let destination = Destination::new(Kind::Webhook, name);
        let endpoint = read_one(&field);
        config.limits.insert(destination.clone(), endpoint.limits);
        if let Some(settings) = endpoint.settings {
            config.endpoints.insert(destination, settings);
        }
    }
    names
}

pub(super) fn read_one(field: &Field<'_>) -> PartialEndpoint {
    let section = field.section(&[KEYS, limits::KEYS].concat());
    let limits = limits::read(&section, None);
    let mut endpoint = without_headers(&section);
    add_headers(&section, endpoint.as_mut());
    let trust = credentials::trust(&section);
    let settings = endpoint.map(|endpoint| EndpointSettings { endpoint, trust });
    PartialEndpoint { limits, settings }
}

fn without_headers(section: &Section<'_>) -> Option<Endpoint> {
    let secrets = secrets(section);
    let format = section.parse("format", |text| values::keyword(text, FORMATS));
    let format = format.unwrap_or(Format::Standard);
    let timeout = limits::timeout(section).unwrap_or(limits::DEFAULT_TIMEOUT);
    let url = section.require("url", "it is where to POST")?;
    url.parse_secret(|url| {
        Endpoint::new(url, secrets, format, timeout).map_err(|error| error.to_string())
    })
}

fn secrets(section: &Section<'_>) -> Vec<Secret> {
    let Some(field) = section.require("secret", MAKE_A_SECRET) else {
        return Vec::new();
    };
    let if_empty = format!("it is empty; {MAKE_A_SECRET}");
    credentials::secrets(field, &if_empty, |text| {
        let secret = text.parse::<Secret>();
        secret.map_err(|error| format!("{error}; {MAKE_A_SECRET}"))
    })
}

/// The headers are checked even if there is no endpoint to add them to.
fn add_headers(section: &Section<'_>, mut endpoint: Option<&mut Endpoint>) {
    for (name, header) in section.entries("headers") {
        header.parse_secret(|value| {
            let outcome = match &mut endpoint {
                Some(endpoint) => endpoint.set_header(name, value),
                None => Endpoint::check_header(name, value).map(drop),
            };
            outcome.map_err(|error| error.to_string())
        });
    }
}
