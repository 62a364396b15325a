//! A connector of `kind: http`.

use std::sync::Arc;

use outboxd_connector::Address;
use outboxd_connector::http::{self, Http, Login, OAuth2, SendIn};
use outboxd_http::header::HeaderMap;
use outboxd_template::{Escape, Shape, is_template};
use outboxd_webhook::Endpoint;

use super::fields::{address, default_template, template};
use crate::config::model::ConnectorSettings;
use crate::config::reader::{Field, Section};
use crate::config::{credentials, shape, values};

const SCHEMES: &[&str] = &["https", "http"];
const OAUTH2_KEYS: &[&str] = &[
    "token_url",
    "client_id",
    "client_secret",
    "scope",
    "audience",
    "send_in",
];

pub(super) fn read(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = read_url(section);
    let method = match section.get("method") {
        Some(field) => template(field, |name| http::method(name).map(drop)),
        None => default_template("POST"),
    };
    let path = match section.get("path") {
        Some(field) => shape::text(field, Escape::Url),
        None => default_template(""),
    };
    let body = section.get("body").and_then(read_body);
    let headers = section.get("headers").map(read_headers);
    let auth = section.get("auth").and_then(read_login);
    let trust = credentials::trust(section);
    let settings = Http {
        url: url?,
        method: method?,
        path: path?,
        body,
        headers: headers.unwrap_or_default(),
        auth,
    };
    Some(ConnectorSettings::Http(Box::new(settings), trust))
}

fn read_url(section: &Section<'_>) -> Option<Address> {
    let url = address(section, "url", SCHEMES);
    if let Some(field) = section.get("url")
        && field.try_text().is_ok_and(|text| text.contains("{{"))
    {
        field.report("it is not a template; put the part that varies in `path`");
    }
    url
}

fn read_body(field: &Field<'_>) -> Option<Arc<Shape>> {
    // `shape::read` has reported whatever would not compile.
    let shape = Shape::compile(&shape::read(field)).ok()?;
    Some(Arc::new(shape))
}

fn read_headers(field: &Field<'_>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, field) in field.entries() {
        let header = field.parse_secret(|value| {
            if is_template(value) {
                return Err("a header is not a template".to_owned());
            }
            Endpoint::check_header(name, value).map_err(|error| error.to_string())
        });
        if let Some((name, value)) = header {
            headers.append(name, value);
        }
    }
    headers
}

fn read_login(field: &Field<'_>) -> Option<Login> {
    let section = field.section(&["bearer", "basic", "oauth2"]);
    let bearer = section.get("bearer");
    let basic = section.get("basic");
    let oauth2 = section.get("oauth2");
    match (bearer, basic, oauth2) {
        (Some(_), None, None) => read_secret(&section, "bearer").map(Login::Bearer),
        (None, Some(basic), None) => read_basic(basic),
        (None, None, Some(oauth2)) => read_oauth2(oauth2),
        _ => {
            field.report_key("expected one of `bearer`, `basic` and `oauth2`");
            None
        }
    }
}

fn read_basic(field: &Field<'_>) -> Option<Login> {
    let section = field.section(&["username", "password"]);
    // Some APIs take a key as the user name, and no password.
    let password = section.get("password").and_then(Field::text);
    let username = read_secret(&section, "username")?;
    Some(Login::Basic {
        username,
        password: password.unwrap_or_default().trim().to_owned(),
    })
}

fn read_oauth2(field: &Field<'_>) -> Option<Login> {
    let section = field.section(OAUTH2_KEYS);
    let token_url = address(&section, "token_url", SCHEMES);
    let client_id = read_secret(&section, "client_id");
    let client_secret = read_secret(&section, "client_secret");
    let mut parameters = Vec::new();
    for key in ["scope", "audience"] {
        if let Some(field) = section.get(key) {
            let words: Vec<String> = field.items().iter().filter_map(Field::text).collect();
            parameters.push((key, words.join(" ")));
        }
    }
    let send_in = section.parse("send_in", |text| {
        values::keyword(text, &[("header", SendIn::Header), ("body", SendIn::Body)])
    });
    Some(Login::OAuth2(Box::new(OAuth2 {
        token_url: token_url?,
        client_id: client_id?,
        client_secret: client_secret?,
        parameters,
        send_in: send_in.unwrap_or_default(),
    })))
}

/// Reads a required part of a login, which no message may quote.
fn read_secret(section: &Section<'_>, key: &str) -> Option<String> {
    let field = section.require(key, "the login needs it")?;
    field.parse_secret(|text| {
        if text.is_empty() || text.contains(char::is_control) {
            return Err("it is empty, or holds a line break".to_owned());
        }
        Ok(text.to_owned())
    })
}
