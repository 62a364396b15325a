//! What can go wrong with the database.

use std::time::Duration;

use sqlx::error::DatabaseError;

use crate::policy::failures::Reach;

const PROTOCOL_VIOLATION: &str = "08P01";
/// PostgreSQL reports a row that fits no partition as a violated check, although the row is not at
/// fault. This code, for an object that is not in the required state, takes the place of that one.
const NO_PARTITION: &str = "55000";
const CHECK_VIOLATION: &str = "23514";
const READ_ONLY: &str = "25006";
const INSUFFICIENT_PRIVILEGE: &str = "42501";

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot connect to PostgreSQL at {address}: {cause}")]
    Connect { address: String, cause: Box<Error> },
    /// The server answered, with an error.
    #[error("{message}")]
    Refused { sqlstate: String, message: String },
    #[error("the database did not answer within {0:?}")]
    Deadline(Duration),
    /// The schema, or the server, is not one that this program can use.
    #[error("{0}")]
    Schema(String),
    /// Any other failure, such as a connection that broke.
    #[error("{0}")]
    Driver(String),
}

impl Error {
    /// The server's code for the error, or an empty string if the server did not answer with one.
    pub(crate) fn sqlstate(&self) -> &str {
        match self {
            Self::Refused { sqlstate, .. } => sqlstate,
            Self::Connect { cause, .. } => cause.sqlstate(),
            _ => "",
        }
    }

    /// The values sent are at fault, so sending them again cannot help.
    pub(crate) fn is_about_data(&self) -> bool {
        // A data exception, a violated constraint, an exceeded limit, or an error of outboxd's.
        self.is_of_class(&["22", "23", "54", "OB"])
    }

    /// The login, the database's name, a grant or the schema is wrong, so waiting cannot help.
    pub(crate) fn is_misconfiguration(&self) -> bool {
        // PgBouncer gives the same code to these mistakes and to passing troubles, such as a server
        // that is down. Only the message tells them apart.
        const POOLER_MESSAGES: [&str; 4] = [
            "authentication failed",
            "no such database",
            "no such user",
            "startup parameter",
        ];
        match self {
            Self::Schema(_) => true,
            Self::Connect { cause, .. } => cause.is_misconfiguration(),
            Self::Refused { sqlstate, message } if sqlstate == PROTOCOL_VIOLATION => {
                POOLER_MESSAGES.iter().any(|text| message.contains(text))
            }
            // A refused login, an unknown database, or a missing object or right.
            _ => self.is_of_class(&["28", "3D", "42"]),
        }
    }

    pub(crate) fn is_lock_timeout(&self) -> bool {
        self.sqlstate() == "55P03"
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.sqlstate() == READ_ONLY
    }

    /// Whether another worker would be likely to get the same error.
    pub(crate) fn reach(&self) -> Reach {
        // A broken connection, a read-only server, and a role that lacks a right.
        const OF_THIS_WORKER: [&str; 3] = ["08", READ_ONLY, INSUFFICIENT_PRIVILEGE];
        match self {
            Self::Connect { .. } => Reach::Connecting,
            Self::Deadline(_) | Self::Driver(_) => Reach::ThisWorker,
            Self::Refused { .. } if self.is_of_class(&OF_THIS_WORKER) => Reach::ThisWorker,
            Self::Refused { .. } | Self::Schema(_) => Reach::EveryWorker,
        }
    }

    /// The error's text, unless that may quote a payload.
    pub(crate) fn without_values(&self) -> String {
        let sqlstate = self.sqlstate();
        let is_about_encoding = matches!(sqlstate, "22021" | "22P05");
        let may_quote = matches!(self, Self::Refused { .. }) && self.is_of_class(&["22", "OB"]);
        if may_quote && !is_about_encoding {
            return format!("the database refused a value (SQLSTATE {sqlstate})");
        }
        self.to_string()
    }

    /// A class is the first two characters of a SQLSTATE.
    fn is_of_class(&self, classes: &[&str]) -> bool {
        let sqlstate = self.sqlstate();
        classes.iter().any(|class| sqlstate.starts_with(class))
    }

    /// Adds the remedy to those of the server's errors that have a usual one.
    fn from_server(error: &dyn DatabaseError) -> Self {
        let mut sqlstate = error.code().unwrap_or_default().into_owned();
        if sqlstate == CHECK_VIOLATION && error.table().is_some() && error.constraint().is_none() {
            NO_PARTITION.clone_into(&mut sqlstate);
        }
        let mut message = error.message().to_owned();
        if message.contains("statement pooling mode") {
            let remedy = "the pooler is in statement mode, which has no transactions; \
                          set its pool_mode to transaction";
            return Self::Schema(remedy.to_owned());
        }
        if sqlstate == INSUFFICIENT_PRIVILEGE && message.starts_with("permission denied for") {
            message += " (migrate, apply and --setup need the schema's owner; \
                        other changes, a worker's role)";
        }
        Self::Refused { sqlstate, message }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::Database(error) => Self::from_server(&*error),
            sqlx::Error::Io(error) => Self::Driver(error.to_string()),
            other => Self::Driver(other.to_string()),
        }
    }
}
