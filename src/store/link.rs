//! A session that reconnects by itself.

use std::time::Duration;

use tokio::time::timeout;

use super::session::{DEADLINE, Session, open};
use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::restart;

/// During an outage, one failure in this many is logged as a warning.
const FAILURES_PER_WARNING: u32 = 30;

/// One actor's own connection, opened when it is first needed. The connection is thrown away after
/// any failure, because a statement that timed out is still running on it.
pub(crate) struct Link {
    url: DatabaseUrl,
    purpose: String,
    deadline: Duration,
    session: Option<Session>,
    /// How many uses in a row have failed.
    failures: u32,
}

impl Link {
    /// `purpose` shows in `pg_stat_activity` and in the log.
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

    /// Runs `work` once, as [`Session::run`] does, and logs a failure. The caller retries.
    pub(crate) async fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.try_run(work).await;
        match &outcome {
            Ok(_) => self.note_success(),
            Err(error) => self.note_failure(error),
        }
        outcome
    }

    /// How long to wait before the next use, given the failures so far.
    pub(crate) fn retry_delay(&self) -> Duration {
        restart::delay(self.failures)
    }

    async fn try_run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        // The session is put back only after a success, so a failure or a cancellation closes it.
        let mut session = match self.session.take() {
            Some(session) => session,
            None => open(&self.url, &self.purpose, Some(self.deadline)).await?,
        };
        let Ok(outcome) = timeout(self.deadline, session.run(work)).await else {
            return Err(Error::Deadline(self.deadline));
        };
        let value = outcome?;
        self.session = Some(session);
        Ok(value)
    }

    fn note_success(&mut self) {
        if self.failures > 1 {
            tracing::info!("{}: the database answers again", self.purpose);
        }
        self.failures = 0;
    }

    fn note_failure(&mut self, error: &Error) {
        if self.failures == 0 {
            // The first failure is often only a connection that was closed while it was idle.
            tracing::debug!("{}: {error}", self.purpose);
        } else if self.failures % FAILURES_PER_WARNING == 1 {
            tracing::warn!("{}: {error}; trying again", self.purpose);
        }
        self.failures = self.failures.saturating_add(1);
    }
}
