//! Checks of the workers and the consumers, and of the work that waits for them.

use super::report::{Report, list_names};
use crate::cli::output::count;
use crate::cli::status::{MAX_STALLS, note_on_left_out, note_on_stall};
use crate::store::stalls::{self, Kind};
use crate::store::status::{self, Backlog, Partial, Pool, Precision, State, Status};
use crate::store::{self, Connection, Session, consumers};

/// A consumer that has had events to read for this long, and has not moved, is stalled.
const STALL_SECONDS: f64 = 300.0;

pub(super) async fn check_workers(report: &mut Report, session: &mut Session) {
    let read = async |db: &mut Connection| {
        let precision = Precision::choose(db, false).await?;
        status::read(db, precision).await
    };
    let status = match session.run(read).await {
        Ok(status) => status,
        Err(error) => return report.error("workers", &error),
    };
    for pool in &status.pools {
        if pool.workers == 0 && !pool.paused {
            match count_claimable(session, &status, pool).await {
                Ok(claimable) => report_pool_without_worker(report, pool, claimable),
                Err(error) => report.error("workers", &error),
            }
        }
    }
    if let Some(names) = destinations_in(State::Unknown, &status.destinations) {
        let message = format!("dispatches wait for {names}, which no running worker knows");
        let remedy = "restart the pool's workers with a configuration that has it (for an endpoint \
                      made through the API, with OUTBOXD_SECRET_KEY), or cancel its dispatches";
        report.fail("workers", message, remedy);
    }
    if !report.mentions("workers") {
        let workers = count(status.workers.len(), "worker");
        let message = format!("{workers} alive, and no work waits for one");
        report.ok("workers", message);
    }
    report_suspensions(report, &status.pools, &status.destinations);
    report_dead_and_held(report, &status.pools);
    if let Some(partial) = &status.partial {
        report_large_queue(report, partial);
    }
}

/// This reads nothing of the queue, so it works while that is locked.
pub(super) async fn check_stalls(report: &mut Report, session: &mut Session) {
    let stalls = match session.run(async |db| stalls::list(db).await).await {
        Ok(stalls) => stalls,
        Err(error) => return report.error("stalls", &error),
    };
    if stalls.is_empty() {
        report.ok("stalls", "no worker reports one");
    }
    for stall in stalls.iter().take(MAX_STALLS) {
        let message = note_on_stall(stall);
        match stall.kind {
            Kind::Failing => {
                let remedy = "remove the cause of that error; the worker keeps trying";
                report.fail("stalls", message, remedy);
            }
            Kind::Stalled => {
                let remedy = "look for a failing worker, a lock or a long transaction in this \
                              report, also with --long-transaction 10s; if there is none, restart \
                              the pool's workers";
                report.fail("stalls", message, remedy);
            }
            Kind::Busy => {
                let remedy = "shorten the attempts' timeout, raise the concurrency, or add workers";
                report.warn("stalls", message, remedy);
            }
        }
    }
}

/// How many of the pool's due dispatches are not paused, disabled or throttled.
async fn count_claimable(
    session: &mut Session,
    status: &Status,
    pool: &Pool,
) -> store::Result<i64> {
    let name = &pool.pool;
    if status.partial.is_some() {
        return session
            .run(async |db| status::count_claimable(db, name).await)
            .await;
    }
    let claimable = status
        .destinations
        .iter()
        .filter(|backlog| backlog.pool.as_ref() == Some(name) && !is_suspended(backlog))
        .map(|backlog| backlog.counts.due);
    Ok(claimable.sum())
}

fn report_large_queue(report: &mut Report, partial: &Partial) {
    let message = "it is large, so counts of waiting dispatches are rough, and a destination is not \
                   checked if its dispatches are only scheduled or blocked";
    report.ok("queue", message);
    if let Some(note) = note_on_left_out(partial) {
        let remedy = "`outboxd status --exact --json` lists all";
        report.ok("queue", format!("{note} {remedy}."));
    }
}

/// A pool without a worker fails if it has work that a worker could do now. If all its work is for
/// later, that is only a warning, because an autoscaler may start a worker in time.
fn report_pool_without_worker(report: &mut Report, pool: &Pool, claimable: i64) {
    let name = &pool.pool;
    let suspended = (pool.counts.due - claimable).max(0);
    let for_now = claimable + pool.counts.in_flight;
    let for_later = pool.counts.scheduled + pool.counts.blocked + suspended;
    let remedy = format!("start one: outboxd run --pool {name}");
    if for_now != 0 {
        let dispatches = count(for_now, "dispatch");
        let message = format!("{name} has {dispatches} due, and no worker");
        report.fail("workers", message, remedy);
    } else if for_later != 0 {
        let dispatches = count(for_later, "dispatch");
        let message = format!("{name} has {dispatches} for later, and no worker");
        let remedy = format!("unless an autoscaler will, {remedy}");
        report.warn("workers", message, remedy);
    }
}

fn is_suspended(backlog: &Backlog) -> bool {
    matches!(backlog.state, State::Disabled | State::Paused) || backlog.throttled_seconds.is_some()
}

/// Warns of the pools and destinations to which nothing is being delivered.
fn report_suspensions(report: &mut Report, pools: &[Pool], backlogs: &[Backlog]) {
    let how_to_resume = "`outboxd resume NAME` ends a pause";
    let paused_pools = pools.iter().filter(|pool| pool.paused);
    if let Some(names) = list_names(paused_pools.map(|pool| &pool.pool)) {
        report.warn("pools", format!("paused: {names}"), how_to_resume);
    }
    if let Some(names) = destinations_in(State::Paused, backlogs) {
        report.warn("destinations", format!("paused: {names}"), how_to_resume);
    }
    if let Some(names) = destinations_in(State::Disabled, backlogs) {
        let remedy = "`outboxd status` says why; `outboxd resume NAME` enables one";
        report.warn("destinations", format!("disabled: {names}"), remedy);
    }
    if let Some(names) = destinations_in(State::BreakerOpen, backlogs) {
        let remedy = "mend the receiver; `outboxd dispatches list` has its errors";
        report.warn("destinations", format!("breaker open: {names}"), remedy);
    }
}

fn report_dead_and_held(report: &mut Report, pools: &[Pool]) {
    let total: i64 = pools
        .iter()
        .map(|pool| pool.counts.dead + pool.counts.held)
        .sum();
    if total > 0 {
        let message = format!("{} dead or held", count(total, "dispatch"));
        let remedy = "see `outboxd dispatches list --status dead,held`, then retry or cancel them";
        report.warn("dispatches", message, remedy);
    }
}

fn destinations_in(state: State, backlogs: &[Backlog]) -> Option<String> {
    let matching = backlogs.iter().filter(|backlog| backlog.state == state);
    list_names(matching.map(|backlog| &backlog.destination))
}

pub(super) async fn check_consumers(report: &mut Report, session: &mut Session) {
    let consumers = match session.run(async |db| consumers::overview(db).await).await {
        Ok(overview) => overview.consumers,
        Err(error) => return report.error("consumers", &error),
    };
    let stuck = consumers
        .iter()
        .filter(|row| row.failures > 0 || row.stalled_seconds > STALL_SECONDS);
    if let Some(names) = list_names(stuck.map(|row| &row.consumer)) {
        let message = format!("failing or stalled: {names}");
        report.warn("consumers", message, "`outboxd consumers` says why");
    } else if !consumers.is_empty() {
        let consumers = count(consumers.len(), "consumer");
        report.ok("consumers", format!("{consumers}, and none is stalled"));
    }
}
