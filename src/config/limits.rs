//! The keys that fit any destination, and `tasks`, which adds only a timeout.

use std::time::Duration;

use super::model::Config;
use super::reader::{Field, Section};
use super::settings::{self, MAX_CONCURRENCY};
use super::values::{self, DAY};
use super::yaml;
use crate::policy::health::BreakerPolicy;
use crate::policy::limits::Limits;
use crate::policy::names::{Destination, Kind};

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
        retry: settings::retry(section.get("retry")),
        breaker: section.get("breaker").map_or(defaults.breaker, breaker),
    }
}

pub(super) fn read_tasks(config: &mut Config, field: &Field<'_>) {
    for (name, task) in field.entries() {
        if let Err(cause) = task_name(name) {
            task.report_key(cause);
        }
        let (destination, section) = (
            Destination::new(Kind::Task, name),
            task.section(&[KEYS, &["timeout"]].concat()),
        );
        config
            .limits
            .insert(destination.clone(), read(&section, None));
        config
            .task_timeouts
            .extend(timeout(&section).map(|timeout| (destination, timeout)));
    }
}

pub(crate) fn task_name(text: &str) -> Result<String, String> {
    match text {
        Destination::SEND_EMAIL => {
            Err("that task is built in, and is set up with the `email` keys".to_owned())
        }
        Destination::FLOW_PUBLISH => {
            Err("that task is built in, for the `publish` steps of flows".to_owned())
        }
        _ => values::name(text),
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
