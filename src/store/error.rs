//! What can go wrong with the database.

use std::time::Duration;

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
    #[error("{0}")]
    Driver(String),
}

impl Error {
    pub(crate) fn sqlstate(&self) -> &str {
        match self {
            Self::Refused { sqlstate, .. } => sqlstate,
            Self::Connect { cause, .. } => cause.sqlstate(),
            _ => "",
        }
    }

    /// The values sent are at fault, so sending them again cannot help.
    pub(crate) fn is_about_data(&self) -> bool {
        ["22", "23", "54", "OB"]
            .iter()
            .any(|class| self.sqlstate().starts_with(class))
    }

    /// A wrong login, database name, grant or schema: waiting will not mend it.
    pub(crate) fn is_misconfiguration(&self) -> bool {
        // PgBouncer gives one code to these and to passing troubles, such as a server that is down.
        const POOLER: [&str; 4] = [
            "authentication failed",
            "no such database",
            "no such user",
            "startup parameter",
        ];
        match self {
            Self::Schema(_) => true,
            Self::Connect { cause, .. } => cause.is_misconfiguration(),
            Self::Refused { sqlstate, message } if sqlstate == "08P01" => {
                POOLER.iter().any(|text| message.contains(text))
            }
            _ => ["28", "3D", "42"]
                .iter()
                .any(|class| self.sqlstate().starts_with(class)),
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::Database(error) if error.message().contains("statement pooling mode") => Self::Schema(
                "the pooler is in statement mode, which has no transactions; set its pool_mode to transaction"
                    .to_owned(),
            ),
            sqlx::Error::Database(error)
                if error.code().as_deref() == Some("42501") && error.message().starts_with("permission denied for") =>
            {
                Self::Refused {
                    sqlstate: "42501".to_owned(),
                    message: format!(
                        "{} (migrate, apply and --setup need the schema's owner; other changes, a worker's role)",
                        error.message()
                    ),
                }
            }
            sqlx::Error::Database(error) => Self::Refused {
                sqlstate: error.code().unwrap_or_default().into_owned(),
                message: error.message().to_owned(),
            },
            sqlx::Error::Io(error) => Self::Driver(error.to_string()),
            other => Self::Driver(other.to_string()),
        }
    }
}
