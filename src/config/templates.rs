//! The folder `templates/`. A folder in it with no `subject.txt` is not ours: web frameworks use the name too.

use std::collections::HashMap;
use std::path::Path;

use outboxd_email::{Attachment, Template};
use outboxd_template::{Escape, Text};

use super::folder::{list, problem};
use super::problem::Problem;
use super::{encoding, scope};

const MAX_TEMPLATE_BYTES: u64 = 1 << 20;
const MAX_ATTACHMENT_BYTES: u64 = 16 << 20;

pub(super) fn read(
    folder: &Path,
    has_flows: bool,
    problems: &mut Vec<Problem>,
) -> HashMap<String, Template> {
    let folders = list(folder, problems)
        .into_iter()
        .filter(|(_, folder)| folder.join("subject.txt").exists());
    folders
        .map(|(name, folder)| (name, template(&folder, has_flows, problems)))
        .collect()
}

fn template(folder: &Path, has_flows: bool, problems: &mut Vec<Problem>) -> Template {
    let [subject, text, html] =
        ["subject.txt", "body.txt", "body.html"].map(|name| folder.join(name));
    if !text.exists() && !html.exists() {
        problems.push(problem(folder, "it needs a body.txt, a body.html or both"));
    }
    let mut attachments = Vec::new();
    for (filename, file) in list(&folder.join("attachments"), problems) {
        let is_large = file
            .metadata()
            .is_ok_and(|file| file.len() > MAX_ATTACHMENT_BYTES);
        match if is_large {
            Err(std::io::Error::other("it is over 16 MiB"))
        } else {
            std::fs::read(&file)
        } {
            Ok(content) => attachments.push(Attachment {
                filename,
                content_type: None,
                content,
            }),
            Err(error) => problems.push(problem(&file, format!("cannot be read: {error}"))),
        }
    }
    Template {
        subject: part(&subject, Escape::None, has_flows, problems),
        text: part(&text, Escape::None, has_flows, problems),
        html: part(&html, Escape::Html, has_flows, problems),
        attachments,
    }
}

fn part(file: &Path, escape: Escape, has_flows: bool, problems: &mut Vec<Problem>) -> Option<Text> {
    let source = file
        .exists()
        .then(|| encoding::read_to_string(file, MAX_TEMPLATE_BYTES))?;
    let source = source.map_err(|problem| problems.push(problem)).ok()?;
    // What a flow's step lets it see is checked where it is used.
    let is_for_later = |mistake: &String| has_flows && mistake.starts_with("a template cannot see");
    let mistakes = scope::mistakes(&source, None)
        .into_iter()
        .filter(|mistake| !is_for_later(mistake));
    problems.extend(mistakes.map(|mistake| problem(file, mistake)));
    Text::compile(&source, escape).ok()
}
