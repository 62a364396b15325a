//! Refusals that are made outside PostgreSQL. They take the form of those made inside it, so that a
//! caller has one case to handle.

use std::borrow::Cow;
use std::error::Error;
use std::fmt;

use sqlx::error::{DatabaseError, ErrorKind};

/// The kinds of refusal that the SQL function `outboxd.refuse` raises for a publish.
#[derive(Debug, Clone, Copy)]
#[expect(missing_docs, reason = "each variant is the code of the same name")]
pub enum Refusal {
    InvalidArgument,
    PayloadTooLarge,
    WrongExpectedSeq,
    UidReuse,
    InvalidDispatch,
    AuditEvent,
    IdempotencyKeyReuse,
    InvalidPayload,
    UndeclaredEvent,
    TenantRequired,
    ForbiddenKey,
}

impl Refusal {
    /// The error as SQL raises it, with a message that starts with the refusal's code.
    pub fn because(self, cause: impl fmt::Display) -> sqlx::Error {
        let (code, sqlstate) = match self {
            Self::InvalidArgument => ("invalid_argument", "OB001"),
            Self::PayloadTooLarge => ("payload_too_large", "OB002"),
            Self::WrongExpectedSeq => ("wrong_expected_seq", "OB003"),
            Self::UidReuse => ("uid_reuse", "OB004"),
            Self::InvalidDispatch => ("invalid_dispatch", "OB006"),
            Self::AuditEvent => ("audit_event", "OB007"),
            Self::IdempotencyKeyReuse => ("idempotency_key_reuse", "OB010"),
            Self::InvalidPayload => ("invalid_payload", "OB011"),
            Self::UndeclaredEvent => ("undeclared_event", "OB012"),
            Self::TenantRequired => ("tenant_required", "OB013"),
            Self::ForbiddenKey => ("forbidden_key", "OB014"),
        };
        database_error(sqlstate, format!("{code}: {cause}"))
    }
}

/// An error that looks as if PostgreSQL had raised it.
pub fn database_error(sqlstate: &'static str, message: impl Into<String>) -> sqlx::Error {
    sqlx::Error::Database(Box::new(LocalError {
        sqlstate,
        message: message.into(),
    }))
}

#[derive(Debug)]
struct LocalError {
    sqlstate: &'static str,
    message: String,
}

impl fmt::Display for LocalError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl Error for LocalError {}

impl DatabaseError for LocalError {
    fn message(&self) -> &str {
        &self.message
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        Some(self.sqlstate.into())
    }

    fn kind(&self) -> ErrorKind {
        ErrorKind::Other
    }

    fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn Error + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn Error + Send + Sync + 'static> {
        self
    }
}
