//! A connection that is safe behind a pooler. The driver has no read timeout, so deadlines are set
//! here.
//!
//! The driver prepares a statement in one exchange and runs it in the next. Outside a transaction,
//! a pooler in transaction mode may switch to another server connection between those two, and the
//! driver would then run another client's statement. Behind a pooler, therefore, every statement is
//! unnamed and inside a transaction, and every setting is local to that transaction.

use std::time::Duration;

use chrono::{DateTime, Utc};
use outboxd_postgres::{Client, Request};
use sqlx::{AssertSqlSafe, Connection as _, Postgres, Row, Transaction};
use tokio::time::timeout;

use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::failover::Generation;

/// The longest wait for a connection, and for a worker's statements.
pub(super) const DEADLINE: Duration = Duration::from_secs(10);
/// The longest that a worker's transaction may be idle, and that a command's may.
const WORKER_IDLE_MILLIS: u128 = 5_000;
const COMMAND_IDLE_MILLIS: u128 = 30_000;
const PING_DEADLINE: Duration = Duration::from_secs(2);
/// The server cuts `application_name` to this many bytes.
const MAX_NAME_BYTES: usize = 63;

pub(crate) struct Session {
    connection: Connection,
    /// Behind a pooler, the statement that begins a transaction and makes its settings.
    pooled_begin: Option<String>,
}

impl Session {
    pub(crate) fn is_pooled(&self) -> bool {
        self.pooled_begin.is_some()
    }

    /// Behind a pooler `work` runs as one transaction, and otherwise it does not. So `work` must
    /// not go on after a statement has failed.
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

    /// For a command that reports on stalls, and so must not stand still behind a lock itself.
    pub(crate) async fn limit_lock_waits(&mut self) -> Result<()> {
        const SETTING: &str = "lock_timeout = '3s'";
        if let Some(begin) = &mut self.pooled_begin {
            *begin += &format!("; SET LOCAL {SETTING}");
            return Ok(());
        }
        self.run_outside_transaction(format!("SET {SETTING}")).await
    }

    /// For statements that PostgreSQL refuses inside a transaction. This is a simple query, which
    /// is one exchange, so it is safe behind a pooler too.
    pub(super) async fn run_outside_transaction(&mut self, statement: String) -> Result<()> {
        let statement = sqlx::raw_sql(AssertSqlSafe(statement));
        statement.execute(&mut self.connection).await?;
        Ok(())
    }

    /// The generation that the session belongs to, or `None` if its server is read-only.
    pub(super) async fn generation(&mut self, url: &DatabaseUrl) -> Result<Option<Generation>> {
        let ask = async |db: &mut Connection| {
            let query = sqlx::query_as(
                "SELECT current_setting('transaction_read_only')::boolean, pg_postmaster_start_time()",
            );
            within(DEADLINE, query.persistent(false).fetch_one(db)).await
        };
        let Ok(answer) = timeout(DEADLINE, self.run(ask)).await else {
            return Err(Error::Deadline(DEADLINE));
        };
        let (is_read_only, started_at): (bool, DateTime<Utc>) = answer?;
        Ok((!is_read_only).then(|| url.server().reached(started_at)))
    }

    pub(super) async fn is_alive(&mut self) -> bool {
        within(PING_DEADLINE, self.connection.ping()).await.is_ok()
    }

    /// Waits for the statement that may still be running, and then closes the connection.
    pub(super) async fn close_when_idle(mut self) {
        let _ = within(DEADLINE, self.connection.ping()).await;
        let _ = within(PING_DEADLINE, self.connection.close()).await;
    }

    pub(crate) async fn begin(&mut self) -> Result<Transaction<'_, Postgres>> {
        let Some(begin) = &self.pooled_begin else {
            return Ok(self.connection.begin().await?);
        };
        let begin = AssertSqlSafe(begin.clone());
        Ok(self.connection.begin_with(begin).await?)
    }
}

/// `purpose` becomes the `application_name`, unless the URL sets one.
fn application_name(url: &DatabaseUrl, purpose: &str) -> String {
    let own = url.string().application_name();
    own.map_or_else(|| format!("outboxd {purpose}"), str::to_owned)
}

