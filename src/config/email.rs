//! `email`: the relay that takes all mail.

use std::net::IpAddr;
use std::time::Duration;

use outboxd_email::{Authorities, Mailbox, Relay, Tls};

use super::model::Config;
use super::reader::{Field, Section};
use super::{limits, values, yaml};
use crate::policy::names::Destination;

const KEYS: &[&str] = &[
    "host", "port", "tls", "username", "password", "ca_file", "from", "timeout", "events",
];
/// The values of `tls`, each with its usual port. The first is the default.
const TLS_MODES: &[(&str, (Tls, u16))] = &[
    ("implicit", (Tls::Implicit, 465)),
    ("starttls", (Tls::StartTls, 587)),
    ("none", (Tls::None, 25)),
];
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// Each attempt in flight is a connection, and relays allow few.
const DEFAULT_CONCURRENCY: usize = 8;

pub(super) fn read(config: &mut Config, field: &Field<'_>) {
    let section = field.section(&[KEYS, limits::KEYS].concat());
    // An empty section, as in the defaults, defines no destination.
    if matches!(field.kind(), yaml::Kind::Map(keys) if !keys.is_empty()) {
        let limits = limits::read(&section, Some(DEFAULT_CONCURRENCY));
        config.limits.insert(Destination::email(), limits);
    }
    config.email.timeout = limits::timeout(&section).unwrap_or(DEFAULT_TIMEOUT);
    config.email.has_events = section.parse("events", values::boolean).unwrap_or(false);
    config.relay = relay(&section);
    if config.relay.is_some() {
        let advice = r#"it is the sender, such as "Shop <shop@example.com>""#;
        section.require("from", advice);
    }
    config.email.from = section.parse("from", |text| Mailbox::parse(text).map_err(str::to_owned));
}

/// An empty `host` counts as none, so that a file with `${SMTP_HOST:-}` serves `dev` too.
fn relay(section: &Section<'_>) -> Option<Relay> {
    let mode = section.parse("tls", |text| values::keyword(text, TLS_MODES));
    let (tls, usual_port) = mode.unwrap_or(TLS_MODES[0].1);
    let port = port(section).unwrap_or(usual_port);
    let authorities = section.get("ca_file").and_then(authorities);
    let host = section
        .get("host")
        .and_then(|field| field.parse_secret(host));
    let host = host.filter(|host| !host.is_empty());
    let login = login(section);
    let host = host?;
    if let Some((username, password)) = &login {
        check_both_parts(section, username, password);
    }
    Some(Relay {
        host,
        port,
        tls,
        authorities,
        login: login.filter(|(username, _)| !username.is_empty()),
    })
}

fn port(section: &Section<'_>) -> Option<u16> {
    let field = section.get("port")?;
    let port = field.parse(|text| values::whole(text, 1..=65_535))?;
    if matches!(port, 25 | 587) && !section.has("tls") {
        field.report(format!(
            "port {port} is not for implicit TLS, the default; set `tls: starttls` or `tls: none`"
        ));
    }
    Some(port)
}

fn authorities(field: &Field<'_>) -> Option<Authorities> {
    let pem = field.file()?;
    let authorities = Authorities::from_pem(&pem);
    authorities.map_err(|cause| field.report(cause)).ok()
}

/// The user name and the password, either of which may be empty.
fn login(section: &Section<'_>) -> Option<(String, String)> {
    if !section.has("username") && !section.has("password") {
        return None;
    }
    let read = |key| section.require(key, "a login has both")?.trimmed_text();
    let username = read("username");
    let password = read("password");
    username.zip(password)
}

/// Half a login is reported, because a relay that gets no login refuses each recipient for good.
fn check_both_parts(section: &Section<'_>, username: &str, password: &str) {
    if username.is_empty() == password.is_empty() {
        return;
    }
    let empty_key = if username.is_empty() {
        "username"
    } else {
        "password"
    };
    if let Some(field) = section.get(empty_key) {
        field.report_lack("it is empty, and a login has both parts".to_owned());
    }
}

fn host(text: &str) -> Result<String, String> {
    let is_host = text.parse::<IpAddr>().is_ok() || url::Host::parse(text).is_ok();
    if !is_host && !text.is_empty() {
        let cause = "expected a host alone, such as smtp.example.com; \
                     the port and the login have keys of their own";
        return Err(cause.to_owned());
    }
    Ok(text.trim_matches(['[', ']']).to_owned())
}
