//! A dispatch's target, filled in from its event. An error names the field at fault, and never
//! quotes the event.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use outboxd_contract::{Dispatch, one_line};
use outboxd_cpu::spend;
use outboxd_template::{Scope, Text};
use serde_json::Value;

use crate::header::Mailbox;
use crate::target::Target;

const MAX_RECIPIENTS: usize = 1000;
/// lettre compares each header with all those before it.
const MAX_HEADERS: usize = 1000;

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
    /// The name that the recipient sees.
    pub filename: String,
    /// By default, the type is guessed from the name's extension.
    pub content_type: Option<String>,
    /// The file itself.
    pub content: Vec<u8>,
}

/// A mail with all of its templates filled in.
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

/// One of a mail's recipients. A message names a recipient by field and index, never by address.
pub(crate) struct Recipient<'a> {
    /// `to`, `cc` or `bcc`.
    pub(crate) field: &'static str,
    pub(crate) index: usize,
    pub(crate) address: &'a Address,
}

impl Draft {
    pub(crate) fn new(
        target: &Target,
        dispatch: &Dispatch,
        templates: &HashMap<String, Template>,
    ) -> Result<Self, String> {
        let fields = Fields {
            target,
            scope: Scope::new(&dispatch.event, dispatch.step_variables()),
        };
        let no_template = Template::default();
        let (folder, template) = fields.template(templates)?.unwrap_or(("", &no_template));
        let text_of = |key, file, stored: &Option<Text>| match fields.text(key)? {
            Some(inline) => Ok(Some(inline)),
            None => fields.stored_text(folder, file, stored.as_ref()),
        };

        // The template's files are about to be copied, which costs about 1 for each byte.
        spend(bytes_of(&template.attachments)).map_err(|error| error.to_string())?;
        let mut senders = fields.mailboxes("from")?;
        let has_several_senders = senders.len() > 1;
        let draft = Self {
            from: senders.pop(),
            to: fields.mailboxes("to")?,
            cc: fields.mailboxes("cc")?,
            bcc: fields.mailboxes("bcc")?,
            reply_to: fields.mailboxes("reply_to")?,
            subject: text_of("subject", "subject.txt", &template.subject)?
                .ok_or("subject: a mail needs a `subject` or a `template`")?,
            text: text_of("text", "body.txt", &template.text)?,
            html: text_of("html", "body.html", &template.html)?,
            headers: fields.headers()?,
            attachments: [template.attachments.clone(), fields.attachments()?].concat(),
        };

        let count = draft.recipients().count();
        if count == 0 {
            return Err("to: there is no recipient".to_owned());
        }
        if count > MAX_RECIPIENTS {
            return Err(format!(
                "to, cc and bcc: {count} recipients are over {MAX_RECIPIENTS}"
            ));
        }
        if has_several_senders {
            return Err("from: a mail has one sender".to_owned());
        }
        if draft.text.is_none() && draft.html.is_none() {
            return Err("text: a mail needs `text`, `html` or a `template`".to_owned());
        }
        Ok(draft)
    }

    pub(crate) fn recipients(&self) -> impl Iterator<Item = Recipient<'_>> {
        recipients_in("to", &self.to)
            .chain(recipients_in("cc", &self.cc))
            .chain(recipients_in("bcc", &self.bcc))
    }

    /// The size of the subject, the bodies and the attachments.
    pub(crate) fn content_bytes(&self) -> usize {
        let bodies: usize = self.text.iter().chain(&self.html).map(String::len).sum();
        self.subject.len() + bodies + bytes_of(&self.attachments)
    }
}

fn bytes_of(attachments: &[Attachment]) -> usize {
    attachments.iter().map(|file| file.content.len()).sum()
}

fn recipients_in<'a>(
    field: &'static str,
    mailboxes: &'a [Mailbox],
) -> impl Iterator<Item = Recipient<'a>> {
    mailboxes
        .iter()
        .enumerate()
        .map(move |(index, mailbox)| Recipient {
            field,
            index,
            address: &mailbox.address,
        })
}

/// The fields of a target, each filled in from one event as it is read.
struct Fields<'a> {
    target: &'a Target,
    scope: Scope<'a>,
}

