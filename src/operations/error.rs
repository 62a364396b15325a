//! Why an operation did not happen.

use std::fmt::Display;

use crate::store::controls::Pausable;
use crate::store::{self, Id, dispatches};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// The command line makes a message and an exit status of this, and the API a problem response.
///
/// Most errors are one of the first four. An error has a variant of its own if the two have to word
/// it differently, as when the advice is a flag for one and a field for the other.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The input is wrong. Exit status 2, or HTTP 422.
    #[error("{0}")]
    Invalid(String),
    /// The caller's tenant may not do this. HTTP 403.
    #[error("{0}")]
    Forbidden(String),
    /// The thing does not exist, or is another tenant's. HTTP 404.
    ///
    /// The API says only which `kind` of thing is missing. The `message` is for the command line,
    /// and may name other things that exist.
    #[error("{message}")]
    NotFound { kind: &'static str, message: String },
    /// The thing is in no state for this. HTTP 409, with `code` for programs to match on.
    #[error("{detail}")]
    Conflict { code: &'static str, detail: String },
    /// Several pools or destinations have the name that was given.
    #[error("`{name}` is ambiguous")]
    Ambiguous {
        name: String,
        matches: Vec<Pausable>,
    },
    /// A retry or a cancellation has no ids and no filter.
    #[error("no dispatch is selected")]
    NothingSelected,
    /// The dispatch is a run's timer or signal, or a dead call that only its run can retry.
    #[error("nothing was changed: dispatch {id} belongs to run {run_id}")]
    DispatchOfRun { id: i64, run_id: Id },
    /// A replay has neither a bound nor "all", or has both.
    #[error("a replay needs either bounds or the whole ledger")]
    UnclearWindow,
    /// Another replay is in the way of one that the caller wants to drive.
    #[error("{subscription} has an unfinished replay ({description})")]
    ReplayUnderWay {
        subscription: String,
        description: String,
    },
    /// The dispatch that starts the run exists, but no worker has got through it.
    #[error("run {run_id} has not started: its dispatch is {status}")]
    RunNotStarted {
        run_id: i64,
        status: dispatches::Status,
    },
    /// The run exists, but its row of `run_summary` was deleted.
    #[error("run {run_id} has no summary")]
    RunWithoutSummary { run_id: i64 },
    /// The run is in no state for an action, for this reason.
    #[error("{0}")]
    WrongRunState(String),
    #[error("no flow `{flow}` is applied; {suggestion}")]
    UnknownFlow { flow: String, suggestion: String },
    /// The database refused a statement, or did not answer.
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    pub(crate) fn invalid(detail: impl Into<String>) -> Self {
        Self::Invalid(detail.into())
    }

    /// For `map_err`, where the cause does not name its field.
    pub(crate) fn in_field<E: Display>(field: &'static str) -> impl Fn(E) -> Self {
        move |cause| Self::Invalid(format!("{field}: {cause}"))
    }

    pub(crate) fn forbidden(detail: impl Into<String>) -> Self {
        Self::Forbidden(detail.into())
    }

    /// `kind` is a noun, such as "dispatch", and `name` is the name or id that was asked for.
    pub(crate) fn not_found(kind: &'static str, name: impl Display) -> Self {
        let message = format!("there is no {kind} {name}");
        Self::NotFound { kind, message }
    }

    pub(crate) fn conflict(code: &'static str, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        Self::Conflict { code, detail }
    }

    /// For a function of the schema that looks a `kind` of thing up by its name. Such a function
    /// has one SQLSTATE for every wrong argument, so only the text tells that the name is unknown.
    pub(super) fn from_store_about(kind: &'static str, error: store::Error) -> Self {
        let message = error.to_string();
        if message.starts_with(&format!("invalid_argument: there is no {kind} ")) {
            Self::NotFound { kind, message }
        } else {
            Self::Store(error)
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

/// Moves a failure of the store to an outer `Result`, for `Session::run` and `Pool::run`. They
/// must see such a failure, to roll back or to drop the connection. Other errors are no concern of
/// theirs.
pub(crate) fn split_store_error<T>(outcome: Result<T>) -> store::Result<Result<T>> {
    match outcome {
        Err(Error::Store(error)) => Err(error),
        outcome => Ok(outcome),
    }
}
