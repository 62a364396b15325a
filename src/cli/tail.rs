//! `outboxd tail`.

use std::time::Duration;

use chrono::Utc;
use outboxd_contract::one_line;

use super::output::{Format, span};
use super::signals::Signals;
use super::{Source, connect};
use crate::config::DatabaseUrl;
use crate::ledger::feed::{Entry, Feed};
use crate::store::{Link, dispatches, events};

const INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Start with this many of the latest events
    #[arg(long, short = 'n', default_value_t = 10, value_name = "COUNT")]
    last: u32,
    /// Only these event types, such as 'order.*'
    #[arg(long = "type", visible_alias = "events", value_name = "GLOB")]
    event_types: Option<String>,
    /// Only this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let (url, signals) = (source.database_url()?, Signals::listen()?);
    let filter = events::Filter {
        event_types: args.event_types,
        tenant: args.tenant,
        ..Default::default()
    };
    let tail = async {
        let feed = connect(&url)
            .await?
            .run(async |db| Feed::open(db, filter, args.last).await)
            .await?;
        follow(&url, feed, args.format).await
    };
    tokio::select! {
        outcome = tail => outcome,
        () = signals.nth(1) => Ok(()),
    }
}

/// Prints the feed for ever, through any outage of the database.
pub(super) async fn follow(
    url: &DatabaseUrl,
    mut feed: Feed,
    format: Format,
) -> anyhow::Result<()> {
    let mut link = Link::new(url, "tail".to_owned());
    loop {
        let pause = match feed.next(&mut link).await {
            Ok(entries) => {
                entries
                    .iter()
                    .try_for_each(|entry| format.print(entry, describe))?;
                if feed.is_behind() {
                    Duration::ZERO
                } else {
                    INTERVAL
                }
            }
            Err(error) if error.is_misconfiguration() || error.sqlstate().starts_with("OB") => {
                return Err(error.into());
            }
            Err(_) => link.retry_delay(),
        };
        tokio::time::sleep(pause).await;
    }
}

fn describe(entry: &Entry) -> String {
    let (time, label, text) = match entry {
        Entry::Event(event) => {
            let tenant = event
                .tenant_id
                .as_ref()
                .map(|tenant| format!(" tenant {tenant}"))
                .unwrap_or_default();
            let aggregate = format!(
                "{}/{} #{}",
                event.aggregate_type, event.aggregate_id, event.aggregate_seq
            );
            let payload = one_line(event.payload.get(), 100);
            (
                event.recorded_at,
                "event",
                format!(
                    "{} {} {aggregate}{tenant} {payload}",
                    event.event_id, event.event_type
                ),
            )
        }
        Entry::Dispatch(row) => {
            let label = if row.status == "queued" {
                "failed"
            } else {
                &row.status
            };
            let text = format!(
                "dispatch {} of event {} to {}{}",
                row.id,
                row.event_id,
                row.destination,
                detail(row)
            );
            (row.finished_at.unwrap_or_else(Utc::now), label, text)
        }
    };
    format!(
        "{} {label:<9} {}",
        time.format("%H:%M:%SZ"),
        one_line(&text, 500)
    )
}

fn detail(row: &dispatches::Row) -> String {
    let error = row.last_error.as_deref().unwrap_or_default();
    match row.status.as_str() {
        "sent" if row.attempts > 1 => format!(", on attempt {}", row.attempts),
        "queued" => {
            let wait = span((row.next_attempt_at - Utc::now()).as_seconds_f64());
            format!(
                ", attempt {} of {}; retry in {wait}: {error}",
                row.attempts, row.max_attempts
            )
        }
        "dead" | "held" => format!(": {error}"),
        _ => String::new(),
    }
}
