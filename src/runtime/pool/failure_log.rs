//! Logging a pool's failed attempts, in such a way that an outage does not flood the log.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use opentelemetry::trace::TraceId;
use tracing::field::display;

use crate::policy::names::{Destination, PoolName};

const FAILURE_INTERVAL: Duration = Duration::from_secs(10);
const UNAVAILABLE_INTERVAL: Duration = Duration::from_secs(60);

/// One attempt that did not deliver its dispatch.
pub(super) struct FailedAttempt<'a> {
    pub(super) dispatch_id: i64,
    pub(super) destination: &'a Destination,
    pub(super) trace_id: Option<TraceId>,
    pub(super) error: &'a str,
}

pub(super) struct FailureLog {
    pool: PoolName,
    next_warning: Instant,
    /// How many failures since the last warning were logged only at the debug level.
    unwarned: usize,
    /// When each destination was last logged as unavailable.
    unavailable: HashMap<Destination, Instant>,
}

impl FailureLog {
    pub(super) fn new(pool: PoolName, now: Instant) -> Self {
        Self {
            pool,
            next_warning: now,
            unwarned: 0,
            unavailable: HashMap::new(),
        }
    }

    /// Logs a failure as a warning, or at the debug level if the pool has had a warning lately.
    /// `fate` says what becomes of the dispatch, such as "is dead".
    pub(super) fn failed(&mut self, attempt: &FailedAttempt<'_>, fate: &str) {
        let pool: &str = self.pool.as_ref();
        let trace_id = attempt.trace_id.map(display);
        let id = attempt.dispatch_id;
        let destination = attempt.destination;
        let error = attempt.error;
        let now = Instant::now();
        if now < self.next_warning {
            self.unwarned += 1;
            tracing::debug!(
                pool,
                trace_id,
                "dispatch {id} to {destination} {fate}: {error}"
            );
            return;
        }
        self.next_warning = now + FAILURE_INTERVAL;
        let others = match std::mem::take(&mut self.unwarned) {
            0 => String::new(),
            count => format!(" ({count} more failed in {pool} since the last such line)"),
        };
        tracing::warn!(
            pool,
            trace_id,
            "dispatch {id} to {destination} {fate}: {error}{others}"
        );
    }

    /// Someone must act on an unavailable destination. So each has an interval of its own, and the
    /// failures of other destinations cannot hide it.
    pub(super) fn unavailable(&mut self, attempt: &FailedAttempt<'_>) {
        let destination = attempt.destination;
        let last_logged = self.unavailable.get(destination);
        if last_logged.is_some_and(|at| at.elapsed() <= UNAVAILABLE_INTERVAL) {
            return;
        }
        // Old entries are cleared out before the map would have to grow.
        if self.unavailable.len() == self.unavailable.capacity() {
            self.unavailable
                .retain(|_, at| at.elapsed() <= UNAVAILABLE_INTERVAL);
        }
        self.unavailable.insert(destination.clone(), Instant::now());
        let pool: &str = self.pool.as_ref();
        tracing::warn!(
            pool,
            trace_id = attempt.trace_id.map(display),
            "{destination} is unavailable, so its backlog waits and spends no attempt: {}",
            attempt.error
        );
    }

    pub(super) fn disabled(&self, attempt: &FailedAttempt<'_>) {
        let pool: &str = self.pool.as_ref();
        tracing::warn!(
            pool,
            trace_id = attempt.trace_id.map(display),
            "{} is disabled ({}); its backlog waits for `outboxd resume`",
            attempt.destination,
            attempt.error
        );
    }
}
