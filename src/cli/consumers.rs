//! `outboxd consumers`.

use outboxd_contract::one_line;
use serde_json::json;

use super::Source;
use super::output::{Format, count, or_dash, prefixed, span, table};
use crate::operations::consumers::{self, Position};
use crate::store::Id;
use crate::store::consumers::{OpenPublisher, Overview, Row};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the consumers, with their lag and what holds them up; this is the default
    List(Format),
    /// Move a cursor; by default to the start, which rebuilds a projection
    Reset {
        /// The consumer's name
        name: String,
        /// Go on after this event, such as one that the consumer is stuck on
        #[arg(long, value_name = "ID", default_value_t = 0)]
        after: i64,
        /// Go on after the latest event
        #[arg(long, conflicts_with = "after")]
        latest: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Forget a consumer that no worker runs any more
    Remove {
        /// The consumer's name
        name: String,
        #[command(flatten)]
        format: Format,
    },
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    match args.command.unwrap_or(Command::List(args.format)) {
        Command::List(format) => list(source, format).await,
        Command::Reset {
            name,
            after,
            latest,
            format,
        } => {
            let position = if latest {
                Position::Latest
            } else {
                Position::After(after)
            };
            reset(source, &name, position, format).await
        }
        Command::Remove { name, format } => remove(source, &name, format).await,
    }
}

async fn list(source: &Source, format: Format) -> anyhow::Result<()> {
    let overview = source
        .operate(async |db| consumers::overview(db).await)
        .await?;
    format.print(&overview, describe)
}

async fn reset(
    source: &Source,
    name: &str,
    position: Position,
    format: Format,
) -> anyhow::Result<()> {
    let last_event_id = source
        .operate(async |db| consumers::reset(db, name, position).await)
        .await?;
    let summary = json!({"consumer": name, "last_event_id": last_event_id});
    format.print(&summary, |_| match last_event_id {
        Id(0) => format!("{name} starts again from the first event."),
        _ => format!("{name} goes on after event {last_event_id}."),
    })
}

async fn remove(source: &Source, name: &str, format: Format) -> anyhow::Result<()> {
    source
        .operate(async |db| consumers::remove(db, name).await)
        .await?;
    format.print(&json!({"removed": name}), |_| format!("{name} is removed."))
}

fn describe(overview: &Overview) -> String {
    let mut notes = Vec::new();
    notes.extend(overview.consumers.iter().filter_map(note_on_failure));
    notes.extend(overview.held_back_by.iter().map(note_on_open_publisher));

    let table = consumer_table(&overview.consumers);
    if notes.is_empty() {
        table
    } else {
        format!("{table}\n\n{}", notes.join("\n"))
    }
}

fn consumer_table(consumers: &[Row]) -> String {
    if consumers.is_empty() {
        return "There is no consumer.".to_owned();
    }
    let headings = [
        "CONSUMER",
        "KIND",
        ">CURSOR",
        ">LAG",
        ">OLDEST UNREAD",
        "STATE",
        "WORKER",
    ];
    let rows = consumers.iter().map(|row| {
        let oldest_unread = (row.lag_events > 0).then(|| span(row.lag_seconds));
        [
            row.consumer.clone(),
            row.kind.clone(),
            row.last_event_id.to_string(),
            row.lag_events.to_string(),
            or_dash(oldest_unread),
            row.state.replace('_', " "),
            or_dash(row.worker.as_ref()),
        ]
    });
    table(headings, rows)
}

fn note_on_failure(row: &Row) -> Option<String> {
    let error = row.last_error.as_ref()?;
    let times = count(row.failures, "time");
    let event = prefixed(" on event ", row.failed_event_id);
    let text = format!("{} has failed {times}{event}: {error}", row.consumer);
    Some(one_line(&text, 1200))
}

fn note_on_open_publisher(publisher: &OpenPublisher) -> String {
    let transaction = match publisher.pid {
        Some(pid) => format!("the transaction of process {pid}"),
        None => {
            let name = publisher.prepared_as.as_deref().unwrap_or_default();
            format!("the prepared transaction '{name}'")
        }
    };

    let mut facts = Vec::new();
    if let Some(role) = &publisher.role_name {
        facts.push(format!("role {role}"));
    }
    if let Some(application) = &publisher.application_name
        && !application.is_empty()
    {
        facts.push(format!("application {application}"));
    }
    if let Some(state) = &publisher.state {
        facts.push(state.clone());
    }
    if let Some(seconds) = publisher.seconds {
        facts.push(format!("open for {}", span(seconds)));
    }

    let text = format!(
        "No cursor can pass event {} until {transaction} ends, as it has published ({}).",
        publisher.after_event_id,
        facts.join(", ")
    );
    one_line(&text, 600)
}
