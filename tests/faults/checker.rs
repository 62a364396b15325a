//! Compares what was committed with what was received. It goes by the publishers' and the
//! receivers' own notes, the ledger and the log of attempts; never by what a dispatch's status
//! claims.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::receivers::{REFUSED, Receipt};
use crate::support::Sandbox;

/// What the publishers know. Of any other event that they tried, the outcome is unknown.
#[derive(Default)]
pub struct Published {
    pub committed: Vec<i64>,
    pub rolled_back: Vec<i64>,
}

/// What the checker has counted, and which promises were broken.
#[derive(Debug, Default)]
pub struct Report {
    pub events: usize,
    pub deliveries: usize,
    pub repeats: usize,
    /// Attempts of unknown outcome.
    pub unknown: usize,
    /// For each kind of violation, how many there were and the first example.
    pub violations: BTreeMap<&'static str, (usize, String)>,
}

impl Report {
    pub fn require(&mut self, holds: bool, kind: &'static str, example: impl std::fmt::Debug) {
        if !holds {
            let first = || (0, format!("{example:?}"));
            let (count, _) = self.violations.entry(kind).or_insert_with(first);
            *count += 1;
        }
    }
}

/// An order event of the ledger.
struct Order {
    channels: &'static [&'static str],
    key: String,
    seq: i64,
}

/// The ledger's orders, by their number `n`.
type Orders = HashMap<i64, Order>;

/// A count for each delivery, which is a destination's name and an order's number.
type Counts = HashMap<(String, i64), usize>;

/// The destinations that must receive an event of this type.
fn channels(event_type: &str) -> &'static [&'static str] {
    match event_type {
        "order.push" => &["ordered", "push"],
        "order.mail" => &["ordered", "send_email"],
        "order.broker" => &["ordered", "broker"],
        "order.flow" => &["ordered", "first", "last"],
        _ => &["ordered"],
    }
}

/// Checks every promise. `workers` holds the name of each worker at the index of its number.
pub async fn check(
    sandbox: &Sandbox,
    published: &Published,
    receipts: &[Receipt],
    workers: &[String],
) -> Report {
    let mut report = Report::default();
    let orders = check_ledger(&mut report, sandbox, published).await;
    let unknown = check_failures(&mut report, sandbox, workers).await;
    let accepted = check_receipts(&mut report, receipts, &orders, &unknown);
    check_deliveries(&mut report, &orders, &accepted, &unknown);

    let once = "SELECT count(*) - count(DISTINCT payload)
                FROM outboxd.events
                WHERE event_type = 'halfway'";
    report.require(
        sandbox.text(once).await == "0",
        "invented",
        "a publish step ran twice",
    );

    let not_once = "SELECT n FROM (SELECT n, count(*) AS times FROM booked GROUP BY n) done
                    FULL JOIN (SELECT (payload ->> 'n')::bigint AS n, 1 AS wanted FROM outboxd.events
                               WHERE event_type = 'order.book') asked USING (n)
                    WHERE times IS DISTINCT FROM wanted";
    for (n,) in sandbox.rows::<(i64,)>(not_once).await {
        report.require(false, "effect not once", n);
    }
    report
}

/// The ledger has each committed order once, and none that was rolled back. Returns its orders.
async fn check_ledger(report: &mut Report, sandbox: &Sandbox, published: &Published) -> Orders {
    let events = "SELECT (payload ->> 'n')::bigint, event_type, aggregate_id, aggregate_seq
                  FROM outboxd.events
                  WHERE event_type LIKE 'order.%'";
    let rows: Vec<(i64, String, String, i64)> = sandbox.rows(events).await;
    report.events = rows.len();
    let mut orders = Orders::new();
    for (n, event_type, key, seq) in rows {
        let channels = channels(&event_type);
        orders.insert(n, Order { channels, key, seq });
    }
    report.require(
        orders.len() == report.events,
        "invented",
        "an event is in the ledger twice",
    );
    for n in &published.committed {
        report.require(orders.contains_key(n), "lost", n);
    }
    for n in &published.rolled_back {
        report.require(!orders.contains_key(n), "invented", n);
    }
    orders
}

/// A refusal that one worker got must never count against the lease of another. Returns the failed
/// attempts that were not refusals, whose outcome is unknown.
async fn check_failures(report: &mut Report, sandbox: &Sandbox, workers: &[String]) -> Counts {
    let failures = "SELECT split_part(d.destination, ':', 2), (e.payload ->> 'n')::bigint,
                        a.worker, a.error
                    FROM outboxd.dispatch_attempts a
                    JOIN outboxd.outbox_dispatches d ON d.id = a.dispatch_id
                    JOIN outboxd.events e USING (event_id)";
    let failures: Vec<(String, i64, String, String)> = sandbox.rows(failures).await;
    let mut unknown = Counts::new();
    for (channel, n, worker, error) in failures {
        let Some((_, refused_to)) = error.split_once(REFUSED) else {
            *unknown.entry((channel, n)).or_default() += 1;
            continue;
        };
        // The SMTP server cannot tell workers apart, so its refusals have no number.
        if let Ok(number) = refused_to.parse::<usize>() {
            report.require(
                workers[number] == worker,
                "fence",
                (channel, n, worker, error),
            );
        }
    }
    report.unknown = unknown.values().sum();
    unknown
}

/// Each request is of an order in the ledger, keeps its id when it is repeated, and comes in order.
/// Returns how often each delivery was accepted.
fn check_receipts(
    report: &mut Report,
    receipts: &[Receipt],
    orders: &Orders,
    unknown: &Counts,
) -> Counts {
    let mut accepted = Counts::new();
    let mut done = HashSet::new();
    let mut ids = HashMap::new();
    for receipt in receipts {
        let channel = receipt.channel.as_str();
        let delivery = (receipt.channel.clone(), receipt.n);
        let id = &receipt.id;
        let keeps_id = !id.is_empty() && *ids.entry(delivery.clone()).or_insert(id) == id;
        report.require(keeps_id, "new id", &delivery);

        let order = orders
            .get(&receipt.n)
            .filter(|order| order.channels.contains(&channel));
        report.require(order.is_some(), "invented", &delivery);
        if channel == "ordered"
            && let Some(Order { key, seq, .. }) = order
        {
            let follows_previous = *seq == 1 || done.contains(&(key, seq - 1));
            // A worker that was frozen in the middle of a request may finish it late.
            let is_late = done.contains(&(key, seq + 1)) && !unknown.contains_key(&delivery);
            report.require(follows_previous && !is_late, "order", (key, seq));
            if receipt.is_accepted {
                done.insert((key, *seq));
            }
        }
        if channel == "last" {
            let first_step = ("first".to_owned(), receipt.n);
            report.require(accepted.contains_key(&first_step), "order", &delivery);
        }
        if receipt.is_accepted {
            *accepted.entry(delivery).or_default() += 1;
        }
    }
    accepted
}

/// Every delivery was accepted, and was repeated at most once per attempt of unknown outcome.
fn check_deliveries(report: &mut Report, orders: &Orders, accepted: &Counts, unknown: &Counts) {
    for (n, order) in orders {
        for channel in order.channels {
            let delivery = (channel.to_string(), *n);
            let times_accepted = accepted.get(&delivery).copied().unwrap_or(0);
            report.require(times_accepted > 0, "lost", &delivery);

            let repeats = times_accepted.saturating_sub(1);
            let explained = unknown.get(&delivery).copied().unwrap_or(0);
            report.require(repeats <= explained, "unexplained repeat", &delivery);
            report.deliveries += 1;
            report.repeats += repeats;
        }
    }
}
