//! The `email` of a subscription or a step: the mail that it sends.

use outboxd_email::{ATTACHMENT_FIELDS, FIELDS, Mailbox};
use outboxd_template::{Escape, is_template};
use serde_json::{Map, Value};

use super::model::Config;
use super::reader::Field;
use super::yaml::Kind;
use super::{nearest, scope, shape};

/// A target is at most 1 MiB, and is stored with each dispatch.
const MAX_BYTES: usize = 256 << 10;

pub(super) fn read(config: &Config, field: &Field<'_>) -> Map<String, Value> {
    let section = field.section(FIELDS);
    let has = |key| section.get(key).is_some();
    if !has("cc") && !has("bcc") {
        section.require(
            "to",
            "it is an address, such as \"{{ payload.email }}\", or a list",
        );
    }
    if !has("template") {
        section.require(
            "subject",
            "a mail needs a `template`, or a `subject` with `text` or `html`",
        );
        if has("subject") && !has("html") {
            section.require("text", "a mail needs `text`, `html` or both");
        }
    }
    let value = |key: &str, field: &Field<'_>| match key {
        "to" | "cc" | "bcc" | "from" | "reply_to" => addresses(field),
        "template" => template(config, field),
        "headers" => field
            .entries()
            .into_iter()
            .map(|(name, field)| (name, header(name, &field)))
            .collect(),
        "attachments" => field.items().iter().map(attachment).collect(),
        _ => text(field),
    };
    let mail: Map<String, Value> = FIELDS
        .iter()
        .filter_map(|key| Some(((*key).to_owned(), value(key, section.get(key)?))))
        .collect();
    if serde_json::to_string(&mail)
        .is_ok_and(|json| json.len() > MAX_BYTES || json.contains("\\u0000"))
    {
        field.report_key(
            "it is over 256 KiB, or holds a NUL; put bodies and files under templates/",
        );
    }
    mail
}

fn text(field: &Field<'_>) -> Value {
    shape::text(field, Escape::None)
        .map(|text| text.source().to_owned())
        .into()
}

fn object(field: &Field<'_>, keys: &[&'static str], required: &str) -> Value {
    let section = field.section(keys);
    section.require(required, "it has no default");
    keys.iter()
        .filter_map(|key| Some((*key, text(section.get(key)?))))
        .collect()
}

fn addresses(field: &Field<'_>) -> Value {
    match field.kind() {
        Kind::List(_) => field.items().iter().map(addresses).collect(),
        Kind::Map(_) => object(field, &["name", "address"], "address"),
        _ => {
            let address = text(field);
            if address
                .as_str()
                .is_some_and(|text| !text.is_empty() && !is_template(text))
            {
                field.parse(|text| Mailbox::parse(text).map_err(str::to_owned));
            }
            address
        }
    }
}

fn template(config: &Config, field: &Field<'_>) -> Value {
    let (name, known) = (text(field), &config.email.templates);
    if let Some(name) = name
        .as_str()
        .filter(|name| !is_template(name) && !known.contains_key(*name))
    {
        let names: std::collections::BTreeSet<&String> = known.keys().collect();
        field.report(format!(
            "there is no templates/{name}/subject.txt beside this file; {}",
            nearest(name, names)
        ));
    }
    // Without flows, its files have been checked already.
    let used = name.as_str().and_then(|name| known.get(name)).filter(|_| {
        config
            .names
            .flows
            .as_ref()
            .is_some_and(|flows| !flows.is_empty())
    });
    for text in used
        .into_iter()
        .flat_map(|template| [&template.subject, &template.text, &template.html])
        .flatten()
    {
        scope::mistakes(text.source(), field.scope())
            .iter()
            .for_each(|mistake| field.report(format!("in its files, {mistake}")));
    }
    name
}

fn header(name: &str, field: &Field<'_>) -> Value {
    if let Err(cause) = outboxd_email::check_header_name(name) {
        field.report_key(cause);
    }
    text(field)
}

/// A lone template may yield one, or a list.
fn attachment(field: &Field<'_>) -> Value {
    let attachment = match field.kind() {
        Kind::Map(_) => object(field, ATTACHMENT_FIELDS, "filename"),
        _ => text(field),
    };
    let is_whole = attachment.as_str().map_or_else(
        || attachment.get("text").is_some() != attachment.get("base64").is_some(),
        is_template,
    );
    if !is_whole {
        field.report(
            "expected a `filename` with either `text` or `base64`; fixed files go in templates/NAME/attachments/",
        );
    }
    attachment
}
