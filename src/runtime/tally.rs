//! What a pool has done since the janitor last asked, for the console's charts.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use outboxd_contract::Verdict;

use crate::store::activity::Sample;

#[derive(Default)]
pub(super) struct Tally {
    sent: AtomicI64,
    failed: AtomicI64,
    latency_micros: AtomicI64,
}

impl Tally {
    /// Counts one attempt. `latency` runs from when its dispatch was due until the attempt ended.
    pub(super) fn count(&self, verdict: &Verdict, latency: Duration) {
        let counter = match verdict {
            Verdict::Delivered { .. } => &self.sent,
            _ => &self.failed,
        };
        counter.fetch_add(1, Relaxed);
        let micros = latency.as_micros() as i64;
        self.latency_micros.fetch_add(micros, Relaxed);
    }

    /// Returns the counts, and sets them back to zero.
    pub(super) fn take<'a>(&self, pool: &'a str, due: i64) -> Sample<'a> {
        Sample {
            pool,
            sent: self.sent.swap(0, Relaxed),
            failed: self.failed.swap(0, Relaxed),
            latency_seconds: self.latency_micros.swap(0, Relaxed) as f64 / 1e6,
            due,
        }
    }
}
