//! `http`, `network` and `sources`: who may come in, and where URLs from outside may lead.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::credentials;
use super::model::{Config, Role, Source, Token};
use super::reader::{Field, Section};
use super::values::{self, DAY};
use crate::policy::inbound::Scheme;

const ALWAYS_REDACTED: &str =
    "access_token api_key client_secret password private_key refresh_token secret";

pub(super) fn read(config: &mut Config, field: &Field<'_>) {
    let section = field.section(&["listen", "tokens", "trace_url"]);
    section.set("listen", &mut config.listen, |text| {
        (!text.is_empty())
            .then(|| values::address(text))
            .transpose()
    });
    section.set("trace_url", &mut config.trace_url, |text| match text {
        "" => Ok(None),
        _ if text.contains("{trace_id}")
            && ["http://", "https://"]
                .iter()
                .any(|start| text.starts_with(start)) =>
        {
            Ok(Some(text.to_owned()))
        }
        _ => Err("expected a URL with {trace_id} in it".to_owned()),
    });
    let (mut seen, items) = (
        HashSet::new(),
        section.get("tokens").map(Field::items).unwrap_or_default(),
    );
    let token = |(index, item): (usize, &Field<'_>)| {
        let section = item.section(&["token", "role", "tenant", "name"]);
        let digest = section
            .require("token", "make one with: openssl rand -hex 32")
            .and_then(|field| {
                field.parse_secret(|text| match Token::digest(text) {
                    _ if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                        Err("expected ASCII with no space".to_owned())
                    }
                    digest if seen.insert(digest) => Ok(digest),
                    _ => Err("an earlier token is the same".to_owned()),
                })
            });
        let roles = [
            ("admin", Role::Admin),
            ("publish", Role::Publish),
            ("read", Role::Read),
        ];
        let role = section
            .require("role", "it is admin, publish or read")
            .and_then(|field| field.parse(|text| values::keyword(text, &roles)));
        let name = section
            .parse("name", values::label)
            .unwrap_or(format!("token-{}", index + 1));
        // A tenant that cannot be read must not leave a token for all.
        let tenant = section
            .get("tenant")
            .map_or(Some(None), |field| field.parse(values::label).map(Some));
        Some(Token {
            digest: digest?,
            name,
            role: role?,
            tenant: tenant?,
        })
    };
    config.tokens = items.iter().enumerate().filter_map(token).collect();
}

pub(super) fn network(config: &mut Config, field: &Field<'_>) {
    for range in field
        .section(&["allow_private"])
        .get("allow_private")
        .map(Field::items)
        .unwrap_or_default()
    {
        range.parse(|text| config.reach.allow(text));
    }
}

pub(super) fn sources(config: &Config, field: &Field<'_>) -> BTreeMap<String, Source> {
    let source = |(name, field): (&str, Field<'_>)| {
        if name.contains('/') {
            field.report_key("the name of a source is part of a path, so it holds no /");
        }
        let section = field.section(&["scheme", "secret", "redact", "tenant", "tolerance"]);
        let listed = section.get("redact").map(Field::items).unwrap_or_default();
        let mut redact: Vec<String> = listed
            .iter()
            .filter_map(|key| key.parse(values::json_key))
            .collect();
        redact.extend(
            ALWAYS_REDACTED
                .split(' ')
                .map(str::to_owned)
                .chain(config.ledger.forbidden_keys.iter().cloned()),
        );
        let tolerance = section.parse("tolerance", |text| {
            values::duration(text, Duration::from_secs(1)..=DAY)
        });
        let (tenant, tolerance) = (
            section.parse("tenant", values::label),
            tolerance.unwrap_or(Duration::from_secs(300)),
        );
        Some((
            name.to_owned(),
            Source {
                scheme: scheme(&section)?,
                redact,
                tenant,
                tolerance,
            },
        ))
    };
    field
        .named_entries()
        .into_iter()
        .filter_map(source)
        .collect()
}

fn scheme(section: &Section<'_>) -> Option<Scheme> {
    let secret = section.require(
        "secret",
        "it is the sender's signing secret, or a list while rotating",
    );
    let names = ["github", "stripe", "standard"].map(|name| (name, name));
    let name = section
        .require("scheme", "it is github, stripe or standard")?
        .parse(|text| values::keyword(text, &names))?;
    let plain = |field| credentials::secrets(field, "it is empty", |text| Ok(text.to_owned()));
    Some(match name {
        "github" => Scheme::GitHub(plain(secret?)),
        "stripe" => Scheme::Stripe(plain(secret?)),
        _ => Scheme::Standard(credentials::secrets(secret?, "it is empty", |text| {
            text.parse().map_err(|error| format!("{error}"))
        })),
    })
}
