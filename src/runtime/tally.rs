//! What a pool has done since the janitor last asked, for the console's charts.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::store::activity::Sample;

#[derive(Default)]
pub(super) struct Tally {
    sent: AtomicI64,
    failed: AtomicI64,
    latency_micros: AtomicI64,
}

impl Tally {
    pub(super) fn count(&self, is_sent: bool, latency: Duration) {
        if is_sent { &self.sent } else { &self.failed }.fetch_add(1, Relaxed);
        self.latency_micros
            .fetch_add(latency.as_micros() as i64, Relaxed);
    }

    pub(super) fn take<'a>(&self, pool: &'a str) -> Sample<'a> {
        let [sent, failed, micros] = [&self.sent, &self.failed, &self.latency_micros]
            .map(|counter| counter.swap(0, Relaxed));
        Sample {
            pool,
            sent,
            failed,
            latency_seconds: micros as f64 / 1e6,
        }
    }
}
