//! `outboxd status`.

use std::cmp::Reverse;

use outboxd_contract::one_line;

use super::Source;
use super::output::{Format, count, or_dash, span, table, time};
use crate::operations;
use crate::store::destinations::{NOTABLE_PER_REASON, Reason};
use crate::store::stalls::{Kind, Stall};
use crate::store::status::{Backlog, Counts, Partial, Pool, Schedule, State, Status, Worker};
use crate::store::{self, Connection, Session, diagnosis};

const MAX_DESTINATIONS: usize = 30;
/// The most stalls that are told in sentences.
pub(super) const MAX_STALLS: usize = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Count every dispatch of every destination, however large the queue is
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let mut session = store::connect(&source.database_url()?, "command").await?;
    session.limit_lock_waits().await?;
    match read(&mut session, args.exact).await {
        Ok(status) => args.format.print(&status, describe),
        Err(error) => Err(explain_by_locks(&mut session, error).await),
    }
}

async fn read(session: &mut Session, exact: bool) -> anyhow::Result<Status> {
    let require = async |db: &mut Connection| store::schema::require(db).await;
    session.run(require).await?;
    let read = async |db: &mut Connection| operations::status::read(db, exact).await;
    super::source::operate(session, read).await
}

/// Names whoever holds the lock, if that is what the error is about.
async fn explain_by_locks(session: &mut Session, error: anyhow::Error) -> anyhow::Error {
    let store_error = error.downcast_ref::<store::Error>();
    if !store_error.is_some_and(store::Error::is_lock_timeout) {
        return error;
    }
    let locks = session.run(async |db| diagnosis::table_locks(db).await);
    match locks.await.unwrap_or_default().first() {
        Some(lock) => anyhow::anyhow!("{}; {}", lock.describe(), lock.remedy()),
        None => error,
    }
}

fn describe(status: &Status) -> String {
    let backlogs = most_urgent(&status.destinations);
    let notes = notes(status, &backlogs);

    let mut sections = vec![pool_table(&status.pools, &status.stalls)];
    if !backlogs.is_empty() {
        sections.push(destination_table(&backlogs));
    }
    if !status.schedules.is_empty() {
        sections.push(schedule_table(&status.schedules));
    }
    if status.workers.is_empty() {
        sections.push("No worker is running.".to_owned());
    } else {
        sections.push(worker_table(&status.workers));
    }
    if !notes.is_empty() {
        sections.push(notes.join("\n"));
    }
    sections.join("\n\n")
}

/// The backlogs to show: first those that may need an operator, then those with the most due.
fn most_urgent(backlogs: &[Backlog]) -> Vec<&Backlog> {
    let mut backlogs: Vec<&Backlog> = backlogs.iter().collect();
    backlogs.sort_by_key(|backlog| {
        let is_healthy = backlog.state == State::Ok && backlog.stuck_keys == 0;
        (is_healthy, Reverse(backlog.counts.due))
    });
    backlogs.truncate(MAX_DESTINATIONS);
    backlogs
}

fn pool_state(pool: &Pool, stalls: &[Stall]) -> &'static str {
    let is_of_pool =
        |stall: &Stall| stall.kind == Kind::Stalled && stall.pool.as_ref() == Some(&pool.pool);
    if pool.paused {
        "paused"
    } else if stalls.iter().any(is_of_pool) {
        "stalled"
    } else if pool.workers == 0 && pool.counts.due > 0 {
        "no worker"
    } else {
        "ok"
    }
}

fn pool_table(pools: &[Pool], stalls: &[Stall]) -> String {
    let rows = pools.iter().map(|pool| {
        let state = pool_state(pool, stalls);
        counts_row(&pool.pool, pool.workers.to_string(), &pool.counts, state)
    });
    table(counts_headings("POOL", ">WORKERS"), rows)
}

fn destination_table(backlogs: &[&Backlog]) -> String {
    let rows = backlogs.iter().map(|backlog| {
        let pool = or_dash(backlog.pool.as_ref());
        let state = label(backlog.state);
        counts_row(&backlog.destination, pool, &backlog.counts, state)
    });
    table(counts_headings("DESTINATION", "POOL"), rows)
}

/// The tables of pools and of destinations differ only in their first two columns.
fn counts_headings<'a>(first: &'a str, second: &'a str) -> [&'a str; 10] {
    [
        first,
        second,
        ">DUE",
        ">IN FLIGHT",
        ">SCHEDULED",
        ">BLOCKED",
        ">DEAD",
        ">HELD",
        ">OLDEST DUE",
        "STATE",
    ]
}

fn counts_row(first: &str, second: String, counts: &Counts, state: &str) -> [String; 10] {
    let marked = |name: &str, number: i64| {
        let mark = if counts.estimates(name) { "~" } else { "" };
        format!("{mark}{number}")
    };
    [
        first.to_owned(),
        second,
        marked("due", counts.due),
        counts.in_flight.to_string(),
        marked("scheduled", counts.scheduled),
        marked("blocked", counts.blocked),
        counts.dead.to_string(),
        counts.held.to_string(),
        or_dash(counts.oldest_due_seconds.map(span)),
        state.to_owned(),
    ]
}

fn schedule_table(schedules: &[Schedule]) -> String {
    let rows = schedules.iter().map(|schedule| {
        let state = if schedule.is_due { "due" } else { "ok" };
        [
            schedule.event_type.clone(),
            or_dash(schedule.next_slot.map(time)),
            state.to_owned(),
        ]
    });
    table(["SCHEDULE", "NEXT SLOT", "STATE"], rows)
}

