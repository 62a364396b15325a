//! A dispatch's target, filled in from its event. An error names the field, and never quotes the event.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::{Dispatch, one_line};
use outboxd_template::{Scope, Text};
use serde_json::Value;

use crate::header::Mailbox;
use crate::target::Target;

const MAX_RECIPIENTS: usize = 1000;

/// The keys of an attachment.
pub const ATTACHMENT_FIELDS: &[&str] = &["filename", "content_type", "text", "base64"];

/// A folder under `templates/`.
#[derive(Clone, Default)]
pub struct Template {
    /// `subject.txt`
    pub subject: Option<Text>,
    /// `body.txt`
    pub text: Option<Text>,
    /// `body.html`
    pub html: Option<Text>,
    /// The files in `attachments/`.
    pub attachments: Vec<Attachment>,
}

/// A file to send.
#[derive(Clone)]
pub struct Attachment {
    /// What the recipient sees.
    pub filename: String,
    /// By default it follows the name's extension.
    pub content_type: Option<String>,
    /// The file itself.
    pub content: Vec<u8>,
}

pub(crate) struct Draft {
    pub(crate) from: Option<Mailbox>,
    pub(crate) to: Vec<Mailbox>,
    pub(crate) cc: Vec<Mailbox>,
    pub(crate) bcc: Vec<Mailbox>,
    pub(crate) reply_to: Vec<Mailbox>,
    pub(crate) subject: String,
    pub(crate) text: Option<String>,
    pub(crate) html: Option<String>,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) attachments: Vec<Attachment>,
}

impl Draft {
    pub(crate) fn new(
        target: &Target,
        dispatch: &Dispatch,
        templates: &HashMap<String, Template>,
    ) -> Result<Self, String> {
        let filler = Filler {
            target,
            scope: Scope::new(
                &dispatch.event,
                dispatch
                    .step
                    .as_ref()
                    .and_then(|step| step.variables.as_deref()),
            ),
        };
        let (name, none) = (filler.value("template")?, Template::default());
        let template = match &name {
            Value::Null => &none,
            name => name
                .as_str()
                .and_then(|name| templates.get(name))
                .ok_or_else(|| {
                    let written = &target.template;
                    format!(
                        "template: {} names no folder with a subject.txt under templates/",
                        one_line(written, 100)
                    )
                })?,
        };
        let part = |key: &str, file: &str, stored: &Option<Text>| match (
            target.text(key, &filler.scope)?,
            stored,
        ) {
            (None, Some(stored)) => {
                let place = |error| {
                    format!(
                        "templates/{}/{file}: {error}",
                        name.as_str().unwrap_or_default()
                    )
                };
                stored.render_in(&filler.scope).map(Some).map_err(place)
            }
            (inline, _) => Ok(inline),
        };
        let mut senders = filler.mailboxes("from")?;
        let draft = Self {
            from: senders.pop(),
            to: filler.mailboxes("to")?,
            cc: filler.mailboxes("cc")?,
            bcc: filler.mailboxes("bcc")?,
            reply_to: filler.mailboxes("reply_to")?,
            subject: part("subject", "subject.txt", &template.subject)?
                .ok_or("subject: a mail needs a `subject` or a `template`")?,
            text: part("text", "body.txt", &template.text)?,
            html: part("html", "body.html", &template.html)?,
            headers: filler.headers()?,
            attachments: [template.attachments.clone(), filler.attachments()?].concat(),
        };
        match draft.recipients().count() {
            0 => Err("to: there is no recipient".to_owned()),
            count if count > MAX_RECIPIENTS => Err(format!(
                "to, cc and bcc: {count} recipients are over {MAX_RECIPIENTS}"
            )),
            _ if !senders.is_empty() => Err("from: a mail has one sender".to_owned()),
            _ if draft.text.is_none() && draft.html.is_none() => {
                Err("text: a mail needs `text`, `html` or a `template`".to_owned())
            }
            _ => Ok(draft),
        }
    }

    /// Each with its field and its place in it.
    pub(crate) fn recipients(&self) -> impl Iterator<Item = (&'static str, usize, &Mailbox)> {
        let fields = [("to", &self.to), ("cc", &self.cc), ("bcc", &self.bcc)].into_iter();
        fields.flat_map(|(key, list)| {
            list.iter()
                .enumerate()
                .map(move |(index, mailbox)| (key, index, mailbox))
        })
    }
}

struct Filler<'a> {
    target: &'a Target,
    scope: Scope<'a>,
}

impl Filler<'_> {
    fn value(&self, key: &str) -> Result<Value, String> {
        self.target.value(key, &self.scope)
    }

    /// A lone value is a list of one, and what is null or empty is left out.
    fn items(&self, key: &str) -> Result<Vec<Value>, String> {
        let as_list = |value| {
            if let Value::Array(items) = value {
                items
            } else {
                vec![value]
            }
        };
        let items = as_list(self.value(key)?).into_iter().flat_map(as_list);
        Ok(items
            .filter(|item| !item.is_null() && item.as_str() != Some(""))
            .collect())
    }

    fn mailboxes(&self, key: &str) -> Result<Vec<Mailbox>, String> {
        let mailbox = |(index, item): (usize, &Value)| {
            let mailbox = match (item.as_str(), item["address"].as_str()) {
                (Some(text), _) => Mailbox::parse(text),
                (_, Some(address)) => {
                    Mailbox::new(item["name"].as_str().unwrap_or_default(), address)
                }
                _ => Err("expected an address, or {name, address}"),
            };
            mailbox.map_err(|cause| format!("{key}[{index}]: {cause}"))
        };
        self.items(key)?.iter().enumerate().map(mailbox).collect()
    }

    fn headers(&self) -> Result<Vec<(String, String)>, String> {
        let header = |(name, value): (String, Value)| match scalar(&value) {
            Some(text) => Ok((name, text)),
            None => Err(format!("headers.{}: expected text", one_line(&name, 60))),
        };
        match self.value("headers")? {
            Value::Null => Ok(Vec::new()),
            Value::Object(headers) => headers
                .into_iter()
                .filter(|(_, value)| !value.is_null())
                .map(header)
                .collect(),
            _ => Err("headers: expected an object".to_owned()),
        }
    }

    fn attachments(&self) -> Result<Vec<Attachment>, String> {
        let named = |(index, item)| {
            attachment(item).map_err(|cause| format!("attachments[{index}]: {cause}"))
        };
        self.items("attachments")?
            .iter()
            .enumerate()
            .map(named)
            .collect()
    }
}

fn attachment(item: &Value) -> Result<Attachment, &'static str> {
    let content = match (scalar(&item["text"]), item["base64"].as_str()) {
        (Some(text), None) => text.into_bytes(),
        (None, Some(encoded)) => STANDARD
            .decode(encoded.split_whitespace().collect::<String>())
            .map_err(|_| "`base64` is not base64")?,
        _ => return Err("it needs either `text` or `base64`"),
    };
    let filename = scalar(&item["filename"]).ok_or("it needs a `filename`")?;
    Ok(Attachment {
        filename,
        content_type: scalar(&item["content_type"]),
        content,
    })
}

fn scalar(value: &Value) -> Option<String> {
    value
        .as_str()
        .map(str::to_owned)
        .or_else(|| value.as_bool().map(|flag| flag.to_string()))
}
