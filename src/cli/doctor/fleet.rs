//! Checks of the workers, and of the definitions that they work from.

use super::Report;
use crate::cli::output::count;
use crate::config::Config;
use crate::store::changes::{Action, Change};
use crate::store::definitions::{self, Options};
use crate::store::status::{self, Backlog, State};
use crate::store::{Session, consumers};

/// How many names a finding lists.
const LISTED: usize = 5;
const STALL_SECONDS: f64 = 300.0;

pub(super) async fn workers(report: &mut Report, session: &mut Session) {
    let status = match session.run(async |db| status::read(db).await).await {
        Ok(status) => status,
        Err(error) => return report.error("workers", &error),
    };
    let before = report.findings.len();
    for pool in status
        .pools
        .iter()
        .filter(|pool| pool.workers == 0 && !pool.paused)
    {
        let (name, counts) = (&pool.pool, &pool.counts);
        let is_suspended = |backlog: &&Backlog| {
            matches!(backlog.state, State::Disabled | State::Paused)
                || backlog.throttled_seconds.is_some()
        };
        let backlogs = status
            .destinations
            .iter()
            .filter(|backlog| backlog.pool.as_ref() == Some(name));
        let suspended: i64 = backlogs
            .filter(is_suspended)
            .map(|backlog| backlog.counts.due)
            .sum();
        let (now, start) = (
            counts.due - suspended + counts.in_flight,
            format!("start one: outboxd run --pool {name}"),
        );
        match (now, counts.scheduled + counts.blocked + suspended) {
            (0, 0) => {}
            (0, later) => {
                let message = format!(
                    "{name} has {} for later, and no worker",
                    count(later, "dispatch")
                );
                report.warn(
                    "workers",
                    message,
                    format!("unless an autoscaler will, {start}"),
                );
            }
            _ => report.fail(
                "workers",
                format!("{name} has {} due, and no worker", count(now, "dispatch")),
                start,
            ),
        }
    }
    let in_state = |state| {
        let backlogs = status
            .destinations
            .iter()
            .filter(|backlog| backlog.state == state);
        list(
            backlogs
                .map(|Backlog { destination, .. }| destination.clone())
                .collect(),
        )
    };
    if let Some(names) = in_state(State::Unknown) {
        let remedy = "restart the pool's workers with a configuration that has it (for an endpoint made through the API, with OUTBOXD_SECRET_KEY), or cancel its dispatches";
        report.fail(
            "workers",
            format!("dispatches wait for {names}, which no running worker knows"),
            remedy,
        );
    }
    if report.findings.len() == before {
        report.ok(
            "workers",
            format!(
                "{} alive, and no work waits for one",
                count(status.workers.len(), "worker")
            ),
        );
    }
    let paused_pools = list(
        status
            .pools
            .iter()
            .filter(|pool| pool.paused)
            .map(|pool| pool.pool.clone())
            .collect(),
    );
    for (check, names) in [
        ("pools", paused_pools),
        ("destinations", in_state(State::Paused)),
    ] {
        if let Some(names) = names {
            report.warn(
                check,
                format!("paused: {names}"),
                "`outboxd resume NAME` ends a pause",
            );
        }
    }
    if let Some(names) = in_state(State::Disabled) {
        report.warn(
            "destinations",
            format!("disabled: {names}"),
            "`outboxd status` says why; `outboxd resume NAME` enables one",
        );
    }
    if let Some(names) = in_state(State::BreakerOpen) {
        report.warn(
            "destinations",
            format!("breaker open: {names}"),
            "mend the receiver; `outboxd dispatches list` has its errors",
        );
    }
    let stopped: i64 = status
        .pools
        .iter()
        .map(|pool| pool.counts.dead + pool.counts.held)
        .sum();
    if stopped > 0 {
        let remedy = "see `outboxd dispatches list --status dead,held`, then retry or cancel them";
        report.warn(
            "dispatches",
            format!("{} dead or held", count(stopped, "dispatch")),
            remedy,
        );
    }
}

pub(super) async fn cursors(report: &mut Report, session: &mut Session) {
    let consumers = match session.run(async |db| consumers::overview(db).await).await {
        Ok(overview) => overview.consumers,
        Err(error) => return report.error("consumers", &error),
    };
    let stuck = consumers
        .iter()
        .filter(|row| row.failures > 0 || row.stalled_seconds > STALL_SECONDS);
    match list(stuck.map(|row| row.consumer.clone()).collect()) {
        Some(names) => report.warn(
            "consumers",
            format!("failing or stalled: {names}"),
            "`outboxd consumers` says why",
        ),
        None if consumers.is_empty() => {}
        None => report.ok(
            "consumers",
            format!(
                "{}, and none is stalled",
                count(consumers.len(), "consumer")
            ),
        ),
    }
}

pub(super) async fn drift(report: &mut Report, session: &mut Session, config: &Config) {
    let changes = match definitions::apply(
        session,
        config,
        Options {
            dry_run: true,
            ..Options::default()
        },
    )
    .await
    {
        Ok(Ok(changes)) => changes,
        Ok(Err(mistakes)) => {
            return report.fail(
                "drift",
                mistakes,
                "`outboxd apply --dry-run` shows it in full",
            );
        }
        Err(error) => return report.error("drift", &error),
    };
    if changes.is_empty() {
        report.ok("drift", "the database matches the configuration");
    }
    let (extra, unapplied): (Vec<&Change>, Vec<&Change>) = changes
        .iter()
        .partition(|change| change.action == Action::Keep);
    let names = |changes: Vec<&Change>| {
        list(
            changes
                .iter()
                .map(|change| {
                    format!("{} {}", change.kind, change.name)
                        .trim_end()
                        .to_owned()
                })
                .collect(),
        )
    };
    if let Some(names) = names(unapplied) {
        let remedy = "see the difference with `outboxd apply --dry-run`, then run `outboxd apply`";
        report.fail(
            "drift",
            format!("the database differs from the configuration in {names}"),
            remedy,
        );
    }
    if let Some(names) = names(extra) {
        let remedy = "unless another configuration needs it, run `outboxd apply --prune`";
        report.warn("drift", format!("only the database has {names}"), remedy);
    }
}

fn list(mut names: Vec<String>) -> Option<String> {
    names.dedup();
    match names.len() {
        0 => None,
        1..=LISTED => Some(names.join(", ")),
        all => Some(format!(
            "{} and {} more",
            names[..LISTED].join(", "),
            all - LISTED
        )),
    }
}
