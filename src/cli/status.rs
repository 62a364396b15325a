//! `outboxd status`.

use outboxd_contract::one_line;

use super::Source;
use super::output::{Format, count, span, table, time};
use crate::store::status::{self, Backlog, Counts, Pool, Slots, State, Status, Worker};

const MAX_DESTINATIONS: usize = 30;

pub(super) async fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    format.print(
        &source.ask(async |db| status::read(db).await).await?,
        describe,
    )
}

fn describe(status: &Status) -> String {
    let pool_row = |pool: &Pool| {
        row(
            [pool.pool.clone(), pool.workers.to_string()],
            &pool.counts,
            if pool.paused { "paused" } else { "ok" },
        )
    };
    let mut sections = vec![table(
        headings("POOL", ">WORKERS"),
        status.pools.iter().map(pool_row),
    )];

    // Those that need someone first, then the largest.
    let mut backlogs: Vec<&Backlog> = status.destinations.iter().collect();
    backlogs.sort_by_key(|backlog| {
        (
            backlog.state == State::Ok && backlog.stuck_keys == 0,
            -backlog.counts.due,
        )
    });
    let left_out = backlogs
        .split_off(backlogs.len().min(MAX_DESTINATIONS))
        .len();
    let backlog_row = |backlog: &&Backlog| {
        row(
            [
                backlog.destination.clone(),
                backlog.pool.clone().unwrap_or("-".to_owned()),
            ],
            &backlog.counts,
            label(backlog.state),
        )
    };
    if !backlogs.is_empty() {
        sections.push(table(
            headings("DESTINATION", "POOL"),
            backlogs.iter().map(backlog_row),
        ));
    }

    let schedule_row = |slots: &Slots| {
        let state = if slots.is_due { "due" } else { "ok" };
        [
            slots.event_type.clone(),
            slots.next_slot.map_or("-".to_owned(), time),
            state.to_owned(),
        ]
    };
    if !status.schedules.is_empty() {
        sections.push(table(
            ["SCHEDULE", "NEXT SLOT", "STATE"],
            status.schedules.iter().map(schedule_row),
        ));
    }

    let worker_row = |worker: &Worker| {
        [
            worker.name.clone(),
            worker.version.clone(),
            time(worker.started_at),
            time(worker.seen_at),
            worker.pools.join(", "),
        ]
    };
    sections.push(match status.workers.as_slice() {
        [] => "No worker is running.".to_owned(),
        workers => table(
            ["WORKER", "VERSION", "STARTED", "LAST SEEN", "POOLS"],
            workers.iter().map(worker_row),
        ),
    });

    let mut notes: Vec<String> = backlogs
        .iter()
        .flat_map(|backlog| [waiting(backlog), stuck(backlog)])
        .flatten()
        .collect();
    if left_out > 0 {
        notes.insert(
            0,
            format!(
                "{} left out; --json lists all.",
                count(left_out, "more destination")
            ),
        );
    }
    if status
        .pools
        .iter()
        .any(|pool| pool.counts.dead + pool.counts.held > 0)
    {
        notes.push(
            "Dead and held dispatches wait for you: outboxd dispatches list --status dead,held"
                .to_owned(),
        );
    }
    sections.extend((!notes.is_empty()).then(|| notes.join("\n")));
    sections.join("\n\n")
}

fn headings<'a>(first: &'a str, second: &'a str) -> [&'a str; 10] {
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

fn row([first, second]: [String; 2], counts: &Counts, state: &str) -> [String; 10] {
    let [due, in_flight, scheduled, blocked, dead, held] = [
        counts.due,
        counts.in_flight,
        counts.scheduled,
        counts.blocked,
        counts.dead,
        counts.held,
    ]
    .map(|number| number.to_string());
    let age = counts.oldest_due_seconds.map_or("-".to_owned(), span);
    [
        first,
        second,
        due,
        in_flight,
        scheduled,
        blocked,
        dead,
        held,
        age,
        state.to_owned(),
    ]
}

pub(super) fn label(state: State) -> &'static str {
    match state {
        State::Ok => "ok",
        State::Disabled => "disabled",
        State::Paused => "paused",
        State::PoolPaused => "pool paused",
        State::Unknown => "unknown",
        State::NoWorker => "no worker",
        State::BreakerOpen => "breaker open",
        State::Throttled => "throttled",
        State::Recovering => "recovering",
    }
}

/// Why a backlog does not move, where its state alone does not say what to do.
fn waiting(backlog: &Backlog) -> Option<String> {
    let (
        Backlog {
            destination,
            counts,
            ..
        },
        pool,
    ) = (backlog, backlog.pool.as_ref()?);
    let cause = match backlog.state {
        State::Disabled => {
            let reason = backlog.disabled_reason.as_deref().unwrap_or_default();
            format!(
                "disabled ({}); `outboxd resume {destination}` enables it",
                one_line(reason, 100)
            )
        }
        State::Unknown => "no running worker of this pool knows this destination".to_owned(),
        State::NoWorker => "no worker is running this pool".to_owned(),
        State::BreakerOpen => "it keeps failing; they resume when a probe gets through".to_owned(),
        State::Throttled => format!(
            "it asked for a break, which ends in {}",
            span(backlog.throttled_seconds?.ceil())
        ),
        _ => return None,
    };
    Some(format!(
        "{destination} in {pool} has {} waiting: {cause}",
        count(counts.due + counts.scheduled + counts.blocked, "dispatch")
    ))
}

fn stuck(backlog: &Backlog) -> Option<String> {
    let (id, key) = (
        backlog.first_stuck_id?,
        one_line(backlog.first_stuck_key.as_ref()?, 100),
    );
    let keys = count(backlog.stuck_keys, "ordering key");
    Some(format!(
        "{} has {keys} blocked by a dead or held dispatch: retry or cancel dispatch {id} to free {key}",
        backlog.destination
    ))
}
