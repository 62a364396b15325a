//! Mistakes in the configuration. A message never shows a line of the file, because the line may
//! hold a secret.

use std::fmt;
use std::path::{Path, PathBuf};

/// The most choices that a message lists.
const MAX_LISTED: usize = 30;
/// How alike two words must be, from 0 to 1, for one to be suggested in place of the other.
const MIN_SIMILARITY: f64 = 0.75;

/// A line and a column, both counted from 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) line: usize,
    pub(crate) column: usize,
}

/// Where a mistake is, as far as that is known.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) file: Option<PathBuf>,
    pub(crate) at: Option<Position>,
}

/// One mistake.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) place: Place,
    pub(crate) message: String,
    /// A variable or a file is missing from this machine; the configuration itself may be right.
    pub(crate) is_about_environment: bool,
}

impl Problem {
    pub(crate) fn new(place: Place, message: impl Into<String>) -> Self {
        Self {
            place,
            message: message.into(),
            is_about_environment: false,
        }
    }

    /// A mistake in a file or a folder as a whole.
    pub(super) fn in_file(file: &Path, message: impl Into<String>) -> Self {
        let place = Place {
            file: Some(file.to_owned()),
            at: None,
        };
        Self::new(place, message)
    }

    /// A mistake that is in no file.
    pub(crate) fn general(message: impl Into<String>) -> Self {
        Self::new(Place::default(), message)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.at) {
            (Some(file), Some(at)) => {
                write!(formatter, "{}:{}:{}", file.display(), at.line, at.column)
            }
            (Some(file), None) => file.display().fmt(formatter),
            (None, _) => Ok(()),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.place.file.is_some() {
            write!(formatter, "{}: ", self.place)?;
        }
        formatter.write_str(&outboxd_contract::one_line(&self.message, 2000))
    }
}

/// Every mistake found in a configuration, a line each.
#[derive(Debug)]
pub struct ConfigError(Vec<Problem>);

impl ConfigError {
    /// Fails if there are any problems, which it puts in the order of their places.
    pub(crate) fn check(mut problems: Vec<Problem>) -> Result<(), Self> {
        problems.sort_by(|a, b| a.place.cmp(&b.place));
        problems.dedup();
        if problems.is_empty() {
            Ok(())
        } else {
            Err(Self(problems))
        }
    }
}

impl From<Problem> for ConfigError {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [problem] = self.0.as_slice() {
            return problem.fmt(formatter);
        }
        write!(formatter, "the configuration has {} mistakes", self.0.len())?;
        for problem in &self.0 {
            write!(formatter, "\n{problem}")?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}

/// What to say after refusing `word`: the nearest of `accepted`, if one is near, and then the list.
pub(crate) fn nearest<S: AsRef<str>>(word: &str, accepted: impl IntoIterator<Item = S>) -> String {
    let owned: Vec<S> = accepted.into_iter().collect();
    let accepted: Vec<&str> = owned.iter().map(AsRef::as_ref).collect();
    if accepted.is_empty() {
        return "none is defined".to_owned();
    }
    let suggestion = suggestion(word, &accepted);
    if accepted.len() <= MAX_LISTED {
        return format!("{suggestion}accepted: {}", accepted.join(", "));
    }
    let (listed, rest) = accepted.split_at(MAX_LISTED);
    let listed = listed.join(", ");
    format!("{suggestion}accepted: {listed} and {} more", rest.len())
}

/// "did you mean `CHOICE`? ", or nothing if none of `accepted` is near `word`.
pub(super) fn suggestion(word: &str, accepted: &[&str]) -> String {
    let word = word.to_lowercase();
    let similarity = |choice: &str| strsim::jaro_winkler(&word, &choice.to_lowercase());
    let scored = accepted.iter().map(|choice| (similarity(choice), choice));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, choice)) if score > MIN_SIMILARITY => format!("did you mean `{choice}`? "),
        _ => String::new(),
    }
}
