//! A session that reconnects by itself.

use std::panic::Location;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::session::{DEADLINE, Session, open};
use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::failover::Generation;
use crate::policy::failures::{Failures, Place};
use crate::policy::restart;

/// During an outage, one failure in this many is logged as a warning.
const FAILURES_PER_WARNING: u32 = 30;

/// The failures of one worker's actors. Its clones share them.
#[derive(Clone, Default)]
pub(crate) struct SharedFailures(Arc<Mutex<Failures>>);

impl SharedFailures {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Failures> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One actor's own connection, opened when it is first needed. The connection is thrown away after
/// any failure, because a statement that timed out is still running on it. It is also replaced
/// after a failover.
pub(crate) struct Link {
    url: DatabaseUrl,
    purpose: String,
    deadline: Duration,
    /// It may connect to a standby.
    only_reads: bool,
    session: Option<Session>,
    generation: Generation,
    /// How many uses in a row have failed.
    failures: u32,
    shared_failures: SharedFailures,
    /// The callers whose last use failed.
    failed_at: Vec<Place>,
}

impl Link {
    /// `purpose` shows in `pg_stat_activity` and in the log.
    pub(crate) fn new(url: &DatabaseUrl, purpose: String) -> Self {
        Self {
            url: url.clone(),
            purpose,
            deadline: DEADLINE,
            only_reads: false,
            session: None,
            generation: Generation::default(),
            failures: 0,
            shared_failures: SharedFailures::default(),
            failed_at: Vec::new(),
        }
    }

    /// Shortens the time that one use of the link may take.
    pub(crate) fn with_deadline(self, deadline: Duration) -> Self {
        Self {
            deadline: deadline.min(DEADLINE),
            ..self
        }
    }

    /// Lets the link connect to a server that is read-only.
    pub(crate) fn only_reading(self) -> Self {
        Self {
            only_reads: true,
            ..self
        }
    }

    /// Counts the link's failures among those of a worker, with its purpose as the actor's name.
    pub(crate) fn reporting_to(self, failures: &SharedFailures) -> Self {
        Self {
            shared_failures: failures.clone(),
            ..self
        }
    }

    /// Runs `work` once, as [`Session::run`] does, and logs a failure. The caller retries.
    #[track_caller]
    pub(crate) fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_for(Location::caller(), work)
    }

    /// The generation of the connection that was used last.
    pub(crate) fn generation(&self) -> Generation {
        self.generation
    }

    /// How long to wait before the next use, given the failures so far.
    pub(crate) fn retry_delay(&self) -> Duration {
        restart::delay(self.failures)
    }

    async fn run_for<T>(
        &mut self,
        caller: Place,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.try_run(work).await;
        match &outcome {
            Ok(_) => self.note_success(caller),
            Err(error) => self.note_failure(caller, error),
        }
        outcome
    }

    async fn try_run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        // The session is put back only after a success, so a failure or a cancellation closes it.
        let is_current = self.generation == self.url.server().generation();
        let mut session = match self.session.take().filter(|_| is_current) {
            Some(session) => session,
            None => Box::pin(self.connect()).await?,
        };
        let Ok(outcome) = timeout(self.deadline, session.run(work)).await else {
            return Err(Error::Deadline(self.deadline));
        };
        if outcome.as_ref().is_err_and(Error::is_read_only) {
            self.url.server().demoted(self.generation);
        }
        let value = outcome?;
        self.session = Some(session);
        Ok(value)
    }

    async fn connect(&mut self) -> Result<Session> {
        let mut session = open(&self.url, &self.purpose, Some(self.deadline)).await?;
        self.generation = match session.generation(&self.url).await? {
            Some(generation) => generation,
            None if self.only_reads => self.url.server().generation(),
            None => {
                let cause = Error::Driver("it is read-only, as a standby is".to_owned());
                return Err(Error::Connect {
                    address: self.url.to_string(),
                    cause: Box::new(cause),
                });
            }
        };
        self.shared_failures.lock().connected();
        Ok(session)
    }

    fn note_success(&mut self, caller: Place) {
        if self.failures > 1 {
            tracing::info!("{}: the database answers again", self.purpose);
        }
        self.failures = 0;
        if self.failed_at.contains(&caller) {
            self.failed_at.retain(|place| *place != caller);
            self.shared_failures.lock().succeeded(&self.purpose, caller);
        }
    }

    fn note_failure(&mut self, caller: Place, error: &Error) {
        let cause = error.without_values();
        if self.failures == 0 {
            // The first failure is often only a connection that was closed while it was idle.
            tracing::debug!("{}: {cause}", self.purpose);
        } else if self.failures % FAILURES_PER_WARNING == 1 {
            tracing::warn!("{}: {cause}; trying again", self.purpose);
        }
        self.failures = self.failures.saturating_add(1);

        if !self.failed_at.contains(&caller) {
            self.failed_at.push(caller);
        }
        let mut shared = self.shared_failures.lock();
        shared.failed(&self.purpose, caller, cause, error.reach(), Instant::now());
    }
}
