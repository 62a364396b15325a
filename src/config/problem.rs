//! Mistakes in the configuration. None shows its line of the file, which may hold a secret.

use std::fmt;
use std::path::PathBuf;

/// A line and a column, both counted from 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) line: usize,
    pub(crate) column: usize,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) file: Option<PathBuf>,
    pub(crate) at: Option<Position>,
}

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
        self.0
            .iter()
            .try_for_each(|problem| write!(formatter, "\n{problem}"))
    }
}

impl std::error::Error for ConfigError {}

/// What to say after refusing `word`: the nearest of `accepted`, if one is near, then the list.
pub(crate) fn nearest<S: AsRef<str>>(word: &str, accepted: impl IntoIterator<Item = S>) -> String {
    const LISTED: usize = 30;
    let accepted: Vec<String> = accepted
        .into_iter()
        .map(|choice| choice.as_ref().to_owned())
        .collect();
    let word = word.to_lowercase();
    let scored = accepted
        .iter()
        .map(|choice| (strsim::jaro_winkler(&word, &choice.to_lowercase()), choice));
    let best = scored
        .filter(|(score, _)| *score > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    let guess = best
        .map(|(_, choice)| format!("did you mean `{choice}`? "))
        .unwrap_or_default();
    match accepted.len() {
        0 => "none is defined".to_owned(),
        1..=LISTED => format!("{guess}accepted: {}", accepted.join(", ")),
        count => format!(
            "{guess}accepted: {} and {} more",
            accepted[..LISTED].join(", "),
            count - LISTED
        ),
    }
}
