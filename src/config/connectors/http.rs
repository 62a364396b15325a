//! A connector of `kind: http`.

use std::sync::Arc;

use outboxd_connector::http::{self, Http, Login, OAuth2};
use outboxd_template::{Escape, Shape, Text};
use outboxd_webhook::Endpoint;

use super::{address, template};
use crate::config::model::ConnectorSettings;
use crate::config::reader::{Field, Section};
use crate::config::{endpoints, shape, values};

pub(super) const KEYS: &[&str] = &[
    "url", "method", "path", "body", "headers", "auth", "ca_file",
];
const SCHEMES: &[&str] = &["https", "http"];

pub(super) fn read(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = address(section, "url", SCHEMES);
    if let Some(field) = section
        .get("url")
        .filter(|field| field.try_text().is_ok_and(|url| url.contains("{{")))
    {
        field.report("it is not a template; put the part that varies in `path`");
    }
    let plain = |text| Text::compile(text, Escape::None).ok();
    let method = section.get("method").map_or_else(
        || plain("POST"),
        |field| template(field, |name| http::method(name).map(drop)),
    );
    let path = section
        .get("path")
        .map_or_else(|| plain(""), |field| shape::text(field, Escape::Url));
    let body = section
        .get("body")
        .and_then(|field| Shape::compile(&shape::read(field)).ok())
        .map(Arc::new);
    let header = |(name, field): (&str, Field<'_>)| {
        field.parse_secret(|value| match outboxd_template::is_template(value) {
            true => Err("a header is not a template".to_owned()),
            false => Endpoint::check_header(name, value).map_err(|error| error.to_string()),
        })
    };
    let headers = section
        .get("headers")
        .map(Field::entries)
        .unwrap_or_default()
        .into_iter()
        .filter_map(header)
        .collect();
    let (auth, trust) = (
        section.get("auth").and_then(login),
        endpoints::trust(section),
    );
    Some(ConnectorSettings::Http(
        Box::new(Http {
            url: url?,
            method: method?,
            path: path?,
            body,
            headers,
            auth,
        }),
        trust,
    ))
}

fn secret(section: &Section<'_>, key: &str) -> Option<String> {
    section
        .require(key, "the login needs it")?
        .parse_secret(
            |text| match text.is_empty() || text.contains(char::is_control) {
                true => Err("it is empty, or holds a line break".to_owned()),
                false => Ok(text.to_owned()),
            },
        )
}

fn login(field: &Field<'_>) -> Option<Login> {
    let section = field.section(&["bearer", "basic", "oauth2"]);
    match (
        section.get("bearer"),
        section.get("basic"),
        section.get("oauth2"),
    ) {
        (Some(_), None, None) => secret(&section, "bearer").map(Login::Bearer),
        (None, Some(basic), None) => {
            let basic = basic.section(&["username", "password"]);
            // Some APIs take a key as the user name, and no password.
            let password = basic
                .get("password")
                .and_then(Field::text)
                .unwrap_or_default()
                .trim()
                .to_owned();
            Some(Login::Basic {
                username: secret(&basic, "username")?,
                password,
            })
        }
        (None, None, Some(grant)) => oauth2(grant).map(|grant| Login::OAuth2(Box::new(grant))),
        _ => {
            field.report_key("expected one of `bearer`, `basic` and `oauth2`");
            None
        }
    }
}

fn oauth2(field: &Field<'_>) -> Option<OAuth2> {
    let section = field.section(&[
        "token_url",
        "client_id",
        "client_secret",
        "scope",
        "audience",
        "send_in",
    ]);
    let token_url = address(&section, "token_url", SCHEMES);
    let (client_id, client_secret) = (
        secret(&section, "client_id"),
        secret(&section, "client_secret"),
    );
    let words = |field: &Field<'_>| {
        field
            .items()
            .iter()
            .filter_map(Field::text)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let parameters = ["scope", "audience"]
        .into_iter()
        .filter_map(|key| Some((key, words(section.get(key)?))))
        .collect();
    let is_in_body = section.parse("send_in", |text| {
        values::keyword(text, &[("header", false), ("body", true)])
    });
    Some(OAuth2 {
        token_url: token_url?,
        client_id: client_id?,
        client_secret: client_secret?,
        parameters,
        is_in_body: is_in_body.unwrap_or(false),
    })
}
