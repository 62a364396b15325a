//! The top of the file: its sections, and the settings that belong to no destination.

use std::time::Duration;

use super::limits::MAX_CONCURRENCY;
use super::model::{Config, LedgerRules, WorkerSettings};
use super::problem::nearest;
use super::reader::Field;
use super::values::{self, DAY, YEAR};
use super::{connectors, database, email, endpoints, http, retry, subscriptions, tasks};
use crate::policy::names::PoolName;
use crate::telemetry::attempt::Kinship;

pub(crate) const POOL_CONCURRENCY: usize = 1024;
const KEYS: &[&str] = &[
    "database",
    "worker",
    "http",
    "network",
    "sources",
    "telemetry",
    "pools",
    "retry",
    "max_fanout",
    "notify",
    "retention",
    "ledger",
    "endpoints",
    "email",
    "connectors",
    "tasks",
    "subscriptions",
];

/// Lays a file over what `config` already holds.
pub(super) fn overlay(config: &mut Config, root: &Field<'_>) {
    let root = root.section(KEYS);
    root.set("max_fanout", &mut config.max_fanout, |text| {
        values::whole(text, 1..=1_000_000)
    });
    root.set("notify", &mut config.notify, values::boolean);
    root.set("retention", &mut config.retention, |text| {
        values::duration(text, Duration::from_secs(1)..=YEAR * 100)
    });
    if let Some(field) = root.get("database") {
        database::read(&mut config.database, field);
    }
    if let Some(field) = root.get("worker") {
        worker(&mut config.worker, field);
    }
    if let Some(field) = root.get("ledger") {
        ledger(&mut config.ledger, field);
    }
    if let Some(field) = root.get("http") {
        http::read(config, field);
    }
    if let Some(field) = root.get("network") {
        http::network(config, field);
    }
    if let Some(field) = root.get("sources") {
        config.sources = http::sources(config, field);
    }
    if let Some(field) = root.get("telemetry") {
        let kinship = |text: &str| {
            values::keyword(text, &[("child", Kinship::Child), ("link", Kinship::Link)])
        };
        field
            .section(&["attempt_span"])
            .set("attempt_span", &mut config.attempt_span, kinship);
    }
    if let Some(field) = root.get("pools") {
        pools(config, field);
    }
    config.retry = config.retry.with(&retry::read(root.get("retry")));
    let endpoints = root
        .get("endpoints")
        .map(|field| endpoints::read(config, field));
    config.names.endpoints = Some(endpoints.unwrap_or_default());
    let connectors = root
        .get("connectors")
        .map(|field| connectors::read(config, field));
    config.names.connectors = Some(connectors.unwrap_or_default());
    if let Some(field) = root.get("email") {
        email::read(config, field);
    }
    if let Some(field) = root.get("tasks") {
        tasks::read(config, field);
    }
    if let Some(field) = root.get("subscriptions") {
        config.subscriptions = subscriptions::read(config, field);
    }
}

fn worker(worker: &mut WorkerSettings, field: &Field<'_>) {
    let section = field.section(&["lease", "poll_interval", "shutdown_grace"]);
    let at_least =
        |millis| move |text: &str| values::duration(text, Duration::from_millis(millis)..=DAY);
    section.set("lease", &mut worker.lease, at_least(500));
    section.set("poll_interval", &mut worker.poll_interval, at_least(10));
    section.set("shutdown_grace", &mut worker.shutdown_grace, at_least(0));
}

fn ledger(rules: &mut LedgerRules, field: &Field<'_>) {
    let section = field.section(&[
        "require_declared",
        "require_tenant",
        "forbidden_keys",
        "idempotency_window",
        "max_causation_depth",
    ]);
    section.set(
        "max_causation_depth",
        &mut rules.max_causation_depth,
        |text| values::whole(text, 1..=1_000_000_000),
    );
    section.set(
        "require_declared",
        &mut rules.require_declared,
        values::boolean,
    );
    section.set("require_tenant", &mut rules.require_tenant, values::boolean);
    section.set(
        "idempotency_window",
        &mut rules.idempotency_window,
        |text| values::duration(text, DAY..=YEAR * 100),
    );
    if let Some(keys) = section.get("forbidden_keys") {
        rules.forbidden_keys = keys
            .items()
            .iter()
            .filter_map(|item| item.parse(values::json_key))
            .collect();
    }
}

fn pools(config: &mut Config, field: &Field<'_>) {
    for (name, pool) in field.entries() {
        if let Err(cause) = values::name(name) {
            pool.report_key(cause);
        } else if PoolName::is_reserved(name)
            && !PoolName::BUILT_IN.contains(&name.to_lowercase().as_str())
        {
            pool.report_key(format!(
                "names that start with events_ are reserved; {}",
                nearest(name, PoolName::BUILT_IN)
            ));
        }
        let name = if PoolName::is_reserved(name) {
            name.to_lowercase()
        } else {
            name.to_owned()
        };
        let concurrency = config
            .pools
            .entry(PoolName::new(&name))
            .or_insert(POOL_CONCURRENCY);
        pool.section(&["concurrency"])
            .set("concurrency", concurrency, |text| {
                values::whole(text, 1..=MAX_CONCURRENCY)
            });
    }
}
