//! The folders beside the configuration file.

use std::path::{Path, PathBuf};

use super::problem::{Place, Problem};
use super::reader::{Field, Reader};
use super::{MAX_FILE_BYTES, encoding, process_environment, yaml};

/// Passes each YAML file of the folder to `read`.
pub(super) fn read_yaml(folder: &Path, problems: &mut Vec<Problem>, mut read: impl FnMut(&Field<'_>)) {
    let is_yaml = |name: &str| [".yaml", ".yml"].iter().any(|end| name.to_lowercase().ends_with(end));
    for (_, file) in list(folder, problems).into_iter().filter(|(name, _)| is_yaml(name)) {
        let reader = Reader::new(Some(&file), &process_environment);
        match encoding::read_to_string(&file, MAX_FILE_BYTES).map(|text| yaml::parse(&text)) {
            Ok(Ok(root)) => read(&reader.root(&root)),
            Ok(Err(error)) => reader.report(error.at, error.message),
            Err(problem) => problems.push(problem),
        }
        problems.extend(reader.into_problems());
    }
}

/// Sorted, and without hidden files. A folder that is not there is empty.
pub(super) fn list(folder: &Path, problems: &mut Vec<Problem>) -> Vec<(String, PathBuf)> {
    let entries = folder.is_dir().then(|| folder.read_dir());
    let entries = entries.and_then(|entries| {
        entries.map_err(|error| problems.push(problem(folder, format!("cannot be read: {error}")))).ok()
    });
    let named = entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()));
    let mut named: Vec<_> = named.filter(|(name, _)| !name.starts_with('.') && name != "Thumbs.db").collect();
    named.sort();
    named
}

pub(super) fn problem(file: &Path, message: impl Into<String>) -> Problem {
    Problem::new(Place { file: Some(file.to_owned()), at: None }, message)
}
