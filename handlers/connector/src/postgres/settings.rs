//! What the configuration says of a `postgres` connector.

use outboxd_postgres::ConnectionString;

/// A connector of `kind: postgres`.
#[derive(Clone)]
#[expect(
    missing_docs,
    reason = "each field is the configuration's key of the same name"
)]
pub struct Postgres {
    pub url: ConnectionString,
    pub table: String,
    pub key: Vec<String>,
    pub version_column: Option<String>,
}
