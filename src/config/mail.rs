//! The `email` of a subscription or a step: the mail that it sends.

use std::collections::BTreeSet;

use outboxd_email::{ATTACHMENT_FIELDS, FIELDS, Mailbox, Template};
use outboxd_template::{Escape, is_template};
use serde_json::{Map, Value};

use super::model::Config;
use super::problem::nearest;
use super::reader::{Field, Section};
use super::yaml::Kind;
use super::{scope, shape};

/// The fields go into the target of each dispatch, which is stored with it and is at most 1 MiB.
const MAX_BYTES: usize = 256 << 10;

/// Reads the fields of a mail, with their templates still to be rendered.
pub(super) fn read(config: &Config, field: &Field<'_>) -> Map<String, Value> {
    let section = field.section(FIELDS);
    require_recipient_and_content(&section);
    let mut mail = Map::new();
    for &key in FIELDS {
        if let Some(field) = section.get(key) {
            mail.insert(key.to_owned(), value(config, key, field));
        }
    }
    let json = serde_json::to_string(&mail).unwrap_or_default();
    if json.len() > MAX_BYTES || json.contains("\\u0000") {
        field.report_key(
            "it is over 256 KiB, or holds a NUL; put bodies and files under templates/",
        );
    }
    mail
}

fn require_recipient_and_content(section: &Section<'_>) {
    if !section.has("cc") && !section.has("bcc") {
        let advice = r#"it is an address, such as "{{ payload.email }}", or a list"#;
        section.require("to", advice);
    }
    if section.has("template") {
        return;
    }
    let advice = "a mail needs a `template`, or a `subject` with `text` or `html`";
    section.require("subject", advice);
    if section.has("subject") && !section.has("html") {
        section.require("text", "a mail needs `text`, `html` or both");
    }
}

fn value(config: &Config, key: &str, field: &Field<'_>) -> Value {
    match key {
        "to" | "cc" | "bcc" | "from" | "reply_to" => addresses(field),
        "template" => template_name(config, field),
        "headers" => headers(field),
        "attachments" => field.items().iter().map(attachment).collect(),
        _ => text(field),
    }
}

/// The source of a template that yields text, or null if it is wrong.
fn text(field: &Field<'_>) -> Value {
    match shape::text(field, Escape::None) {
        Some(text) => text.source().into(),
        None => Value::Null,
    }
}

/// Reads a map of texts that may have `keys`, and must have the key `required`.
fn object(field: &Field<'_>, keys: &[&'static str], required: &str) -> Value {
    let section = field.section(keys);
    section.require(required, "it has no default");
    let mut object = Map::new();
    for &key in keys {
        if let Some(field) = section.get(key) {
            object.insert(key.to_owned(), text(field));
        }
    }
    object.into()
}

fn addresses(field: &Field<'_>) -> Value {
    match field.kind() {
        Kind::List(_) => field.items().iter().map(addresses).collect(),
        Kind::Map(_) => object(field, &["name", "address"], "address"),
        _ => address(field),
    }
}

/// An address with nothing to fill in is checked now.
fn address(field: &Field<'_>) -> Value {
    let address = text(field);
    let source = address.as_str().unwrap_or_default();
    if !source.is_empty() && !is_template(source) {
        field.parse(|text| Mailbox::parse(text).map_err(str::to_owned));
    }
    address
}

/// Reads the name of a folder of `templates/`. The name may itself be a template.
fn template_name(config: &Config, field: &Field<'_>) -> Value {
    let value = text(field);
    let Some(name) = value.as_str() else {
        return value;
    };
    let templates = &config.email.templates;
    if let Some(template) = templates.get(name) {
        // Without flows, the files were checked in full when they were read.
        if config.names.has_flows() {
            check_files(template, field);
        }
    } else if !is_template(name) {
        let advice = nearest(name, BTreeSet::from_iter(templates.keys()));
        field.report(format!(
            "there is no templates/{name}/subject.txt beside this file; {advice}"
        ));
    }
    value
}

/// Checks that a template's files read only what is in scope at `field`.
fn check_files(template: &Template, field: &Field<'_>) {
    let parts = [&template.subject, &template.text, &template.html];
    for part in parts.into_iter().flatten() {
        for mistake in scope::mistakes(part.source(), field.scope()) {
            field.report(format!("in its files, {mistake}"));
        }
    }
}

fn headers(field: &Field<'_>) -> Value {
    let mut headers = Map::new();
    for (name, header) in field.entries() {
        if let Err(cause) = outboxd_email::check_header_name(name) {
            header.report_key(cause);
        }
        headers.insert(name.to_owned(), text(&header));
    }
    headers.into()
}

/// An attachment is a map, or a template that yields one attachment or a list of them.
fn attachment(field: &Field<'_>) -> Value {
    let attachment = match field.kind() {
        Kind::Map(_) => object(field, ATTACHMENT_FIELDS, "filename"),
        _ => text(field),
    };
    let is_complete = match attachment.as_str() {
        Some(source) => is_template(source),
        None => attachment.get("text").is_some() != attachment.get("base64").is_some(),
    };
    if !is_complete {
        field.report(
            "expected a `filename` with either `text` or `base64`; \
             fixed files go in templates/NAME/attachments/",
        );
    }
    attachment
}
