//! `outboxd publish`.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::output::{Format, count};
use super::{Source, Usage};
use crate::ledger::input::{Events, Item};
use crate::ledger::load::{self, Loaded};

#[derive(clap::Args)]
#[command(
    override_usage = "outboxd publish EVENT_TYPE AGGREGATE_TYPE AGGREGATE_ID [PAYLOAD] [OPTIONS]\n       outboxd publish [FILE]"
)]
pub(super) struct Args {
    /// One event's type, aggregate type, aggregate id and JSON payload; or a file
    #[arg(value_name = "ARGUMENTS", num_args = 0..=4, allow_negative_numbers = true)]
    arguments: Vec<String>,
    /// A JSON or JSON Lines file whose objects have the arguments of outboxd.publish as keys; - is standard input
    #[arg(long, short, conflicts_with = "arguments")]
    file: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    options: Options,
}

/// The optional arguments of `outboxd.publish`.
#[derive(clap::Args, Serialize)]
#[command(next_help_heading = "Options of one event")]
struct Options {
    /// Whose event it is
    #[arg(long, visible_alias = "tenant")]
    tenant_id: Option<String>,
    /// A UUID or ULID; publishing it again adds nothing
    #[arg(long)]
    uid: Option<String>,
    /// Fail unless this is the aggregate's last aggregate_seq
    #[arg(long)]
    expected_seq: Option<i64>,
    /// The version of the event's type [default: 1, or the newest declared version that fits]
    #[arg(long)]
    event_version: Option<i32>,
    /// domain or audit [default: domain]
    #[arg(long)]
    tier: Option<String>,
    /// inbound, change or outbound [default: change]
    #[arg(long)]
    direction: Option<String>,
    /// What kind of actor did it [default: system]
    #[arg(long)]
    actor_type: Option<String>,
    /// Who did it [default: system]
    #[arg(long)]
    actor_id: Option<String>,
    /// The actor's name
    #[arg(long)]
    actor_name: Option<String>,
    /// A JSON object about the actor
    #[arg(long, value_parser = json_text)]
    actor_metadata: Option<Box<RawValue>>,
    /// Where it came from
    #[arg(long)]
    source: Option<String>,
    /// The request that caused it [default: generated]
    #[arg(long)]
    request_id: Option<String>,
    /// The caller's key for this change; publishing with it again adds nothing
    #[arg(long)]
    idempotency_key: Option<String>,
    /// Ties related events together
    #[arg(long)]
    correlation_id: Option<String>,
    /// The event_id that caused it
    #[arg(long)]
    causation_id: Option<i64>,
    /// W3C trace context
    #[arg(long)]
    traceparent: Option<String>,
    /// A JSON object
    #[arg(long, value_parser = json_text)]
    metadata: Option<Box<RawValue>>,
    /// Such as 2026-01-31T09:30:00Z [default: now]
    #[arg(long)]
    occurred_at: Option<String>,
    /// Also queue this task for it
    #[arg(long, value_name = "NAME")]
    start_task: Option<String>,
    /// Also start this flow on it
    #[arg(long, value_name = "NAME")]
    start_flow: Option<String>,
}

#[derive(Serialize)]
struct One<'a> {
    event_type: &'a str,
    aggregate_type: &'a str,
    aggregate_id: &'a str,
    payload: Box<RawValue>,
    #[serde(flatten)]
    options: &'a Options,
}

