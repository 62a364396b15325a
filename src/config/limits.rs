//! The keys that fit any destination, and `tasks`, which has no others.

use std::time::Duration;

use super::model::Config;
use super::reader::{Field, Section};
use super::settings::{self, MAX_CONCURRENCY};
use super::values::{self, DAY};
use super::yaml;
use crate::policy::health::BreakerPolicy;
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};

pub(super) const KEYS: &[&str] = &["concurrency", "fleet_concurrency", "rate", "retry", "breaker"];

pub(super) fn read(section: &Section<'_>) -> Limits {
    let slots = |text: &str| values::whole(text, 1..=MAX_CONCURRENCY);
    let defaults = Limits::default();
    Limits {
        concurrency: section.parse("concurrency", slots).unwrap_or(defaults.concurrency),
        fleet_concurrency: section.parse("fleet_concurrency", slots),
        rate: section.parse("rate", values::rate),
        retry: settings::retry(section.get("retry")),
        breaker: section.get("breaker").map_or(defaults.breaker, breaker),
    }
}

pub(super) fn read_tasks(config: &mut Config, field: &Field<'_>) {
    for (name, task) in field.entries() {
        if let Err(cause) = values::name(name) {
            task.report_key(cause);
        }
        config.limits.insert(Destination::new(Kind::Task, name), read(&task.section(KEYS)));
    }
}

/// `false`, or the keys that differ from the default.
fn breaker(field: &Field<'_>) -> Option<BreakerPolicy> {
    let mut policy = BreakerPolicy::default();
    if matches!(field.kind(), yaml::Kind::Scalar { .. }) {
        return field.parse(values::boolean)?.then_some(policy);
    }
    let section = field.section(&["failures", "probe_interval"]);
    section.set("failures", &mut policy.failures, |text| values::whole(text, 1..=10_000));
    section.set("probe_interval", &mut policy.probe_interval, |text| {
        values::duration(text, Duration::from_millis(10)..=DAY)
    });
    Some(policy)
}
