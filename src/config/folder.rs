//! The folders beside the configuration file.

use std::path::{Path, PathBuf};

use super::problem::{Place, Problem};
use super::reader::{Field, Origin, Reader};
use super::variables::process_environment;
use super::{encoding, yaml};

pub(super) const MAX_FILE_BYTES: u64 = 16 << 20;

/// A YAML file, parsed.
pub(super) type Document = (PathBuf, yaml::Node);

pub(super) fn documents(folder: &Path, problems: &mut Vec<Problem>) -> Vec<Document> {
    let files = list(folder, problems)
        .into_iter()
        .filter(|(name, _)| is_yaml(name));
    let read = |(_, file): (String, PathBuf)| {
        encoding::read_to_string(&file, MAX_FILE_BYTES).and_then(|text| parse(file, &text))
    };
    files
        .map(read)
        .filter_map(|outcome| outcome.map_err(|problem| problems.push(problem)).ok())
        .collect()
}

fn is_yaml(name: &str) -> bool {
    [".yaml", ".yml"]
        .iter()
        .any(|end| name.to_lowercase().ends_with(end))
}

/// What looks like an event type or a flow beside `file`, and is not read: a JSON file, or a folder with YAML in it.
pub(crate) fn passed_over(file: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| list(folder, &mut Vec::new());
    let is_stray = |(name, path): &(String, PathBuf)| {
        name.to_lowercase().ends_with(".json")
            || entries(path).iter().any(|(name, _)| is_yaml(name))
    };
    let all = ["events", "flows"]
        .into_iter()
        .flat_map(|folder| entries(&file.with_file_name(folder)));
    all.filter(is_stray).map(|(_, path)| path).collect()
}

pub(super) fn parse(file: PathBuf, text: &str) -> Result<Document, Problem> {
    match yaml::parse(text) {
        Ok(root) => Ok((file, root)),
        Err(error) => Err(Problem::new(
            Place {
                file: Some(file),
                at: Some(error.at),
            },
            error.message,
        )),
    }
}

/// Passes each item of each document to `read`: the document itself, unless it is a list.
pub(super) fn each_item(
    documents: &[Document],
    problems: &mut Vec<Problem>,
    mut read: impl FnMut(&Field<'_>),
) {
    for (file, root) in documents {
        let reader = Reader::new(Origin::File(file), &process_environment);
        Field::root(&reader, root)
            .items()
            .iter()
            .for_each(&mut read);
        problems.extend(reader.into_problems());
    }
}

/// Sorted, and without hidden files. A folder that is not there is empty.
pub(super) fn list(folder: &Path, problems: &mut Vec<Problem>) -> Vec<(String, PathBuf)> {
    let entries = folder.is_dir().then(|| folder.read_dir());
    let entries = entries.and_then(|entries| {
        entries
            .map_err(|error| problems.push(problem(folder, format!("cannot be read: {error}"))))
            .ok()
    });
    let named = entries.into_iter().flatten().flatten().map(|entry| {
        (
            entry.file_name().to_string_lossy().into_owned(),
            entry.path(),
        )
    });
    let mut named: Vec<_> = named
        .filter(|(name, _)| !name.starts_with('.') && name != "Thumbs.db")
        .collect();
    named.sort();
    named
}

pub(super) fn problem(file: &Path, message: impl Into<String>) -> Problem {
    Problem::new(
        Place {
            file: Some(file.to_owned()),
            at: None,
        },
        message,
    )
}
