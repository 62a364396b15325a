//! Why an operation did not happen.

use std::fmt::Display;

use crate::store;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// The command line makes a message and an exit status of this, and the API a problem response.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The input is wrong. Exit status 2, or HTTP 422.
    #[error("{0}")]
    Invalid(String),
    /// The caller's tenant may not do this. HTTP 403.
    #[error("{0}")]
    Forbidden(String),
    /// The thing does not exist, or is another tenant's. HTTP 404.
    #[error("there is no {kind} {name}")]
    NotFound { kind: &'static str, name: String },
    /// The thing is in no state for this. HTTP 409, with `code` for programs to match on.
    #[error("{detail}")]
    Conflict { code: &'static str, detail: String },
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
        let name = name.to_string();
        Self::NotFound { kind, name }
    }

    pub(crate) fn conflict(code: &'static str, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        Self::Conflict { code, detail }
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