fn json_text(text: &str) -> Result<Box<RawValue>, serde_json::Error> {
    serde_json::from_str(text)
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let usage = |message: &str| Err(Usage(message.to_owned()).into());
    // If its variables are wrong, the events matter more than their latency.
    let _ = crate::telemetry::metrics::start(false);
    let has_options = json!(args.options)
        .as_object()
        .is_some_and(|options| options.values().any(|value| !value.is_null()));
    let loaded = match (args.arguments.as_slice(), args.file.as_deref()) {
        ([event_type, aggregate_type, aggregate_id, payload @ ..], _) => {
            let payload = json_text(payload.first().map_or("{}", String::as_str));
            let payload =
                payload.map_err(|error| Usage(format!("payload is not valid JSON: {error}")))?;
            one(
                source,
                &One {
                    event_type,
                    aggregate_type,
                    aggregate_id,
                    payload,
                    options: &args.options,
                },
            )
            .await?
        }
        ([_, _], _) => {
            return usage("one event takes EVENT_TYPE AGGREGATE_TYPE AGGREGATE_ID [PAYLOAD]");
        }
        _ if has_options => {
            return usage("the options are for one event; in a file, give each event its own keys");
        }
        ([], None) if std::io::stdin().is_terminal() => {
            return usage("name an event or a file; see `outboxd publish --help`");
        }
        ([file], _) => many(source, Path::new(file)).await?,
        ([], file) => many(source, file.unwrap_or(Path::new("-"))).await?,
    };
    crate::telemetry::flush(std::time::Duration::from_secs(2)).await;
    let Loaded {
        count: published,
        first_event_id: first,
        last_event_id: last,
    } = loaded;
    let summary = json!({"published": published, "first_event_id": first, "last_event_id": last});
    args.format.print(&summary, |_| match (published, first) {
        (1, Some(id)) => format!("Published event {id}."),
        _ => format!("Published {}.", count(published, "event")),
    })
}

async fn one(source: &Source, event: &One<'_>) -> anyhow::Result<Loaded> {
    let item = Item {
        line: 1,
        json: serde_json::to_string(event)?,
    };
    load::load(&mut source.connect().await?, std::iter::once(Ok(item)))
        .await
        .map_err(|error| match error {
            load::Error::Input(bad_line) => anyhow!(bad_line.cause),
            other => explain(other, ""),
        })
}

async fn many(source: &Source, file: &Path) -> anyhow::Result<Loaded> {
    let (name, size, input): (String, Option<u64>, Box<dyn Read>) = match file.to_str() {
        Some("-") => (
            "standard input".to_owned(),
            None,
            Box::new(std::io::stdin()),
        ),
        _ => {
            let input = File::open(file)
                .with_context(|| Usage(format!("cannot read the file {}", file.display())))?;
            let size = input
                .metadata()
                .ok()
                .filter(|metadata| metadata.is_file())
                .map(|metadata| metadata.len());
            (file.display().to_string(), size, Box::new(input))
        }
    };
    let mut session = source.connect().await?;
    let progress = progress_bar(size)?;
    let outcome = match Events::new(progress.wrap_read(input)) {
        Ok(events) => load::load(&mut session, events).await,
        Err(bad_line) => Err(bad_line.into()),
    };
    progress.finish_and_clear();
    outcome.map_err(|error| explain(error, &name))
}

/// It draws only on a terminal.
fn progress_bar(size: Option<u64>) -> anyhow::Result<ProgressBar> {
    Ok(match size {
        Some(size) => ProgressBar::new(size).with_style(ProgressStyle::with_template(
            "publishing {wide_bar} {bytes}/{total_bytes}, {eta} left",
        )?),
        None => ProgressBar::new_spinner().with_style(ProgressStyle::with_template(
            "publishing {spinner} {bytes}",
        )?),
    })
}

fn explain(error: load::Error, name: &str) -> anyhow::Error {
    match error {
        load::Error::Input(bad_line) => anyhow!("{name}, {bad_line}\nNothing was published."),
        load::Error::Database(error) if error.sqlstate().starts_with("40") => anyhow!(
            "{error}: another transaction was publishing on the same aggregates\nNothing was published; run it again."
        ),
        load::Error::Database(error) => anyhow!("{error}\nNothing was published."),
        load::Error::Unconfirmed(error) => {
            anyhow!("{error}\nThe commit was not confirmed: all was published, or nothing.")
        }
    }
}