impl Fields<'_> {
    fn value(&self, key: &str) -> Result<Value, String> {
        self.target.value(key, &self.scope)
    }

    fn text(&self, key: &str) -> Result<Option<String>, String> {
        self.target.text(key, &self.scope)
    }

    /// The template that the mail names, if it names one, with the name of its folder.
    fn template<'t>(
        &self,
        templates: &'t HashMap<String, Template>,
    ) -> Result<Option<(&'t str, &'t Template)>, String> {
        let name = self.value("template")?;
        if name.is_null() {
            return Ok(None);
        }
        match name.as_str().and_then(|name| templates.get_key_value(name)) {
            Some((folder, template)) => Ok(Some((folder, template))),
            None => Err(format!(
                "template: {} names no folder with a subject.txt under templates/",
                one_line(&self.target.template_source, 100)
            )),
        }
    }

    /// Fills in one file of a template's folder, if the folder has that file.
    fn stored_text(
        &self,
        folder: &str,
        file: &str,
        text: Option<&Text>,
    ) -> Result<Option<String>, String> {
        let Some(text) = text else {
            return Ok(None);
        };
        match text.render_in(&self.scope) {
            Ok(text) => Ok(Some(text)),
            Err(error) => Err(format!("templates/{folder}/{file}: {error}")),
        }
    }

    /// A field as a list. A lone value is a list of one, a list inside the list is flattened, and
    /// items that are null or empty are left out.
    fn items(&self, key: &str) -> Result<Vec<Value>, String> {
        let items = as_list(self.value(key)?).into_iter().flat_map(as_list);
        let is_blank = |item: &Value| item.is_null() || item.as_str() == Some("");
        Ok(items.filter(|item| !is_blank(item)).collect())
    }

    fn mailboxes(&self, key: &str) -> Result<Vec<Mailbox>, String> {
        self.parse_items(key, parse_mailbox)
    }

    fn attachments(&self) -> Result<Vec<Attachment>, String> {
        self.parse_items("attachments", parse_attachment)
    }

    fn parse_items<T>(
        &self,
        key: &str,
        parse: fn(&Value) -> Result<T, &'static str>,
    ) -> Result<Vec<T>, String> {
        let mut parsed = Vec::new();
        for (index, item) in self.items(key)?.iter().enumerate() {
            let item = parse(item).map_err(|cause| format!("{key}[{index}]: {cause}"))?;
            parsed.push(item);
        }
        Ok(parsed)
    }

    /// The extra headers. One whose value is null is left out.
    fn headers(&self) -> Result<Vec<(String, String)>, String> {
        let members = match self.value("headers")? {
            Value::Null => return Ok(Vec::new()),
            Value::Object(members) => members,
            _ => return Err("headers: expected an object".to_owned()),
        };
        let mut headers = Vec::new();
        for (name, value) in members {
            if value.is_null() {
                continue;
            }
            let Some(text) = as_text(&value) else {
                return Err(format!("headers.{}: expected text", one_line(&name, 60)));
            };
            headers.push((name, text));
        }
        if headers.len() > MAX_HEADERS {
            return Err(format!("headers: {} are over {MAX_HEADERS}", headers.len()));
        }
        Ok(headers)
    }
}

fn parse_mailbox(item: &Value) -> Result<Mailbox, &'static str> {
    if let Some(text) = item.as_str() {
        return Mailbox::parse(text);
    }
    let Some(address) = item["address"].as_str() else {
        return Err("expected an address, or {name, address}");
    };
    let name = item["name"].as_str().unwrap_or_default();
    Mailbox::new(name, address)
}

fn parse_attachment(item: &Value) -> Result<Attachment, &'static str> {
    let content = match (as_text(&item["text"]), item["base64"].as_str()) {
        (Some(text), None) => text.into_bytes(),
        (None, Some(encoded)) => {
            let encoded: String = encoded.split_whitespace().collect();
            STANDARD
                .decode(encoded)
                .map_err(|_| "`base64` is not base64")?
        }
        _ => return Err("it needs either `text` or `base64`"),
    };
    Ok(Attachment {
        filename: as_text(&item["filename"]).ok_or("it needs a `filename`")?,
        content_type: as_text(&item["content_type"]),
        content,
    })
}

fn as_list(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items,
        other => vec![other],
    }
}

/// A string or a boolean, as text. [`Target::value`] has already made each number a string.
fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(flag) => Some(flag.to_string()),
        _ => None,
    }
}
