//! Warnings that clients can cause, and so could flood the log with.

use std::sync::Mutex;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

/// Writes at most one warning every `INTERVAL`, and drops the others.
pub(super) struct RateLimitedLog {
    last_written: Mutex<Option<Instant>>,
}

impl RateLimitedLog {
    pub(super) const fn new() -> Self {
        Self {
            last_written: Mutex::new(None),
        }
    }

    pub(super) fn warn(&self, line: std::fmt::Arguments<'_>) {
        // If another request holds the lock, it is writing a warning or has found that it is too
        // soon for one. Either way, this one is dropped.
        let Ok(mut last_written) = self.last_written.try_lock() else {
            return;
        };
        if last_written.is_none_or(|at| at.elapsed() > INTERVAL) {
            *last_written = Some(Instant::now());
            tracing::warn!("{line}");
        }
    }
}