/// Opens a bare connection. If the URL has several hosts, it is to the one that takes writes.
pub(super) async fn dial<C: Client>(url: &DatabaseUrl, purpose: &str) -> Result<C> {
    let name = application_name(url, purpose);
    let request = Request {
        application_name: Some(&name),
        writes: true,
        is_pooled: url.is_pooled(),
    };
    let deadline = url.string().longest_wait().unwrap_or_default() + DEADLINE;
    within(deadline, Box::pin(url.string().connect(request))).await
}

/// Opens a session. `purpose` shows in `pg_stat_activity`.
pub(crate) async fn connect(url: &DatabaseUrl, purpose: &str) -> Result<Session> {
    open(url, purpose, None).await
}

/// Opens a session. `deadline` is how long the caller will wait for each statement.
pub(super) async fn open(
    url: &DatabaseUrl,
    purpose: &str,
    deadline: Option<Duration>,
) -> Result<Session> {
    // The server must give up first. Otherwise a statement that the caller has stopped waiting for
    // could still commit later.
    let timeout_millis = deadline.map(|deadline| (deadline * 9 / 10).as_millis());
    let opened = try_open(url, purpose, timeout_millis).await;
    opened.map_err(|cause| Error::Connect {
        address: url.to_string(),
        cause: Box::new(cause),
    })
}

async fn try_open(
    url: &DatabaseUrl,
    purpose: &str,
    timeout_millis: Option<u128>,
) -> Result<Session> {
    if !url.is_pooled() {
        let mut connection: Connection = dial(url, purpose).await?;
        if is_direct(&mut connection, &application_name(url, purpose)).await? {
            let prepare = sqlx::query(sql!("session/prepare_session"))
                .bind(timeout_millis.map(|millis| millis.to_string()))
                .bind(idle_millis(timeout_millis).to_string());
            within(DEADLINE, prepare.execute(&mut connection)).await?;
            return Ok(Session {
                connection,
                pooled_begin: None,
            });
        }
        // This connection would name its statements, so another takes its place.
        url.mark_pooled();
        let _ = within(DEADLINE, connection.close()).await;
    }
    let connection = dial(url, purpose).await?;
    Ok(Session {
        connection,
        pooled_begin: Some(pooled_begin(timeout_millis)),
    })
}

fn pooled_begin(timeout_millis: Option<u128>) -> String {
    let mut begin = "BEGIN ISOLATION LEVEL READ COMMITTED".to_owned();
    if let Some(millis) = timeout_millis {
        begin += &format!("; SET LOCAL statement_timeout = {millis}");
        begin += "; SET LOCAL tcp_user_timeout = '10s'";
    }
    let idle_millis = idle_millis(timeout_millis);
    begin + &format!("; SET LOCAL idle_in_transaction_session_timeout = {idle_millis}")
}

/// How long a transaction may be idle. This frees the locks of a process that froze before its commit.
fn idle_millis(timeout_millis: Option<u128>) -> u128 {
    timeout_millis.map_or(COMMAND_IDLE_MILLIS, |millis| millis.min(WORKER_IDLE_MILLIS))
}

/// Whether the connection reaches PostgreSQL with no pooler in between.
///
/// A server that read our own start-up packet gives `client` as the source of `application_name`.
/// A pooler passes the name on with `SET`, which shows as another source. The question is a simple
/// query, which is one exchange, and so is safe either way.
async fn is_direct(connection: &mut Connection, sent_name: &str) -> Result<bool> {
    let question = sqlx::raw_sql(
        "SELECT setting, source
         FROM pg_catalog.pg_settings
         WHERE name = 'application_name'",
    );
    let row = within(DEADLINE, question.fetch_one(connection)).await?;
    let reported_name: &str = row.try_get("setting")?;
    let source: &str = row.try_get("source")?;

    // The server cuts a long name, and replaces what is not printable ASCII.
    let unchanged_prefix: Vec<u8> = sent_name
        .bytes()
        .take(MAX_NAME_BYTES)
        .take_while(|byte| (b' '..=b'~').contains(byte))
        .collect();
    Ok(source == "client" && reported_name.as_bytes().starts_with(&unchanged_prefix))
}

/// Waits for a call of the driver, for no longer than `deadline`.
pub(crate) async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    match timeout(deadline, work).await {
        Ok(outcome) => Ok(outcome?),
        Err(_) => Err(Error::Deadline(deadline)),
    }
}
