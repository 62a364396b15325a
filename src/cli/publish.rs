//! `outboxd publish`.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::output::{Format, count};
use super::{Source, Usage};
use crate::ledger::input::{Events, Item};
use crate::ledger::load::{self, Loaded};
use crate::telemetry;

/// How long the command waits for its metrics to be pushed.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    override_usage = "outboxd publish EVENT_TYPE AGGREGATE_TYPE AGGREGATE_ID [PAYLOAD] [OPTIONS]\n       \
                      outboxd publish [FILE]"
)]
pub(super) struct Args {
    /// One event's type, aggregate type, aggregate id and JSON payload; or a file
    #[arg(value_name = "ARGUMENTS", num_args = 0..=4, allow_negative_numbers = true)]
    arguments: Vec<String>,
    /// A JSON or JSON Lines file whose objects have the arguments of outboxd.publish as keys; - is
    /// standard input
    #[arg(long, short, conflicts_with = "arguments")]
    file: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    options: Options,
}

/// A flag for each optional argument of `outboxd.publish`.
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

impl Options {
    fn is_any_given(&self) -> bool {
        let options = json!(self);
        let Some(options) = options.as_object() else {
            return false;
        };
        options.values().any(|value| !value.is_null())
    }
}

/// An event from the command line, which serializes as an event in a file would be written.
#[derive(Serialize)]
struct OneEvent<'a> {
    event_type: &'a str,
    aggregate_type: &'a str,
    aggregate_id: &'a str,
    payload: Box<RawValue>,
    #[serde(flatten)]
    options: &'a Options,
}

/// What the command line asks to publish.
enum Request<'a> {
    One(OneEvent<'a>),
    /// The file `-` is standard input.
    File(&'a Path),
}

/// An open file of events, or standard input.
struct Input {
    /// What an error calls it.
    name: String,
    /// Only a regular file has a size.
    size: Option<u64>,
    reader: Box<dyn Read>,
}

fn json_text(text: &str) -> Result<Box<RawValue>, serde_json::Error> {
    serde_json::from_str(text)
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    // A mistake in the metrics' environment variables must not keep events from being published.
    let _ = telemetry::metrics::start_counting(telemetry::metrics::Scraping::Off);
    let loaded = match read_request(&args)? {
        Request::One(event) => publish_one(source, &event).await?,
        Request::File(file) => publish_file(source, file).await?,
    };
    telemetry::flush(FLUSH_TIMEOUT).await;
    let summary = json!({
        "published": loaded.count,
        "first_event_id": loaded.first_event_id,
        "last_event_id": loaded.last_event_id,
    });
    args.format.print(&summary, |_| describe(&loaded))
}

fn read_request(args: &Args) -> Result<Request<'_>, Usage> {
    let usage = |message: &str| Err(Usage(message.to_owned()));
    match (args.arguments.as_slice(), args.file.as_deref()) {
        ([event_type, aggregate_type, aggregate_id, rest @ ..], _) => {
            let payload = rest.first().map_or("{}", String::as_str);
            let payload = json_text(payload)
                .map_err(|error| Usage(format!("payload is not valid JSON: {error}")))?;
            Ok(Request::One(OneEvent {
                event_type,
                aggregate_type,
                aggregate_id,
                payload,
                options: &args.options,
            }))
        }
        ([_, _], _) => usage("one event takes EVENT_TYPE AGGREGATE_TYPE AGGREGATE_ID [PAYLOAD]"),
        _ if args.options.is_any_given() => {
            usage("the options are for one event; in a file, give each event its own keys")
        }
        ([file], _) => Ok(Request::File(Path::new(file))),
        ([], Some(file)) => Ok(Request::File(file)),
        ([], None) if std::io::stdin().is_terminal() => {
            usage("name an event or a file; see `outboxd publish --help`")
        }
        ([], None) => Ok(Request::File(Path::new("-"))),
    }
}

fn describe(loaded: &Loaded) -> String {
    match loaded.first_event_id {
        Some(event_id) if loaded.count == 1 => format!("Published event {event_id}."),
        _ => format!("Published {}.", count(loaded.count, "event")),
    }
}

async fn publish_one(source: &Source, event: &OneEvent<'_>) -> anyhow::Result<Loaded> {
    let item = Item {
        line: 1,
        json: serde_json::to_string(event)?,
    };
    let mut session = source.connect().await?;
    match load::load(&mut session, std::iter::once(Ok(item))).await {
        Ok(loaded) => Ok(loaded),
        // There is no file, so the line's number would mean nothing.
        Err(load::Error::Input(bad_line)) => Err(anyhow!(bad_line.cause)),
        Err(error) => Err(explain(error, "")),
    }
}

async fn publish_file(source: &Source, file: &Path) -> anyhow::Result<Loaded> {
    let input = open(file)?;
    let mut session = source.connect().await?;
    let progress = progress_bar(input.size)?;
    let outcome = match Events::new(progress.wrap_read(input.reader)) {
        Ok(events) => load::load(&mut session, events).await,
        Err(bad_line) => Err(bad_line.into()),
    };
    progress.finish_and_clear();
    outcome.map_err(|error| explain(error, &input.name))
}

fn open(path: &Path) -> anyhow::Result<Input> {
    if path.as_os_str() == "-" {
        return Ok(Input {
            name: "standard input".to_owned(),
            size: None,
            reader: Box::new(std::io::stdin()),
        });
    }
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| Usage(format!("cannot read the file {name}")))?;
    let size = match file.metadata() {
        Ok(metadata) if metadata.is_file() => Some(metadata.len()),
        _ => None,
    };
    Ok(Input {
        name,
        size,
        reader: Box::new(file),
    })
}

/// A bar if the size is known, or else a spinner. Either is drawn only on a terminal.
fn progress_bar(size: Option<u64>) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match size {
        Some(size) => (
            ProgressBar::new(size),
            "publishing {wide_bar} {bytes}/{total_bytes}, {eta} left",
        ),
        None => (ProgressBar::new_spinner(), "publishing {spinner} {bytes}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}

/// Adds to an error whether anything was published. `name` is that of the input.
fn explain(error: load::Error, name: &str) -> anyhow::Error {
    match error {
        load::Error::Input(bad_line) => anyhow!("{name}, {bad_line}\nNothing was published."),
        // The class 40 is that of deadlocks and serialization failures.
        load::Error::Database(error) if error.sqlstate().starts_with("40") => anyhow!(
            "{error}: another transaction was publishing on the same aggregates\n\
             Nothing was published; run it again."
        ),
        load::Error::Database(error) => anyhow!("{error}\nNothing was published."),
        load::Error::Unconfirmed(error) => {
            anyhow!("{error}\nThe commit was not confirmed: all was published, or nothing.")
        }
    }
}
