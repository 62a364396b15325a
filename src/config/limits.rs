//! The keys that fit any destination.

use std::time::Duration;

use super::reader::{Field, Section};
use super::values::{self, DAY};
use super::{retry, yaml};
use crate::policy::health::BreakerPolicy;
use crate::policy::limits::Limits;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
pub(super) const MAX_CONCURRENCY: i64 = 100_000;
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

/// `concurrency` is the kind's own default, if it has one.
pub(super) fn read(section: &Section<'_>, concurrency: Option<usize>) -> Limits {
    let slots = |text: &str| values::whole(text, 1..=MAX_CONCURRENCY);
    let defaults = Limits::default();
    Limits {
        concurrency: section
            .parse("concurrency", slots)
            .or(concurrency)
            .unwrap_or(defaults.concurrency),
        fleet_concurrency: section.parse("fleet_concurrency", slots),
        rate: section.parse("rate", values::rate),
        retry: retry::read(section.get("retry")),
        breaker: section.get("breaker").map_or(defaults.breaker, breaker),
    }
}

/// `false`, or the keys that differ from the default.
fn breaker(field: &Field<'_>) -> Option<BreakerPolicy> {
    let mut policy = BreakerPolicy::default();
    if matches!(field.kind(), yaml::Kind::Scalar { .. }) {
        return field.parse(values::boolean)?.then_some(policy);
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