fn worker_table(workers: &[Worker]) -> String {
    let rows = workers.iter().map(|worker| {
        [
            worker.name.clone(),
            worker.version.clone(),
            time(worker.started_at),
            time(worker.seen_at),
            worker.pools.join(", "),
        ]
    });
    table(["WORKER", "VERSION", "STARTED", "LAST SEEN", "POOLS"], rows)
}

pub(super) fn label(state: State) -> &'static str {
    match state {
        State::Ok => "ok",
        State::Disabled => "disabled",
        State::Paused => "paused",
        State::PoolPaused => "pool paused",
        State::Unknown => "unknown",
        State::NoWorker => "no worker",
        State::Stalled => "stalled",
        State::BreakerOpen => "breaker open",
        State::Throttled => "throttled",
        State::Recovering => "recovering",
    }
}

/// The sentences under the tables. `shown` are the backlogs that made it into their table.
fn notes(status: &Status, shown: &[&Backlog]) -> Vec<String> {
    let stalls = status.stalls.iter().take(MAX_STALLS);
    let mut notes: Vec<String> = stalls.map(note_on_stall).collect();
    if status.stalls.len() > MAX_STALLS {
        let more = count(status.stalls.len() - MAX_STALLS, "more stall");
        notes.push(format!("{more} left out; --json lists them."));
    }
    let left_out = status.destinations.len() - shown.len();
    if left_out > 0 {
        let destinations = count(left_out, "more destination");
        let listed = if status.partial.is_some() {
            "them"
        } else {
            "all"
        };
        notes.push(format!("{destinations} left out; --json lists {listed}."));
    }
    if let Some(partial) = &status.partial {
        notes.push(
            "The queue is large, so ~ marks an estimate, and a destination is left out if its \
             dispatches are only scheduled or blocked; --exact counts everything."
                .to_owned(),
        );
        notes.extend(note_on_left_out(partial));
    }
    for backlog in shown {
        notes.extend(note_on_waiting(backlog));
        notes.extend(note_on_stuck_keys(backlog));
    }
    let has_dead_letters = |pool: &Pool| pool.counts.dead + pool.counts.held > 0;
    if status.pools.iter().any(has_dead_letters) {
        let command = "outboxd dispatches list --status dead,held";
        notes.push(format!("Dead and held dispatches wait for you: {command}"));
    }
    notes
}

pub(super) fn note_on_stall(stall: &Stall) -> String {
    let subject = stall.subject();
    let length = span(stall.seconds);
    let what = match (stall.kind, stall.dispatch_id) {
        (Kind::Failing, _) => format!("has been failing for {length}"),
        (Kind::Busy, _) => format!("has waited for {length}"),
        (Kind::Stalled, Some(id)) => format!("has been stalled for {length}, at dispatch {id}"),
        (Kind::Stalled, None) => format!("has been stalled for {length}"),
    };
    one_line(&format!("{subject} {what}: {}", stall.cause), 1000)
}

/// Which kinds of destination are too many for all to have been looked at.
pub(super) fn note_on_left_out(partial: &Partial) -> Option<String> {
    if partial.left_out.is_empty() {
        return None;
    }
    let describe = |reason: &Reason| match reason {
        Reason::Disabled => "are disabled",
        Reason::Paused => "are paused",
        Reason::BreakerOpen => "have an open breaker",
        Reason::DeadOrHeld => "have dead or held dispatches",
        Reason::Due => "have dispatches due",
        Reason::InFlight => "have dispatches in flight",
    };
    let kinds: Vec<&str> = partial.left_out.iter().map(describe).collect();
    Some(format!(
        "Only {NOTABLE_PER_REASON} destinations of each kind were looked at. There are more that {}.",
        kinds.join(", and more that ")
    ))
}

/// Why a backlog does not move, where its state alone does not say what to do.
fn note_on_waiting(backlog: &Backlog) -> Option<String> {
    let destination = &backlog.destination;
    let pool = backlog.pool.as_ref()?;
    let cause = match backlog.state {
        State::Disabled => {
            let reason = one_line(backlog.disabled_reason.as_deref().unwrap_or_default(), 100);
            format!("disabled ({reason}); `outboxd resume {destination}` enables it")
        }
        State::Unknown => "no running worker of this pool knows this destination".to_owned(),
        State::NoWorker => "no worker is running this pool".to_owned(),
        State::BreakerOpen => "it keeps failing; they resume when a probe gets through".to_owned(),
        State::Throttled => {
            let remaining = span(backlog.throttled_seconds?.ceil());
            format!("it asked for a break, which ends in {remaining}")
        }
        State::Ok | State::Stalled | State::Paused | State::PoolPaused | State::Recovering => {
            return None;
        }
    };
    let counts = &backlog.counts;
    let waiting = count(counts.due + counts.scheduled + counts.blocked, "dispatch");
    let about = if counts.estimated.is_empty() {
        ""
    } else {
        "about "
    };
    Some(format!(
        "{destination} in {pool} has {about}{waiting} waiting: {cause}"
    ))
}

fn note_on_stuck_keys(backlog: &Backlog) -> Option<String> {
    let destination = &backlog.destination;
    let id = backlog.first_stuck_id?;
    let key = one_line(backlog.first_stuck_key.as_ref()?, 100);
    let keys = count(backlog.stuck_keys, "ordering key");
    Some(format!(
        "{destination} has {keys} blocked by a dead or held dispatch: \
         retry or cancel dispatch {id} to free {key}"
    ))
}
