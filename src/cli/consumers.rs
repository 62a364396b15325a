//! `outboxd consumers`.

use outboxd_contract::one_line;
use serde_json::json;

use super::Source;
use super::output::{Format, count, span, table};
use crate::store::consumers::{self, Obstacle, Overview, Row};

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
    /// List them, with their lag and what holds them up; this is the default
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
        Command::List(format) => format.print(
            &source.ask(async |db| consumers::overview(db).await).await?,
            describe,
        ),
        Command::Reset {
            name,
            after,
            latest,
            format,
        } => {
            let place = source
                .ask(async |db| consumers::reset(db, &name, (!latest).then_some(after)).await)
                .await?;
            format.print(
                &json!({"consumer": name, "last_event_id": place}),
                |_| match place.0 {
                    0 => format!("{name} starts again from the first event."),
                    _ => format!("{name} goes on after event {place}."),
                },
            )
        }
        Command::Remove { name, format } => {
            source
                .ask(async |db| consumers::remove(db, &name).await)
                .await?;
            format.print(&json!({"removed": name}), |_| format!("{name} is removed."))
        }
    }
}

fn describe(
    Overview {
        consumers,
        held_back_by,
    }: &Overview,
) -> String {
    let cells = |row: &Row| {
        [
            row.consumer.clone(),
            row.kind.clone(),
            row.last_event_id.to_string(),
            row.lag_events.to_string(),
            if row.lag_events > 0 {
                span(row.lag_seconds)
            } else {
                "-".to_owned()
            },
            row.state.replace('_', " "),
            row.worker.clone().unwrap_or("-".to_owned()),
        ]
    };
    let mut sections = vec![match consumers.as_slice() {
        [] => "There is no consumer.".to_owned(),
        _ => table(
            [
                "CONSUMER",
                "KIND",
                ">CURSOR",
                ">LAG",
                ">OLDEST UNREAD",
                "STATE",
                "WORKER",
            ],
            consumers.iter().map(cells),
        ),
    }];
    let notes: Vec<String> = consumers
        .iter()
        .filter_map(failure)
        .chain(held_back_by.iter().map(obstacle))
        .collect();
    sections.extend((!notes.is_empty()).then(|| notes.join("\n")));
    sections.join("\n\n")
}

fn failure(row: &Row) -> Option<String> {
    let place = row
        .failed_event_id
        .map(|id| format!(" on event {id}"))
        .unwrap_or_default();
    let text = format!(
        "{} has failed {}{place}: {}",
        row.consumer,
        count(row.failures, "time"),
        row.last_error.as_ref()?
    );
    Some(one_line(&text, 1200))
}

fn obstacle(open: &Obstacle) -> String {
    let facts = [
        open.role_name.as_ref().map(|role| format!("role {role}")),
        open.application_name
            .as_ref()
            .filter(|name| !name.is_empty())
            .map(|name| format!("application {name}")),
        open.state.clone(),
        open.seconds
            .map(|seconds| format!("open for {}", span(seconds))),
    ];
    let who = match (open.pid, &open.prepared_as) {
        (Some(pid), _) => format!("the transaction of process {pid}"),
        (None, name) => format!(
            "the prepared transaction '{}'",
            name.as_deref().unwrap_or_default()
        ),
    };
    let facts = facts.into_iter().flatten().collect::<Vec<_>>().join(", ");
    one_line(
        &format!(
            "No cursor can pass event {} until {who} ends, as it has published ({facts}).",
            open.after_event_id
        ),
        600,
    )
}
