//! `outboxd events`.

use anyhow::Context;
use outboxd_contract::one_line;

use super::output::{self, Format, table, time};
use super::{Moment, Source};
use crate::ledger::causation::{self, Node, Tree};
use crate::store::Id;
use crate::store::events::{self, Filter, Page, Row};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    list: List,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List events, newest first; this is the default
    List(List),
    /// Show one event in full
    Show(One),
    /// Show one aggregate's events, oldest first
    Timeline {
        /// Such as order
        aggregate_type: String,
        /// Such as 42
        #[arg(allow_negative_numbers = true)]
        aggregate_id: String,
        /// Continue above this event id
        #[arg(long, value_name = "ID", default_value_t = 0)]
        after: i64,
        #[command(flatten)]
        page: Paging,
    },
    /// Show an event's causes and effects, with their dispatches
    Tree(One),
}

#[derive(clap::Args)]
struct One {
    /// The event's id, or its uid
    id: String,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct List {
    /// Only these event types, such as 'order.*'
    #[arg(long = "type", visible_alias = "events", value_name = "GLOB")]
    event_types: Option<String>,
    /// Only this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    /// Only with this correlation id
    #[arg(long, visible_alias = "correlation", value_name = "ID")]
    correlation_id: Option<String>,
    /// Only those recorded from this time on: 2026-01-31T09:30:00Z, 2026-01-31 (UTC), or 2h for that long ago
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,
    /// Only those recorded before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,
    /// Continue below this event id
    #[arg(long, value_name = "ID")]
    before: Option<i64>,
    #[command(flatten)]
    page: Paging,
}

#[derive(clap::Args)]
struct Paging {
    /// The most to list
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(i32).range(1..=10_000))]
    limit: i32,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let missing = |id: &str| format!("there is no event {id}");
    match args.command.unwrap_or(Command::List(args.list)) {
        Command::List(List {
            event_types,
            tenant,
            correlation_id,
            since,
            until,
            before,
            page,
        }) => {
            let [since, until] = [since, until].map(|moment| moment.map(|moment| moment.time));
            let filter = Filter {
                event_types,
                tenant,
                correlation_id,
                since,
                until,
                ..Filter::default()
            };
            list(
                source,
                &filter,
                Page::Before(before.unwrap_or(i64::MAX)),
                page,
            )
            .await
        }
        Command::Timeline {
            aggregate_type,
            aggregate_id,
            after,
            page,
        } => {
            let filter = Filter {
                aggregate_type: Some(aggregate_type),
                aggregate_id: Some(aggregate_id),
                ..Filter::default()
            };
            list(source, &filter, Page::CommittedAfter(after), page).await
        }
        Command::Show(One { id, format }) => format.print(
            &source
                .ask(async |db| events::get(db, &id).await)
                .await?
                .with_context(|| missing(&id))?,
            describe_one,
        ),
        Command::Tree(One { id, format }) => {
            let tree = source.ask(async |db| {
                let Some(Id(event_id)) = events::get(db, &id).await?.map(|event| event.event_id)
                else {
                    return Ok(None);
                };
                Ok(causation::around(db, event_id, None)
                    .await?
                    .zip(Some(event_id)))
            });
            let (tree, event_id) = tree.await?.with_context(|| missing(&id))?;
            format.print(&tree, |tree| describe_tree(tree, event_id))
        }
    }
}

async fn list(
    source: &Source,
    filter: &Filter,
    page: Page,
    Paging { limit, format }: Paging,
) -> anyhow::Result<()> {
    let (rows, has_more) = source
        .ask(async |db| events::find(db, filter, page, limit).await)
        .await?;
    format.print(&rows, |rows| describe_list(rows))?;
    if let Some(last) = rows.last().filter(|_| has_more) {
        let flag = if matches!(page, Page::Before(_)) {
            "before"
        } else {
            "after"
        };
        output::note(format_args!(
            "There are more: add --{flag} {}",
            last.event_id
        ));
    }
    Ok(())
}

fn describe_list(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        [
            row.event_id.to_string(),
            time(row.recorded_at),
            row.event_type.clone(),
            format!("{}/{}", row.aggregate_type, row.aggregate_id),
            row.aggregate_seq.to_string(),
            row.tenant_id.clone().unwrap_or("-".to_owned()),
            row.actor_id.clone(),
            one_line(row.payload.get(), 60),
        ]
    };
    match rows {
        [] => "No event matches.".to_owned(),
        _ => table(
            [
                ">ID",
                "RECORDED",
                "TYPE",
                "AGGREGATE",
                ">SEQ",
                "TENANT",
                "ACTOR",
                "PAYLOAD",
            ],
            rows.iter().map(cells),
        ),
    }
}

fn describe_one(row: &Row) -> String {
    let unless_empty = |json: &str| (json != "{}").then(|| json.to_owned());
    let name = row
        .actor_name
        .as_ref()
        .map(|name| format!(" ({name})"))
        .unwrap_or_default();
    let fields = output::fields([
        ("event", Some(row.event_id.to_string())),
        ("uid", Some(row.uid.to_string())),
        (
            "type",
            Some(format!("{}, version {}", row.event_type, row.event_version)),
        ),
        (
            "direction",
            Some(
                row.direction
                    .clone()
                    .unwrap_or("none: it is an audit event".to_owned()),
            ),
        ),
        (
            "aggregate",
            Some(format!(
                "{}/{} #{}",
                row.aggregate_type, row.aggregate_id, row.aggregate_seq
            )),
        ),
        ("tenant", row.tenant_id.clone()),
        (
            "actor",
            Some(format!("{} {}{name}", row.actor_type, row.actor_id)),
        ),
        ("actor metadata", unless_empty(row.actor_metadata.get())),
        ("source", row.source.clone()),
        ("occurred", Some(time(row.occurred_at))),
        ("recorded", Some(time(row.recorded_at))),
        ("request", Some(row.request_id.clone())),
        ("idempotency key", row.idempotency_key.clone()),
        ("correlation", row.correlation_id.clone()),
        (
            "caused by",
            row.causation_id.map(|id| format!("event {id}")),
        ),
        ("traceparent", row.traceparent.clone()),
        ("metadata", unless_empty(row.metadata.get())),
    ]);
    format!("{fields}\n\n{}", row.payload.get())
}

fn describe_tree(tree: &Tree, marked: i64) -> String {
    let mut lines = Vec::new();
    for Node {
        depth,
        event,
        dispatches,
    } in &tree.events
    {
        let (indent, mark) = (
            "  ".repeat(*depth),
            if event.event_id.0 == marked {
                "  <-- this one"
            } else {
                ""
            },
        );
        let text = format!(
            "{} {}/{}",
            event.event_type, event.aggregate_type, event.aggregate_id
        );
        lines.push(format!(
            "{indent}event {} {} {}{mark}",
            event.event_id,
            one_line(&text, 200),
            time(event.recorded_at)
        ));
        for row in dispatches {
            let error = row
                .last_error
                .as_ref()
                .filter(|_| row.status != "sent")
                .map(|error| format!(": {error}"));
            let by = row
                .subscription
                .as_ref()
                .map(|name| format!(" by {name}"))
                .unwrap_or_default();
            let text = format!(
                "{}{by}, {}{}",
                row.destination,
                row.status,
                error.unwrap_or_default()
            );
            lines.push(format!(
                "{indent}  - dispatch {} to {}",
                row.id,
                one_line(&text, 200)
            ));
        }
    }
    lines.extend(tree.is_cut.then(|| {
        "Some causes or effects are left out; ask for the tree of an event at its edge.".to_owned()
    }));
    lines.join("\n")
}
