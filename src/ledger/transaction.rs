//! A transaction that is lent to a handler, and comes back to be committed.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use sqlx::{PgConnection, PgPool};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::borrowed::Open;
use crate::store::{self, within};

/// The longest wait for a transaction to begin or to commit. The driver has no timeout, and the
/// lease is renewed for as long as the wait lasts, so no other worker would ever take over.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);
const STILL_LENT: &str = "the handler kept its transaction after it returned";
/// After a switchover, the program's pool would keep its connections to the old primary for good. It
/// replaces only one that has ended.
const END_IF_READ_ONLY: &str = "; DO $$ BEGIN
    IF pg_catalog.current_setting('transaction_read_only')::boolean THEN
        PERFORM pg_catalog.pg_terminate_backend(pg_catalog.pg_backend_pid());
    END IF;
END $$";
const TERMINATED: &str = "57P01";

/// The open transaction of a task or a projection. Use it as a [`PgConnection`]. It commits if the
/// handler succeeds.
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

/// Owns a transaction while handlers borrow it. Dropping the lender rolls the transaction back.
pub(crate) struct Lender(Arc<Mutex<Open>>);

impl Lender {
    /// Begins a transaction in which no statement can outlive the handler's `timeout`. The
    /// server ends the transaction once it has been idle for `idle_timeout`.
    pub(crate) async fn begin(
        pool: &PgPool,
        timeout: Duration,
        idle_timeout: Duration,
    ) -> store::Result<Self> {
        // The lease is renewed on another connection while the handler works, which updates the
        // leased row. Under a stricter isolation, the transaction's own last write to that row
        // would then fail.
        let mut begin = "BEGIN ISOLATION LEVEL READ COMMITTED".to_owned();
        begin += &format!("; SET LOCAL statement_timeout = {}", as_setting(timeout));
        let idle_millis = as_setting(idle_timeout);
        begin += &format!("; SET LOCAL idle_in_transaction_session_timeout = {idle_millis}");
        // This frees the locks of a worker that froze while it was reading an answer.
        begin += "; SET LOCAL tcp_user_timeout = '10s'";
        begin += END_IF_READ_ONLY;
        match within(DEADLINE, Open::begin(pool, begin, timeout)).await {
            Ok(transaction) => Ok(Self(Arc::new(Mutex::new(transaction)))),
            Err(error) if error.sqlstate() == TERMINATED => {
                let cause = "the server is read-only, or has ended the connection";
                Err(store::Error::Driver(cause.to_owned()))
            }
            Err(error) => Err(error),
        }
    }

    /// Fails if an earlier handler still has the transaction.
    pub(crate) fn lend(&self) -> Result<Transaction, &'static str> {
        let guard = Arc::clone(&self.0).try_lock_owned();
        guard.map(Transaction).map_err(|_| STILL_LENT)
    }

    /// Fails if a handler still has the transaction.
    pub(crate) fn take_back(self) -> Result<Open, &'static str> {
        let mutex = Arc::into_inner(self.0).ok_or(STILL_LENT)?;
        Ok(mutex.into_inner())
    }
}

/// A timeout in milliseconds, within the range that PostgreSQL takes. Zero would turn it off.
fn as_setting(timeout: Duration) -> u128 {
    timeout.as_millis().clamp(1, i32::MAX as u128)
}
