//! The top of the file: its sections, and the settings that belong to no destination.

use std::collections::BTreeSet;
use std::time::Duration;

use super::model::{Config, LedgerRules, WorkerSettings};
use super::problem::nearest;
use super::reader::{Field, Section};
use super::values::{self, DAY, YEAR};
use super::{connectors, database, email, endpoints, http, limits, retry, subscriptions, tasks};
use crate::policy::names::PoolName;
use crate::telemetry::attempt::SpanRelation;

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
const LEDGER_KEYS: &[&str] = &[
    "require_declared",
    "require_tenant",
    "forbidden_keys",
    "idempotency_window",
    "max_causation_depth",
];

/// Lays a file over what `config` already holds.
pub(super) fn overlay(config: &mut Config, root: &Field<'_>) {
    let root = root.section(KEYS);
    settings(config, &root);
    destinations(config, &root);
    // Subscriptions come last, because they name pools and destinations.
    if let Some(field) = root.get("subscriptions") {
        config.subscriptions = subscriptions::read(config, field);
    }
}

fn settings(config: &mut Config, root: &Section<'_>) {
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
    // Sources come after `ledger`, because they redact its forbidden keys.
    if let Some(field) = root.get("sources") {
        config.sources = http::sources(config, field);
    }
    if let Some(field) = root.get("telemetry") {
        telemetry(config, field);
    }
    if let Some(field) = root.get("pools") {
        pools(config, field);
    }
    config.retry = config.retry.with(&retry::read(root.get("retry")));
}

fn destinations(config: &mut Config, root: &Section<'_>) {
    config.names.endpoints = Some(BTreeSet::new());
    if let Some(field) = root.get("endpoints") {
        config.names.endpoints = Some(endpoints::read(config, field));
    }
    config.names.connectors = Some(BTreeSet::new());
    if let Some(field) = root.get("connectors") {
        config.names.connectors = Some(connectors::read(config, field));
    }
    if let Some(field) = root.get("email") {
        email::read(config, field);
    }
    if let Some(field) = root.get("tasks") {
        tasks::read(config, field);
    }
}

fn telemetry(config: &mut Config, field: &Field<'_>) {
    let section = field.section(&["attempt_span"]);
    let choices = [("child", SpanRelation::Child), ("link", SpanRelation::Link)];
    section.set("attempt_span", &mut config.attempt_span, |text| {
        values::keyword(text, &choices)
    });
}

fn worker(worker: &mut WorkerSettings, field: &Field<'_>) {
    let section = field.section(&["lease", "poll_interval", "shutdown_grace"]);
    section.set("lease", &mut worker.lease, |text| {
        values::duration(text, Duration::from_millis(500)..=DAY)
    });
    section.set("poll_interval", &mut worker.poll_interval, |text| {
        values::duration(text, Duration::from_millis(10)..=DAY)
    });
    section.set("shutdown_grace", &mut worker.shutdown_grace, |text| {
        values::duration(text, Duration::ZERO..=DAY)
    });
}

fn ledger(rules: &mut LedgerRules, field: &Field<'_>) {
    let section = field.section(LEDGER_KEYS);
    let depth = |text: &str| values::whole(text, 1..=1_000_000_000);
    let window = |text: &str| values::duration(text, DAY..=YEAR * 100);
    section.set("max_causation_depth", &mut rules.max_causation_depth, depth);
    section.set(
        "require_declared",
        &mut rules.require_declared,
        values::boolean,
    );
    section.set("require_tenant", &mut rules.require_tenant, values::boolean);
    section.set("idempotency_window", &mut rules.idempotency_window, window);
    if let Some(keys) = section.get("forbidden_keys") {
        rules.forbidden_keys = keys.parse_items(values::json_key);
    }
}

fn pools(config: &mut Config, field: &Field<'_>) {
    for (written, pool) in field.entries() {
        if let Err(cause) = check_pool_name(written) {
            pool.report_key(cause);
        }
        // The names of the built-in pools are keywords, so they may be written in any case.
        let name = if PoolName::is_reserved(written) {
            PoolName::new(&written.to_lowercase())
        } else {
            PoolName::new(written)
        };
        let size = config.pools.entry(name).or_default();
        let section = pool.section(&["concurrency", "overflow"]);
        // Whoever sets a concurrency and no overflow means that number as the limit.
        if let Some(concurrency) = section.parse("concurrency", limits::concurrency) {
            size.concurrency = concurrency;
            size.overflow = 0;
        }
        section.set("overflow", &mut size.overflow, limits::overflow);
    }
}

fn check_pool_name(name: &str) -> Result<(), String> {
    values::name(name)?;
    let is_built_in = PoolName::BUILT_IN.contains(&name.to_lowercase().as_str());
    if PoolName::is_reserved(name) && !is_built_in {
        let advice = nearest(name, PoolName::BUILT_IN);
        return Err(format!(
            "names that start with events_ are reserved; {advice}"
        ));
    }
    Ok(())
}
