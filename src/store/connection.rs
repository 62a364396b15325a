//! Connections. The driver has no read timeout, so the deadlines are set here.

use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;
use tokio::time::timeout;

use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::restart;

/// For connecting, and for a worker's statements.
pub(super) const DEADLINE: Duration = Duration::from_secs(10);

pub(super) fn options(url: &DatabaseUrl, purpose: &str) -> Result<PgConnectOptions> {
    let options = PgConnectOptions::from_url(url.expose())?.extra_float_digits(None).disable_statement_logging();
    Ok(match options.get_application_name() {
        Some(_) => options,
        None => options.application_name(&format!("outboxd {purpose}")),
    })
}

/// Opens a connection. `purpose` shows in `pg_stat_activity`.
pub(crate) async fn connect(url: &DatabaseUrl, purpose: &str) -> Result<Connection> {
    open(url, purpose, None).await
}

async fn open(url: &DatabaseUrl, purpose: &str, deadline: Option<Duration>) -> Result<Connection> {
    let connecting = async {
        let mut connection = within(DEADLINE, options(url, purpose)?.connect()).await?;
        // The server gives up first: a statement that we stopped waiting for must not commit later.
        let millis = deadline.map(|deadline| (deadline * 9 / 10).as_millis().to_string());
        within(DEADLINE, sqlx::query(sql!("prepare_session")).bind(millis).execute(&mut connection)).await?;
        Ok(connection)
    };
    connecting.await.map_err(|cause| Error::Connect { address: url.to_string(), cause: Box::new(cause) })
}

pub(super) async fn within<T>(deadline: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(timeout(deadline, work).await.map_err(|_| Error::Deadline(deadline))??)
}

/// One actor's own connection: opened when first needed, and thrown away after any failure, as a statement
/// that timed out is still running on it.
pub(crate) struct Link {
    url: DatabaseUrl,
    purpose: String,
    deadline: Duration,
    connection: Option<Connection>,
    failures: u32,
}

impl Link {
    pub(crate) fn new(url: &DatabaseUrl, purpose: String) -> Self {
        Self { url: url.clone(), purpose, deadline: DEADLINE, connection: None, failures: 0 }
    }

    /// Shortens the time that one use of the link may take.
    pub(crate) fn with_deadline(self, deadline: Duration) -> Self {
        Self { deadline: deadline.min(DEADLINE), ..self }
    }

    pub(crate) async fn run<T>(&mut self, work: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let outcome = self.try_run(work).await;
        match &outcome {
            Ok(_) if self.failures > 1 => tracing::info!("{}: the database answers again", self.purpose),
            // The first failure is often a connection that was closed while idle.
            Err(error) if self.failures == 0 => tracing::debug!("{}: {error}", self.purpose),
            Err(error) if self.failures % 30 == 1 => tracing::warn!("{}: {error}; trying again", self.purpose),
            _ => {}
        }
        self.failures = if outcome.is_ok() { 0 } else { self.failures.saturating_add(1) };
        outcome
    }

    async fn try_run<T>(&mut self, work: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => open(&self.url, &self.purpose, Some(self.deadline)).await?,
        };
        let value =
            timeout(self.deadline, work(&mut connection)).await.map_err(|_| Error::Deadline(self.deadline))??;
        self.connection = Some(connection);
        Ok(value)
    }

    /// The wait that the failures so far call for.
    pub(crate) fn retry_delay(&self) -> Duration {
        restart::delay(self.failures)
    }
}
