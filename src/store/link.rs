//! A session that comes back by itself.

use std::time::Duration;

use tokio::time::timeout;

use super::session::{DEADLINE, Session, open};
use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::restart;

/// One actor's own connection: opened when first needed, and thrown away after any failure, as a statement
/// that timed out is still running on it.
pub(crate) struct Link {
    url: DatabaseUrl,
    purpose: String,
    deadline: Duration,
    session: Option<Session>,
    failures: u32,
}

impl Link {
    pub(crate) fn new(url: &DatabaseUrl, purpose: String) -> Self {
        Self {
            url: url.clone(),
            purpose,
            deadline: DEADLINE,
            session: None,
            failures: 0,
        }
    }

    /// Shortens the time that one use of the link may take.
    pub(crate) fn with_deadline(self, deadline: Duration) -> Self {
        Self {
            deadline: deadline.min(DEADLINE),
            ..self
        }
    }

    pub(crate) async fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.try_run(work).await;
        match &outcome {
            Ok(_) if self.failures > 1 => {
                tracing::info!("{}: the database answers again", self.purpose)
            }
            // The first failure is often a connection that was closed while idle.
            Err(error) if self.failures == 0 => tracing::debug!("{}: {error}", self.purpose),
            Err(error) if self.failures % 30 == 1 => {
                tracing::warn!("{}: {error}; trying again", self.purpose)
            }
            _ => {}
        }
        self.failures = if outcome.is_ok() {
            0
        } else {
            self.failures.saturating_add(1)
        };
        outcome
    }

    async fn try_run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => open(&self.url, &self.purpose, Some(self.deadline)).await?,
        };
        let value = timeout(self.deadline, session.run(work))
            .await
            .map_err(|_| Error::Deadline(self.deadline))??;
        self.session = Some(session);
        Ok(value)
    }

    /// The wait that the failures so far call for.
    pub(crate) fn retry_delay(&self) -> Duration {
        restart::delay(self.failures)
    }
}
