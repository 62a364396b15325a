//! `outboxd events`.

use outboxd_contract::one_line;

use super::output::{self, Format, or_dash, prefixed, table, time};
use super::{Moment, Source};
use crate::ledger::causation::{Node, Tree};
use crate::operations::Scope;
use crate::operations::events::{self, Filter, Range};
use crate::store::dispatches;
use crate::store::events::Row;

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
    Timeline(Timeline),
    /// Show an event's causes and effects, with their dispatches
    Tree(One),
}

#[derive(clap::Args)]
struct Timeline {
    /// The aggregate's type, such as order
    aggregate_type: String,
    /// The aggregate's id, such as 42
    #[arg(allow_negative_numbers = true)]
    aggregate_id: String,
    /// List only event ids above this one, to get the next page
    #[arg(long, value_name = "ID", default_value_t = 0)]
    after: i64,
    #[command(flatten)]
    page: Paging,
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
    /// Only events recorded from this time on: 2026-01-31T09:30:00Z, 2026-01-31 (UTC), or 2h for
    /// that long ago
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,
    /// Only events recorded before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,
    /// List only event ids below this one, to get the next page
    #[arg(long, value_name = "ID")]
    before: Option<i64>,
    #[command(flatten)]
    page: Paging,
}

#[derive(clap::Args)]
struct Paging {
    /// List at most this many
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(i32).range(1..=10_000))]
    limit: i32,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    match args.command.unwrap_or(Command::List(args.list)) {
        Command::List(args) => list(source, args).await,
        Command::Timeline(args) => timeline(source, args).await,
        Command::Show(args) => show(source, args).await,
        Command::Tree(args) => tree(source, args).await,
    }
}

async fn list(source: &Source, args: List) -> anyhow::Result<()> {
    let filter = Filter {
        event_types: args.event_types,
        tenant: args.tenant,
        correlation_id: args.correlation_id,
        since: args.since.map(|moment| moment.time),
        until: args.until.map(|moment| moment.time),
        ..Filter::default()
    };
    let range = Range::Before(args.before.unwrap_or(i64::MAX));
    print_page(source, filter, range, args.page).await
}

async fn timeline(source: &Source, args: Timeline) -> anyhow::Result<()> {
    let filter = Filter {
        aggregate_type: Some(args.aggregate_type),
        aggregate_id: Some(args.aggregate_id),
        ..Filter::default()
    };
    print_page(source, filter, Range::CommittedAfter(args.after), args.page).await
}

async fn print_page(
    source: &Source,
    filter: Filter,
    range: Range,
    Paging { limit, format }: Paging,
) -> anyhow::Result<()> {
    let page = source
        .operate(async |db| events::find(db, Scope::Fleet, filter, range, limit).await)
        .await?;
    format.print(&page.rows, |rows| describe_list(rows))?;
    if let Some(last) = page.continues_after() {
        let flag = match range {
            Range::Before(_) => "--before",
            _ => "--after",
        };
        output::note_next_page(flag, last.event_id);
    }
    Ok(())
}

async fn show(source: &Source, One { id, format }: One) -> anyhow::Result<()> {
    let event = source
        .operate(async |db| events::get(db, Scope::Fleet, &id).await)
        .await?;
    format.print(&event, describe_one)
}

async fn tree(source: &Source, One { id, format }: One) -> anyhow::Result<()> {
    let (tree, event_id) = source
        .operate(async |db| events::tree(db, Scope::Fleet, &id).await)
        .await?;
    format.print(&tree, |tree| describe_tree(tree, event_id))
}

fn describe_list(events: &[Row]) -> String {
    if events.is_empty() {
        return "No event matches.".to_owned();
    }
    let headings = [
        ">ID",
        "RECORDED",
        "TYPE",
        "AGGREGATE",
        ">SEQ",
        "TENANT",
        "ACTOR",
        "PAYLOAD",
    ];
    let rows = events.iter().map(|event| {
        [
            event.event_id.to_string(),
            time(event.recorded_at),
            event.event_type.clone(),
            format!("{}/{}", event.aggregate_type, event.aggregate_id),
            event.aggregate_seq.to_string(),
            or_dash(event.tenant_id.as_ref()),
            event.actor_id.clone(),
            one_line(event.payload.get(), 60),
        ]
    });
    table(headings, rows)
}

fn describe_one(event: &Row) -> String {
    let event_type = format!("{}, version {}", event.event_type, event.event_version);
    let direction = match &event.direction {
        Some(direction) => direction,
        None => "none: it is an audit event",
    };
    let aggregate = format!(
        "{}/{} #{}",
        event.aggregate_type, event.aggregate_id, event.aggregate_seq
    );
    let mut actor = format!("{} {}", event.actor_type, event.actor_id);
    if let Some(name) = &event.actor_name {
        actor += &format!(" ({name})");
    }
    let cause = event.causation_id.map(|id| format!("event {id}"));

    let fields = output::fields([
        ("event", Some(event.event_id.to_string())),
        ("uid", Some(event.uid.to_string())),
        ("type", Some(event_type)),
        ("direction", Some(direction.to_owned())),
        ("aggregate", Some(aggregate)),
        ("tenant", event.tenant_id.clone()),
        ("actor", Some(actor)),
        ("actor metadata", unless_empty(event.actor_metadata.get())),
        ("source", event.source.clone()),
        ("occurred", Some(time(event.occurred_at))),
        ("recorded", Some(time(event.recorded_at))),
        ("request", Some(event.request_id.clone())),
        ("idempotency key", event.idempotency_key.clone()),
        ("correlation", event.correlation_id.clone()),
        ("caused by", cause),
        ("traceparent", event.traceparent.clone()),
        ("metadata", unless_empty(event.metadata.get())),
    ]);
    format!("{fields}\n\n{}", event.payload.get())
}

fn unless_empty(json: &str) -> Option<String> {
    (json != "{}").then(|| json.to_owned())
}

/// A line for each event, indented under its cause, and one for each of its dispatches.
fn describe_tree(tree: &Tree, marked_id: i64) -> String {
    let mut lines = Vec::new();
    for node in &tree.events {
        let indent = "  ".repeat(node.depth);
        lines.push(format!("{indent}{}", describe_node(node, marked_id)));
        for dispatch in &node.dispatches {
            lines.push(format!("{indent}  - {}", describe_dispatch(dispatch)));
        }
    }
    if tree.is_cut {
        let note = "Some causes or effects are left out; ask for the tree of an event at its edge.";
        lines.push(note.to_owned());
    }
    lines.join("\n")
}

fn describe_node(Node { event, .. }: &Node, marked_id: i64) -> String {
    let subject = format!(
        "{} {}/{}",
        event.event_type, event.aggregate_type, event.aggregate_id
    );
    let subject = one_line(&subject, 200);
    let recorded = time(event.recorded_at);
    let mark = if event.event_id.0 == marked_id {
        "  <-- this one"
    } else {
        ""
    };
    format!("event {} {subject} {recorded}{mark}", event.event_id)
}

fn describe_dispatch(row: &dispatches::Row) -> String {
    let subscription = prefixed(" by ", row.subscription.as_ref());
    let mut text = format!("{}{subscription}, {}", row.destination, row.status);
    if row.status != dispatches::Status::Sent {
        text += &prefixed(": ", row.last_error.as_ref());
    }
    format!("dispatch {} to {}", row.id, one_line(&text, 200))
}
