//! What the quick build has in place of the relay.

use sqlx::postgres::PgConnectOptions;

use crate::attempt::Attempt;

pub(crate) async fn open<C>(_: &Attempt<'_>, _: PgConnectOptions) -> sqlx::Result<C> {
    let cause = "the quick build cannot check a certificate or restrict a login; \
                 use the complete build, from `cargo build`";
    Err(sqlx::Error::Configuration(cause.into()))
}
