//! `outboxd tail`.

use std::time::Duration;

use chrono::{DateTime, Utc};
use outboxd_contract::one_line;

use super::output::{Format, prefixed, span};
use super::signals::Signals;
use super::{Source, connect};
use crate::config::DatabaseUrl;
use crate::ledger::feed::{Entry, Feed};
use crate::store::dispatches::{self, Status};
use crate::store::{self, Link, events};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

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
    let url = source.database_url()?;
    let signals = Signals::listen()?;
    tokio::select! {
        outcome = tail(&url, args) => outcome,
        () = signals.nth(1) => Ok(()),
    }
}

async fn tail(url: &DatabaseUrl, args: Args) -> anyhow::Result<()> {
    let filter = events::Filter {
        event_types: args.event_types,
        tenant: args.tenant,
        ..Default::default()
    };
    let mut session = connect(url).await?;
    let feed = session
        .run(async |db| Feed::open(db, filter, args.last).await)
        .await?;
    // `follow` opens a connection of its own.
    drop(session);
    follow(url, feed, args.format).await
}

/// Prints the feed for ever, through any outage of the database.
pub(super) async fn follow(
    url: &DatabaseUrl,
    mut feed: Feed,
    format: Format,
) -> anyhow::Result<()> {
    let mut link = Link::new(url, "tail".to_owned()).only_reading();
    loop {
        let entries = match feed.next(&mut link).await {
            Ok(entries) => entries,
            Err(error) if is_permanent(&error) => return Err(error.into()),
            Err(_) => {
                tokio::time::sleep(link.retry_delay()).await;
                continue;
            }
        };
        for entry in &entries {
            format.print(entry, describe)?;
        }
        if !feed.is_behind() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

/// The class `OB` is for what the schema's functions refuse, such as a bad filter.
fn is_permanent(error: &store::Error) -> bool {
    error.is_misconfiguration() || error.sqlstate().starts_with("OB")
}

fn describe(entry: &Entry) -> String {
    match entry {
        Entry::Event(event) => describe_event(event),
        Entry::Dispatch(row) => describe_dispatch(row),
    }
}

fn describe_event(event: &events::Row) -> String {
    let aggregate = format!(
        "{}/{} #{}",
        event.aggregate_type, event.aggregate_id, event.aggregate_seq
    );
    let tenant = prefixed(" tenant ", event.tenant_id.as_ref());
    let payload = one_line(event.payload.get(), 100);
    let text = format!(
        "{} {} {aggregate}{tenant} {payload}",
        event.event_id, event.event_type
    );
    line(event.recorded_at, "event", &text)
}

fn describe_dispatch(row: &dispatches::Row) -> String {
    // The feed reports a queued dispatch only after an attempt has failed.
    let label = match row.status {
        Status::Queued => "failed",
        status => status.name(),
    };
    let text = format!(
        "dispatch {} of event {} to {}{}",
        row.id,
        row.event_id,
        row.destination,
        describe_outcome(row)
    );
    line(row.finished_at.unwrap_or_else(Utc::now), label, &text)
}

fn describe_outcome(row: &dispatches::Row) -> String {
    let error = row.last_error.as_deref().unwrap_or_default();
    match row.status {
        Status::Sent if row.attempts > 1 => format!(", on attempt {}", row.attempts),
        Status::Queued => {
            let wait = span((row.next_attempt_at - Utc::now()).as_seconds_f64());
            format!(
                ", attempt {} of {}; retry in {wait}: {error}",
                row.attempts, row.max_attempts
            )
        }
        Status::Dead | Status::Held => format!(": {error}"),
        Status::Sent | Status::Processing | Status::Cancelled => String::new(),
    }
}

fn line(time: DateTime<Utc>, label: &str, text: &str) -> String {
    let time = time.format("%H:%M:%SZ");
    format!("{time} {label:<9} {}", one_line(text, 500))
}
