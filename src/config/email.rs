//! `email`: the relay that takes all mail.

use std::time::Duration;

use outboxd_email::{Authorities, Mailbox, Relay, Tls};

use super::model::Config;
use super::reader::{Field, Section};
use super::{limits, values};
use crate::policy::names::Destination;

const KEYS: &[&str] = &[
    "host", "port", "tls", "username", "password", "ca_file", "from", "timeout", "events",
];
/// Each with its usual port.
const MODES: &[(&str, (Tls, u16))] = &[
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
    if matches!(field.kind(), super::yaml::Kind::Map(keys) if !keys.is_empty()) {
        config.limits.insert(
            Destination::email(),
            limits::read(&section, Some(DEFAULT_CONCURRENCY)),
        );
    }
    config.email.timeout = limits::timeout(&section).unwrap_or(DEFAULT_TIMEOUT);
    config.email.has_events = section.parse("events", values::boolean).unwrap_or(false);
    config.relay = relay(&section);
    let from = match config.relay {
        Some(_) => section.require(
            "from",
            "it is the sender, such as \"Shop <shop@example.com>\"",
        ),
        None => section.get("from"),
    };
    config.email.from =
        from.and_then(|field| field.parse(|text| Mailbox::parse(text).map_err(str::to_owned)));
}

/// An empty value is an absent one, so that `${SMTP_HOST:-}` serves `dev` too.
fn relay(section: &Section<'_>) -> Option<Relay> {
    let (tls, usual_port) = section
        .parse("tls", |text| values::keyword(text, MODES))
        .unwrap_or(MODES[0].1);
    let port = section
        .parse("port", |text| values::whole(text, 1..=65_535))
        .unwrap_or(usual_port);
    if let (Some(field), None, 25 | 587) = (section.get("port"), section.get("tls"), port) {
        field.report(format!(
            "port {port} is not for implicit TLS, the default; set `tls: starttls` or `tls: none`"
        ));
    }
    let authorities = section.get("ca_file").and_then(|field| {
        Authorities::from_pem(&field.file()?)
            .map_err(|cause| field.report(cause))
            .ok()
    });
    let host = section
        .get("host")
        .and_then(|field| field.parse_secret(host))
        .filter(|host| !host.is_empty());
    let login = login(section, host.is_some());
    Some(Relay {
        host: host?,
        port,
        tls,
        authorities,
        login,
    })
}

fn login(section: &Section<'_>, has_host: bool) -> Option<(String, String)> {
    let keys = ["username", "password"];
    keys.iter().find_map(|key| section.get(key))?;
    let fields = keys.map(|key| section.require(key, "a login has both"));
    let [username, password] = fields.map(|field| Some(field?.text()?.trim().to_owned()));
    let (username, password) = (username?, password?);
    // Without the login, a relay would refuse each recipient for good.
    if has_host && username.is_empty() != password.is_empty() {
        fields[usize::from(password.is_empty())]?
            .report_lack("it is empty, and a login has both parts".to_owned());
    }
    (!username.is_empty()).then_some((username, password))
}

fn host(text: &str) -> Result<String, String> {
    match text.is_empty() || text.parse::<std::net::IpAddr>().is_ok() || url::Host::parse(text).is_ok() {
        true => Ok(text.trim_matches(['[', ']']).to_owned()),
        false => {
            Err("expected a host alone, such as smtp.example.com; the port and the login have keys of their own"
                .to_owned())
        }
    }
}
