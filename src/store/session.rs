//! A connection that is safe behind a pooler. The driver has no read timeout, so deadlines are set here.
//!
//! In transaction mode a pooler may change the server between any two exchanges outside a transaction. The driver
//! prepares a statement in one exchange and runs it in the next, so it could run another client's. Behind a pooler,
//! therefore, every statement is unnamed and inside a transaction, and every setting is local to that transaction.

use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Postgres, Row, Transaction};
use tokio::time::timeout;

use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;

/// For connecting, and for a worker's statements.
pub(super) const DEADLINE: Duration = Duration::from_secs(10);

pub(crate) struct Session {
    connection: Connection,
    /// How to begin a transaction, if there is a pooler.
    pooled_begin: Option<String>,
}

impl Session {
    pub(crate) fn is_pooled(&self) -> bool {
        self.pooled_begin.is_some()
    }

    /// `work` may or may not be one transaction, so it must not go on after a statement has failed.
    pub(crate) async fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        if !self.is_pooled() {
            return work(&mut self.connection).await;
        }
        let mut transaction = self.begin().await?;
        let value = work(&mut transaction).await?;
        transaction.commit().await?;
        Ok(value)
    }

    /// For statements that PostgreSQL refuses inside a transaction. This is a simple query, which
    /// is one exchange, so it is safe behind a pooler too.
    pub(super) async fn run_outside_transaction(&mut self, statement: String) -> Result<()> {
        let statement = sqlx::raw_sql(AssertSqlSafe(statement));
        statement.execute(&mut self.connection).await?;
        Ok(())
    }

    pub(super) async fn is_alive(&mut self) -> bool {
        within(Duration::from_secs(2), self.connection.ping())
            .await
            .is_ok()
    }

    pub(crate) async fn begin(&mut self) -> Result<Transaction<'_, Postgres>> {
        Ok(match &self.pooled_begin {
            Some(begin) => {
                self.connection
                    .begin_with(AssertSqlSafe(begin.clone()))
                    .await?
            }
            None => self.connection.begin().await?,
        })
    }
}

pub(super) fn options(url: &DatabaseUrl, purpose: &str) -> Result<PgConnectOptions> {
    let options = PgConnectOptions::from_url(url.expose())?
        .extra_float_digits(None)
        .disable_statement_logging();
    Ok(match options.get_application_name() {
        Some(name) if !name.is_empty() => options,
        _ => options.application_name(&format!("outboxd {purpose}")),
    })
}

/// Opens a session. `purpose` shows in `pg_stat_activity`.
pub(crate) async fn connect(url: &DatabaseUrl, purpose: &str) -> Result<Session> {
    open(url, purpose, None).await
}

pub(super) async fn open(
    url: &DatabaseUrl,
    purpose: &str,
    deadline: Option<Duration>,
) -> Result<Session> {
    // The server gives up first: a statement that we stopped waiting for must not commit later.
    let millis = deadline.map(|deadline| (deadline * 9 / 10).as_millis());
    let connecting = async {
        let options = options(url, purpose)?;
        if !url.is_pooled() {
            let mut connection = within(DEADLINE, options.connect()).await?;
            if is_direct(&mut connection, &options).await? {
                let prepare = sqlx::query(sql!("session/prepare_session"))
                    .bind(millis.map(|millis| millis.to_string()));
                within(DEADLINE, prepare.execute(&mut connection)).await?;
                return Ok(Session {
                    connection,
                    pooled_begin: None,
                });
            }
            url.mark_pooled();
            let _ = within(DEADLINE, connection.close()).await;
        }
        let connection = within(DEADLINE, options.statement_cache_capacity(0).connect()).await?;
        let mut begin = "BEGIN ISOLATION LEVEL READ COMMITTED".to_owned();
        if let Some(millis) = millis {
            // The second frees the locks of a worker that froze before its commit.
            begin += &format!(
                "; SET LOCAL statement_timeout = {millis}; SET LOCAL idle_in_transaction_session_timeout = {millis}"
            );
        }
        Ok(Session {
            connection,
            pooled_begin: Some(begin),
        })
    };
    connecting.await.map_err(|cause| Error::Connect {
        address: url.to_string(),
        cause: Box::new(cause),
    })
}

/// Only a server that read our start-up packet has the name from its `client`; a pooler passes it on with `SET`.
/// The question is a simple query, which is one exchange.
async fn is_direct(connection: &mut Connection, options: &PgConnectOptions) -> Result<bool> {
    let row = within(
        DEADLINE,
        sqlx::raw_sql(
            "SELECT setting, source
         FROM pg_catalog.pg_settings
         WHERE name = 'application_name'",
        )
        .fetch_one(connection),
    )
    .await?;
    let (name, source): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
    // The server cuts a name to 63 bytes, and replaces what is not printable ASCII.
    let ours = options
        .get_application_name()
        .unwrap_or_default()
        .bytes()
        .take(63);
    let kept: Vec<u8> = ours
        .take_while(|byte| (b' '..=b'~').contains(byte))
        .collect();
    Ok(source == "client" && name.as_bytes().starts_with(&kept))
}

pub(crate) async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    Ok(timeout(deadline, work)
        .await
        .map_err(|_| Error::Deadline(deadline))??)
}
