//! `outboxd status`.

use super::Source;
use super::output::{Format, count, span, table};
use crate::store::status::{self, Pool, Status};

const MAX_NOTES: usize = 20;

pub(super) async fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    format.print(&status::read(&mut source.connect().await?).await?, describe)
}

fn describe(status: &Status) -> String {
    let row = |Pool { pool, workers, counts }: &Pool| {
        let [workers, due, in_flight, scheduled, dead, held] =
            [*workers, counts.due, counts.in_flight, counts.scheduled, counts.dead, counts.held]
                .map(|number| number.to_string());
        [
            pool.clone(),
            workers,
            due,
            in_flight,
            scheduled,
            dead,
            held,
            counts.oldest_due_seconds.map_or("-".to_owned(), span),
        ]
    };
    let headings = ["POOL", ">WORKERS", ">DUE", ">IN FLIGHT", ">SCHEDULED", ">DEAD", ">HELD", ">OLDEST DUE"];
    let pools = table(headings, status.pools.iter().map(row));

    let waiting = status.destinations.iter().filter_map(|backlog| {
        let rows = count(backlog.counts.due + backlog.counts.scheduled, "dispatch");
        Some(format!("{} in {} has {rows} waiting: {}", backlog.destination, backlog.pool, backlog.waiting.as_ref()?))
    });
    let mut notes: Vec<String> = waiting.collect();
    if notes.len() > MAX_NOTES {
        let more = notes.split_off(MAX_NOTES).len();
        notes.push(format!("... and {more} more; --json lists all"));
    }
    if status.pools.iter().any(|pool| pool.counts.dead + pool.counts.held > 0) {
        notes.push("Dead and held dispatches wait for you: outboxd dispatches list --status dead,held".to_owned());
    }
    if notes.is_empty() { pools } else { format!("{pools}\n\n{}", notes.join("\n")) }
}
