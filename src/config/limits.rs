//! The keys that fit any destination.

use std::time::Duration;

use super::reader::{Field, Section};
use super::values::{self, DAY};
use super::{retry, yaml};
use crate::policy::health::BreakerPolicy;
use crate::policy::limits::Limits;

/// The `timeout` of an endpoint or a connector that sets none.
pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_CONCURRENCY: i64 = 100_000;
pub(super) const KEYS: &[&str] = &[
    "concurrency",
    "fleet_concurrency",
    "rate",
    "retry",
    "breaker",
];

pub(super) fn timeout(section: &Section<'_>) -> Option<Duration> {
    section.parse("timeout", |text| {
        values::duration(text, Duration::from_millis(1)..=DAY)
    })
}

pub(super) fn concurrency(text: &str) -> Result<usize, String> {
    values::whole(text, 1..=MAX_CONCURRENCY)
}

pub(super) fn overflow(text: &str) -> Result<usize, String> {
    values::whole(text, 0..=MAX_CONCURRENCY)
}

/// Reads `KEYS`. `default_concurrency` is for a kind of destination that has a default of its own.
pub(super) fn read(section: &Section<'_>, default_concurrency: Option<usize>) -> Limits {
    let defaults = Limits::default();
    let default_concurrency = default_concurrency.unwrap_or(defaults.concurrency);
    let per_worker = section.parse("concurrency", concurrency);
    Limits {
        concurrency: per_worker.unwrap_or(default_concurrency),
        fleet_concurrency: section.parse("fleet_concurrency", concurrency),
        rate: section.parse("rate", values::rate),
        retry: retry::read(section.get("retry")),
        breaker: section.get("breaker").map_or(defaults.breaker, breaker),
    }
}

/// The value is `false` for no breaker, `true` for the default one, or the keys that differ from
/// the default.
fn breaker(field: &Field<'_>) -> Option<BreakerPolicy> {
    let mut policy = BreakerPolicy::default();
    if matches!(field.kind(), yaml::Kind::Scalar { .. }) {
        let is_enabled = field.parse(values::boolean)?;
        return is_enabled.then_some(policy);
    }
    let section = field.section(&["failures", "probe_interval"]);
    section.set("failures", &mut policy.failures, |text| {
        values::whole(text, 1..=10_000)
    });
    section.set("probe_interval", &mut policy.probe_interval, |text| {
        values::duration(text, Duration::from_millis(10)..=DAY)
    });
    Some(policy)
}
