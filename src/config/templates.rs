//! The folder `templates/`, which has a folder for each mail.
//!
//! Web frameworks use the name `templates` too, so a folder with no `subject.txt` is ignored.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use outboxd_email::{Attachment, Template};
use outboxd_template::{Escape, Text};

use super::problem::Problem;
use super::{encoding, folder, scope};

const MAX_TEMPLATE_BYTES: u64 = 1 << 20;
const MAX_ATTACHMENT_BYTES: u64 = 16 << 20;

/// What may send the templates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Users {
    /// A template can read only the event, so it is checked in full here.
    Subscriptions,
    /// A step lets a template read more than the event. Which variables a template may read is
    /// therefore checked where it is used.
    SubscriptionsAndFlows,
}

pub(super) fn read(
    root: &Path,
    users: Users,
    problems: &mut Vec<Problem>,
) -> HashMap<String, Template> {
    let mut templates = HashMap::new();
    for (name, folder) in folder::list(root, problems) {
        if folder.join("subject.txt").exists() {
            templates.insert(name, template(&folder, users, problems));
        }
    }
    templates
}

fn template(folder: &Path, users: Users, problems: &mut Vec<Problem>) -> Template {
    let text = folder.join("body.txt");
    let html = folder.join("body.html");
    if !text.exists() && !html.exists() {
        let message = "it needs a body.txt, a body.html or both";
        problems.push(Problem::in_file(folder, message));
    }
    Template {
        attachments: attachments(&folder.join("attachments"), problems),
        subject: part(&folder.join("subject.txt"), Escape::None, users, problems),
        text: part(&text, Escape::None, users, problems),
        html: part(&html, Escape::Html, users, problems),
    }
}

fn attachments(folder: &Path, problems: &mut Vec<Problem>) -> Vec<Attachment> {
    let mut attachments = Vec::new();
    for (filename, file) in folder::list(folder, problems) {
        match read_attachment(&file) {
            Ok(content) => attachments.push(Attachment {
                filename,
                content_type: None,
                content,
            }),
            Err(error) => {
                problems.push(Problem::in_file(&file, format!("cannot be read: {error}")));
            }
        }
    }
    attachments
}

fn read_attachment(file: &Path) -> io::Result<Vec<u8>> {
    if file.metadata()?.len() > MAX_ATTACHMENT_BYTES {
        return Err(io::Error::other("it is over 16 MiB"));
    }
    std::fs::read(file)
}

/// Reads the subject or a body, if its file exists.
fn part(file: &Path, escape: Escape, users: Users, problems: &mut Vec<Problem>) -> Option<Text> {
    if !file.exists() {
        return None;
    }
    let source = encoding::read_to_string(file, MAX_TEMPLATE_BYTES);
    let source = source.map_err(|problem| problems.push(problem)).ok()?;
    for mistake in scope::mistakes(&source, None) {
        let is_checked_later =
            users == Users::SubscriptionsAndFlows && mistake.starts_with(scope::OUT_OF_SCOPE);
        if !is_checked_later {
            problems.push(Problem::in_file(file, mistake));
        }
    }
    Text::compile(&source, escape).ok()
}
