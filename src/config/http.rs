//! `http`, `network` and `sources`: who may come in, and where URLs from outside may lead.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use outboxd_webhook::Secret;

use super::credentials;
use super::model::{Config, Role, Source, Token};
use super::reader::{Field, Section};
use super::values::{self, DAY};
use crate::policy::inbound::Scheme;

const ROLES: &[(&str, Role)] = &[
    ("admin", Role::Admin),
    ("publish", Role::Publish),
    ("read", Role::Read),
];
const ALWAYS_REDACTED: [&str; 7] = [
    "access_token",
    "api_key",
    "client_secret",
    "password",
    "private_key",
    "refresh_token",
    "secret",
];
const DEFAULT_TOLERANCE: Duration = Duration::from_secs(300);

/// Makes a signature scheme from the field that holds its secrets.
type SchemeReader = fn(&Field<'_>) -> Scheme;

const SCHEMES: &[(&str, SchemeReader)] = &[
    ("github", |field| Scheme::GitHub(plain_secrets(field))),
    ("stripe", |field| Scheme::Stripe(plain_secrets(field))),
    ("standard", |field| Scheme::Standard(signing_keys(field))),
];

pub(super) fn read(config: &mut Config, field: &Field<'_>) {
    let section = field.section(&["listen", "tokens", "trace_url"]);
    section.set("listen", &mut config.listen, listen_address);
    section.set("trace_url", &mut config.trace_url, trace_url);
    let mut digests = HashSet::new();
    let mut tokens = Vec::new();
    for (index, item) in section.items("tokens").iter().enumerate() {
        tokens.extend(token(item, index + 1, &mut digests));
    }
    config.tokens = tokens;
}

fn listen_address(text: &str) -> Result<Option<SocketAddr>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    values::address(text).map(Some)
}

fn trace_url(text: &str) -> Result<Option<String>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    let is_url = text.starts_with("http://") || text.starts_with("https://");
    if !is_url || !text.contains("{trace_id}") {
        return Err("expected a URL with {trace_id} in it".to_owned());
    }
    Ok(Some(text.to_owned()))
}

/// `number` counts the tokens from 1. `earlier` holds the digests of those before this one.
fn token(item: &Field<'_>, number: usize, earlier: &mut HashSet<[u8; 32]>) -> Option<Token> {
    let section = item.section(&["token", "role", "tenant", "name"]);
    let digest = section
        .require("token", "make one with: openssl rand -hex 32")
        .and_then(|field| field.parse_secret(|text| new_digest(text, earlier)));
    let role = section
        .require("role", "it is admin, publish or read")
        .and_then(|field| field.parse(|text| values::keyword(text, ROLES)));
    let name = section.parse("name", values::label);
    let tenant = section.parse("tenant", values::label);
    // A token whose tenant cannot be read must not become a token for every tenant.
    if section.has("tenant") && tenant.is_none() {
        return None;
    }
    Some(Token {
        digest: digest?,
        name: name.unwrap_or_else(|| format!("token-{number}")),
        role: role?,
        tenant,
    })
}

fn new_digest(token: &str, earlier: &mut HashSet<[u8; 32]>) -> Result<[u8; 32], String> {
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("expected ASCII with no space".to_owned());
    }
    let digest = Token::digest(token);
    if !earlier.insert(digest) {
        return Err("an earlier token is the same".to_owned());
    }
    Ok(digest)
}

pub(super) fn network(config: &mut Config, field: &Field<'_>) {
    let section = field.section(&["allow_private"]);
    for range in section.items("allow_private") {
        range.parse(|text| config.reach.allow(text));
    }
}

pub(super) fn sources(config: &Config, field: &Field<'_>) -> BTreeMap<String, Source> {
    let mut sources = BTreeMap::new();
    for (name, field) in field.named_entries() {
        if name.contains('/') {
            field.report_key("the name of a source is part of a path, so it holds no /");
        }
        if let Some(source) = source(config, &field) {
            sources.insert(name.to_owned(), source);
        }
    }
    sources
}

fn source(config: &Config, field: &Field<'_>) -> Option<Source> {
    let section = field.section(&["scheme", "secret", "redact", "tenant", "tolerance"]);
    let mut redact = Vec::new();
    if let Some(keys) = section.get("redact") {
        redact = keys.parse_items(values::json_key);
    }
    redact.extend(ALWAYS_REDACTED.map(str::to_owned));
    redact.extend_from_slice(&config.ledger.forbidden_keys);
    let tolerance = section.parse("tolerance", |text| {
        values::duration(text, Duration::from_secs(1)..=DAY)
    });
    let tenant = section.parse("tenant", values::label);
    Some(Source {
        scheme: scheme(&section)?,
        redact,
        tenant,
        tolerance: tolerance.unwrap_or(DEFAULT_TOLERANCE),
    })
}

fn scheme(section: &Section<'_>) -> Option<Scheme> {
    let secret = section.require(
        "secret",
        "it is the sender's signing secret, or a list while rotating",
    );
    let scheme = section.require("scheme", "it is github, stripe or standard")?;
    let read_scheme = scheme.parse(|text| values::keyword(text, SCHEMES))?;
    secret.map(read_scheme)
}

fn plain_secrets(field: &Field<'_>) -> Vec<String> {
    credentials::secrets(field, "it is empty", |text| Ok(text.to_owned()))
}

fn signing_keys(field: &Field<'_>) -> Vec<Secret> {
    credentials::secrets(field, "it is empty", |text| {
        text.parse::<Secret>().map_err(|error| error.to_string())
    })
}
