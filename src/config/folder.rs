//! The folders beside the configuration file.

use std::path::{Path, PathBuf};

use super::problem::{Place, Problem};
use super::reader::{Field, Origin, Reader};
use super::variables::process_environment;
use super::{encoding, yaml};

/// The limit for any one YAML file.
pub(super) const MAX_FILE_BYTES: u64 = 16 << 20;

/// A YAML file, parsed.
pub(super) struct Document {
    file: PathBuf,
    root: yaml::Node,
}

/// Parses the YAML files that are directly in `folder`.
pub(super) fn documents(folder: &Path, problems: &mut Vec<Problem>) -> Vec<Document> {
    let mut documents = Vec::new();
    for (name, file) in list(folder, problems) {
        if !is_yaml(&name) {
            continue;
        }
        let text = encoding::read_to_string(&file, MAX_FILE_BYTES);
        match text.and_then(|text| parse(file, &text)) {
            Ok(document) => documents.push(document),
            Err(problem) => problems.push(problem),
        }
    }
    documents
}

fn is_yaml(name: &str) -> bool {
    let name = name.to_lowercase();
    name.ends_with(".yaml") || name.ends_with(".yml")
}

/// Lists what looks like an event type or a flow beside `file`, and yet is not read: a JSON file,
/// or a folder with YAML in it.
pub(crate) fn passed_over(file: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| list(folder, &mut Vec::new());
    let mut unread = Vec::new();
    for folder in ["events", "flows"] {
        for (name, path) in entries(&file.with_file_name(folder)) {
            let is_json = name.to_lowercase().ends_with(".json");
            if is_json || entries(&path).iter().any(|(name, _)| is_yaml(name)) {
                unread.push(path);
            }
        }
    }
    unread
}

pub(super) fn parse(file: PathBuf, text: &str) -> Result<Document, Problem> {
    match yaml::parse(text) {
        Ok(root) => Ok(Document { file, root }),
        Err(error) => {
            let place = Place {
                file: Some(file),
                at: Some(error.at),
            };
            Err(Problem::new(place, error.message))
        }
    }
}

/// Passes each item of each document to `read`. A document that is no list is one item.
pub(super) fn each_item(
    documents: &[Document],
    problems: &mut Vec<Problem>,
    mut read: impl FnMut(&Field<'_>),
) {
    for document in documents {
        let reader = Reader::new(Origin::File(&document.file), &process_environment);
        for item in Field::root(&reader, &document.root).items() {
            read(&item);
        }
        problems.extend(reader.into_problems());
    }
}

/// The name and the path of each entry that is not hidden, sorted. A missing folder is empty.
pub(super) fn list(folder: &Path, problems: &mut Vec<Problem>) -> Vec<(String, PathBuf)> {
    if !folder.is_dir() {
        return Vec::new();
    }
    let entries = match folder.read_dir() {
        Ok(entries) => entries,
        Err(error) => {
            problems.push(Problem::in_file(folder, format!("cannot be read: {error}")));
            return Vec::new();
        }
    };
    let mut visible = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') && name != "Thumbs.db" {
            visible.push((name, entry.path()));
        }
    }
    visible.sort();
    visible
}
