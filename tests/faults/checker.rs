//! Compares what was committed with what was received. It goes by the publishers' and the receivers' own notes, the
//! ledger and the log of attempts; never by what a dispatch's status claims.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::receivers::{REFUSED, Receipt};
use crate::support::Sandbox;

/// What the publishers know. Of any other event that they tried, the outcome is unknown.
#[derive(Default)]
pub struct Published {
    pub committed: Vec<i64>,
    pub rolled_back: Vec<i64>,
}

#[derive(Debug, Default)]
pub struct Report {
    pub events: usize,
    pub deliveries: usize,
    pub repeats: usize,
    /// Attempts of unknown outcome.
    pub unknown: usize,
    /// By kind: how many, and the first.
    pub violations: BTreeMap<&'static str, (usize, String)>,
}

impl Report {
    fn require(&mut self, holds: bool, kind: &'static str, example: impl std::fmt::Debug) {
        if !holds {
            self.violations
                .entry(kind)
                .or_insert_with(|| (0, format!("{example:?}")))
                .0 += 1;
        }
    }
}

fn channels(event_type: &str) -> &'static [&'static str] {
    match event_type {
        "order.push" => &["ordered", "push"],
        "order.mail" => &["ordered", "send_email"],
        "order.flow" => &["ordered", "first", "last"],
        _ => &["ordered"],
    }
}

/// `workers` are their names, by number.
pub async fn check(
    sandbox: &Sandbox,
    published: &Published,
    receipts: &[Receipt],
    workers: &[String],
) -> Report {
    let events = "SELECT (payload ->> 'n')::bigint, event_type, aggregate_id, aggregate_seq
                  FROM outboxd.events
                  WHERE event_type LIKE 'order.%'";
    let rows: Vec<(i64, String, String, i64)> = sandbox.rows(events).await;
    let events: HashMap<i64, _> = rows
        .iter()
        .map(|(n, kind, key, seq)| (*n, (channels(kind), key, *seq)))
        .collect();
    let mut report = Report {
        events: rows.len(),
        ..Report::default()
    };
    report.require(
        events.len() == rows.len(),
        "invented",
        "an event is in the ledger twice",
    );
    published
        .committed
        .iter()
        .for_each(|n| report.require(events.contains_key(n), "lost", n));
    published
        .rolled_back
        .iter()
        .for_each(|n| report.require(!events.contains_key(n), "invented", n));

    let failures = "SELECT split_part(d.destination, ':', 2), (e.payload ->> 'n')::bigint,
                        a.worker, a.error
                    FROM outboxd.dispatch_attempts a
                    JOIN outboxd.outbox_dispatches d ON d.id = a.dispatch_id
                    JOIN outboxd.events e USING (event_id)";
    let failures: Vec<(String, i64, String, String)> = sandbox.rows(failures).await;
    let mut unknown: HashMap<(&str, i64), usize> = HashMap::new();
    for (channel, n, worker, error) in &failures {
        match error
            .split_once(REFUSED)
            .map(|(_, number)| number.parse::<usize>())
        {
            // A refusal that one worker got must never count against the lease of another.
            Some(Ok(number)) => report.require(
                workers[number] == *worker,
                "fence",
                (channel, n, worker, error),
            ),
            Some(Err(_)) => {}
            None => *unknown.entry((channel, *n)).or_default() += 1,
        }
    }

    report.unknown = unknown.values().sum();
    let mut accepted = HashMap::<(&str, i64), usize>::new();
    let mut done = HashSet::new();
    let mut ids = HashMap::new();
    for Receipt {
        channel,
        n,
        id,
        is_accepted,
    } in receipts
    {
        report.require(
            !id.is_empty() && *ids.entry((channel, n)).or_insert(id) == id,
            "new id",
            (channel, n),
        );
        let event = events
            .get(n)
            .filter(|(channels, ..)| channels.contains(&channel.as_str()));
        report.require(event.is_some(), "invented", (channel, n));
        if let (Some(&(_, key, seq)), "ordered") = (event, channel.as_str()) {
            // A worker that was frozen in the middle of a request may finish it late.
            let is_late = done.contains(&(key, seq + 1)) && !unknown.contains_key(&("ordered", *n));
            report.require(
                (seq == 1 || done.contains(&(key, seq - 1))) && !is_late,
                "order",
                (key, seq),
            );
            done.extend(is_accepted.then_some((key, seq)));
        }
        report.require(
            channel != "last" || accepted.contains_key(&("first", *n)),
            "order",
            (channel, n),
        );
        if *is_accepted {
            *accepted.entry((channel, *n)).or_default() += 1;
        }
    }
    for delivery in events
        .iter()
        .flat_map(|(n, (channels, ..))| channels.iter().map(|channel| (*channel, *n)))
    {
        let repeats = accepted.get(&delivery).map(|count| count - 1);
        report.require(repeats.is_some(), "lost", delivery);
        report.require(
            repeats.unwrap_or(0) <= unknown.get(&delivery).copied().unwrap_or(0),
            "unexplained repeat",
            delivery,
        );
        (report.deliveries, report.repeats) =
            (report.deliveries + 1, report.repeats + repeats.unwrap_or(0));
    }
    let once = "SELECT count(*) - count(DISTINCT payload)
                FROM outboxd.events
                WHERE event_type = 'halfway'";
    report.require(
        sandbox.text(once).await == "0",
        "invented",
        "a publish step ran twice",
    );
    report
}
