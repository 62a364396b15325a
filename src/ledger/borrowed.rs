//! A transaction on a connection of the program's own pool.
//!
//! The driver's own transaction gives its connection back with no time limit. One that has gone silent
//! would keep its place in the pool, and a few such would leave the program with no connection.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::postgres::PgTransactionManager;
use sqlx::{AssertSqlSafe, PgConnection, PgPool, Postgres, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;

/// How long a connection may take to answer once its last statement must have ended.
const ANSWER_TIME: Duration = Duration::from_secs(5);

/// It is rolled back if it is dropped before its commit.
pub(crate) struct Open {
    connection: PoolConnection<Postgres>,
    statement_timeout: Duration,
}

impl Open {
    /// `begin` must set `statement_timeout` for the transaction.
    pub(super) async fn begin(
        pool: &PgPool,
        begin: String,
        statement_timeout: Duration,
    ) -> sqlx::Result<Self> {
        let mut open = Self {
            connection: pool.acquire().await?,
            statement_timeout,
        };
        let begin = AssertSqlSafe(begin).into_sql_str();
        PgTransactionManager::begin(&mut open, Some(begin)).await?;
        Ok(open)
    }

    pub(crate) async fn commit(mut self) -> sqlx::Result<()> {
        PgTransactionManager::commit(&mut self).await
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // This does nothing after a commit.
        PgTransactionManager::start_rollback(&mut self.connection);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            // If the time runs out, the connection is closed, and its place in the pool is free.
            let limit = self.statement_timeout.saturating_add(ANSWER_TIME);
            let give_back = self.connection.return_to_pool();
            runtime.spawn(async move { tokio::time::timeout(limit, give_back).await });
        }
    }
}

impl Deref for Open {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.connection
    }
}

impl DerefMut for Open {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.connection
    }
}
