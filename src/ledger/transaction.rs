//! A transaction that is lent to a handler, and comes back to be committed.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use sqlx::{AssertSqlSafe, PgConnection, PgPool, Postgres};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::store::{self, within};

type Open = sqlx::Transaction<'static, Postgres>;

/// For beginning and for committing. The driver has no timeout, and a lease is renewed for as long as it waits.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);

/// The open transaction of a task or a projection: use it as a [`PgConnection`]. It commits if the handler succeeds.
pub struct Transaction(OwnedMutexGuard<Open>);

impl Deref for Transaction {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.0
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.0
    }
}

/// Dropping it rolls the transaction back.
pub(crate) struct Lender(Arc<Mutex<Open>>);

impl Lender {
    /// A statement must not outlive its handler's `timeout`. The server ends the transaction once it is `idle` so long.
    pub(crate) async fn begin(
        pool: &PgPool,
        timeout: Duration,
        idle: Option<Duration>,
    ) -> store::Result<Self> {
        let millis = |span: Duration| span.as_millis().clamp(1, i32::MAX as u128);
        // Above READ COMMITTED, renewing the lease would make the last statement fail.
        let mut begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {}",
            millis(timeout)
        );
        if let Some(idle) = idle {
            begin += &format!(
                "; SET LOCAL idle_in_transaction_session_timeout = {}",
                millis(idle)
            );
        }
        Ok(Self(Arc::new(Mutex::new(
            within(DEADLINE, pool.begin_with(AssertSqlSafe(begin))).await?,
        ))))
    }

    pub(crate) fn lend(&self) -> Result<Transaction, &'static str> {
        Arc::clone(&self.0)
            .try_lock_owned()
            .map(Transaction)
            .map_err(|_| Self::KEPT)
    }

    pub(crate) fn take_back(self) -> Result<Open, &'static str> {
        Arc::into_inner(self.0)
            .map(Mutex::into_inner)
            .ok_or(Self::KEPT)
    }

    const KEPT: &str = "the handler kept its transaction after it returned";
}
