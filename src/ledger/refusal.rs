//! A refusal that is made outside PostgreSQL, in the form of one made inside, so that callers have one case to handle.

use std::borrow::Cow;
use std::error::Error;

use sqlx::error::{DatabaseError, ErrorKind};

/// A code and its SQLSTATE, as in the SQL function `refuse`.
pub(super) struct Code(&'static str, &'static str);

pub(super) const INVALID_ARGUMENT: Code = Code("invalid_argument", "OB001");
pub(super) const PAYLOAD_TOO_LARGE: Code = Code("payload_too_large", "OB002");
pub(super) const WRONG_EXPECTED_SEQ: Code = Code("wrong_expected_seq", "OB003");
pub(super) const UID_REUSE: Code = Code("uid_reuse", "OB004");
pub(super) const INVALID_DISPATCH: Code = Code("invalid_dispatch", "OB006");
pub(super) const AUDIT_EVENT: Code = Code("audit_event", "OB007");
pub(super) const IDEMPOTENCY_KEY_REUSE: Code = Code("idempotency_key_reuse", "OB010");
pub(super) const INVALID_PAYLOAD: Code = Code("invalid_payload", "OB011");
pub(super) const UNDECLARED_EVENT: Code = Code("undeclared_event", "OB012");
pub(super) const TENANT_REQUIRED: Code = Code("tenant_required", "OB013");
pub(super) const FORBIDDEN_KEY: Code = Code("forbidden_key", "OB014");

impl Code {
    pub(super) fn because(self, cause: impl std::fmt::Display) -> sqlx::Error {
        sqlx::Error::Database(Box::new(Refusal {
            sqlstate: self.1,
            message: format!("{}: {cause}", self.0),
        }))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Refusal {
    sqlstate: &'static str,
    message: String,
}

impl DatabaseError for Refusal {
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
