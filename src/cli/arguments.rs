//! Kinds of argument that several commands take.

use chrono::{DateTime, Utc};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::config::values;
use crate::operations;

/// A time as it was typed, and what that meant.
#[derive(Clone)]
pub(super) struct Moment {
    pub(super) text: String,
    pub(super) time: DateTime<Utc>,
}

impl std::str::FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self {
            text: text.to_owned(),
            time: values::moment(text, Utc::now())?,
        })
    }
}

/// A page of a list that is in order of id, newest first.
#[derive(clap::Args)]
pub(super) struct Paging {
    /// List at most this many
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(i64).range(1..=100_000))]
    limit: i64,
    /// List only ids below this one, to get the next page
    #[arg(long, value_name = "ID")]
    before: Option<i64>,
}

impl From<Paging> for operations::Paging {
    fn from(Paging { limit, before }: Paging) -> Self {
        Self { before, limit }
    }
}

/// Parses one of a few words, which `--help` lists, into the value that it stands for.
pub(super) fn one_of<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [(&'static str, T); N],
) -> impl TypedValueParser<Value = T> {
    let words = choices.map(|(word, _)| word);
    PossibleValuesParser::new(words).try_map(move |word| values::keyword(&word, &choices))
}

/// A filter's values, or `None` if its flag was not given.
pub(super) fn if_any<T>(values: Vec<T>) -> Option<Vec<T>> {
    if values.is_empty() {
        None
    } else {
        Some(values)
    }
}
