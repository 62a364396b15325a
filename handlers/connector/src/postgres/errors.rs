//! What an error of the other database means for a row, and for the connection.

use outboxd_contract::one_line;
use sqlx::postgres::PgDatabaseError;

// SQLSTATE codes.
const PROTOCOL_VIOLATION: &str = "08P01";
const NOT_NULL_VIOLATION: &str = "23502";
const FOREIGN_KEY_VIOLATION: &str = "23503";
const GENERATED_ALWAYS: &str = "428C9";
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// The starts of the codes that end a connection's use.
const ABOUT_CONNECTION: [&str; 4] = [
    "08",    // connection exception
    "57P",   // the server is shutting down or starting up
    "25006", // the server has become read-only, so its name may lead to a new primary
    "25P03", // the server ended a transaction that was idle for too long
];

/// The classes of the codes that may mean a mistake in the configuration or in the grants.
const ABOUT_SETUP: [&str; 4] = [
    "28", // invalid authorisation
    "3D", // no such database
    "3F", // no such schema
    "42", // no such table, unique index or privilege
];

/// The classes of the codes that the same row would cause again.
const ABOUT_ROW: [&str; 6] = [
    "22", // data exception
    "23", // a constraint is violated
    "42", // a generated column, or row-level security
    "44", // a view's CHECK OPTION is violated
    "54", // a limit of the server is exceeded
    "P0", // a trigger raised an exception
];

/// How an error names a field of the data.
pub(super) fn field(name: &str) -> String {
    format!("the field `{}`", one_line(name, 80))
}

/// The server's message, or the driver's if the error is not the server's.
pub(super) fn message(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(error) => error.message().to_owned(),
        None => error.to_string(),
    }
}

pub(super) fn is_lock_timeout(error: &sqlx::Error) -> bool {
    sqlstate(error) == Some(LOCK_NOT_AVAILABLE)
}

pub(super) fn is_foreign_key_violation(error: &sqlx::Error) -> bool {
    sqlstate(error) == Some(FOREIGN_KEY_VIOLATION)
}

/// The NOT NULL column that a row left empty, if that is the error.
pub(super) fn null_column(error: &sqlx::Error) -> Option<&str> {
    if sqlstate(error)? != NOT_NULL_VIOLATION {
        return None;
    }
    server_error(error)?.column()
}

pub(super) fn is_about_row(error: &sqlx::Error) -> bool {
    sqlstate(error).is_some_and(|code| starts_with_any(code, &ABOUT_ROW))
}

/// Whether the connection must be replaced. That is so after any error that is not the server's.
pub(super) fn is_about_connection(error: &sqlx::Error) -> bool {
    sqlstate(error).is_none_or(|code| starts_with_any(code, &ABOUT_CONNECTION))
}

/// Whether the login, the database, the table, the key or a grant is wrong, so that every row
/// would fail.
pub(super) fn is_about_setup(error: &sqlx::Error) -> bool {
    let Some(error) = server_error(error) else {
        return matches!(error, sqlx::Error::Configuration(_));
    };
    match error.code() {
        // This is how PgBouncer refuses a login.
        PROTOCOL_VIOLATION => error.message().contains("authentication failed"),
        // A generated column and a row-level security policy refuse only the one row.
        GENERATED_ALWAYS => false,
        _ if error.message().contains("row-level security") => false,
        code => starts_with_any(code, &ABOUT_SETUP),
    }
}

fn server_error(error: &sqlx::Error) -> Option<&PgDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

fn sqlstate(error: &sqlx::Error) -> Option<&str> {
    server_error(error).map(PgDatabaseError::code)
}

fn starts_with_any(code: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| code.starts_with(start))
}
