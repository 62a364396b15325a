//! `outboxd dispatches`.

use outboxd_contract::one_line;
use serde::Serialize;
use serde_json::json;

use super::Source;
use super::arguments::{Paging, if_any, one_of};
use super::errors::explain;
use super::output::{self, Format, count, table, time};
use super::source::operate;
use super::status::label;
use crate::operations::Scope;
use crate::operations::dispatches::{self, Action, Change, Extent, Filter, Status};
use crate::store::dispatches::{FailedAttempt, Row};
use crate::store::status::State;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List dispatches, newest first
    List(List),
    /// Show one dispatch, with its failed attempts
    Show {
        /// The dispatch's id
        id: i64,
        #[command(flatten)]
        format: Format,
    },
    /// Make dead, held or waiting dispatches due now; a dead one starts its attempts again
    Retry(Selection),
    /// Give up on dead, held or waiting dispatches
    Cancel(Selection),
}

#[derive(clap::Args)]
pub(super) struct List {
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(super) struct Selection {
    /// Dispatch ids; or use the filters
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct Filters {
    /// Only with this status; separate several with commas
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = one_of(Status::choices()))]
    status: Vec<Status>,
    /// Only in this pool
    #[arg(long)]
    pool: Option<String>,
    /// Only to this destination, as `billing` or `webhook:billing`
    #[arg(long, visible_alias = "endpoint")]
    destination: Option<String>,
    /// Only the dispatches of this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    /// Only the dispatches of this event
    #[arg(long, visible_alias = "event", value_name = "ID")]
    event_id: Option<i64>,
}

impl From<Filters> for Filter {
    fn from(filters: Filters) -> Self {
        Self {
            event_ids: filters.event_id.map(|id| vec![id]),
            statuses: if_any(filters.status),
            pool: filters.pool,
            destination: filters.destination,
            tenant: filters.tenant,
            ..Self::default()
        }
    }
}

pub(super) async fn run(source: &Source, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(args) => list(source, args).await,
        Command::Show { id, format } => show(source, id, format).await,
        Command::Retry(selection) => change(source, Action::Retry, selection).await,
        Command::Cancel(selection) => change(source, Action::Cancel, selection).await,
    }
}

async fn list(source: &Source, args: List) -> anyhow::Result<()> {
    let filter = Filter::from(args.filters);
    let paging = args.paging.into();
    let page = source
        .operate(async |db| dispatches::list(db, Scope::Fleet, filter, paging).await)
        .await?;
    args.format.print(&page.rows, |rows| describe_list(rows))?;
    if let Some(last) = page.continues_after() {
        output::note_next_page("--before", last.id);
    }
    Ok(())
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    row: Row,
    /// Set only for a queued dispatch.
    destination_state: Option<State>,
    failed_attempts: Vec<FailedAttempt>,
}

async fn show(source: &Source, id: i64, format: Format) -> anyhow::Result<()> {
    let read = source.operate(async |db| {
        let dispatch = dispatches::get(db, Scope::Fleet, id).await?;
        let destination_state = dispatches::destination_state(db, &dispatch.row).await?;
        Ok(Shown {
            row: dispatch.row,
            destination_state,
            failed_attempts: dispatch.failed_attempts,
        })
    });
    format.print(&read.await?, describe_one)
}

async fn change(source: &Source, action: Action, args: Selection) -> anyhow::Result<()> {
    let mut filter = Filter::from(args.filters);
    filter.ids = if_any(args.ids);
    let change = Change::new(action, Scope::Fleet, filter, Extent::All).map_err(explain)?;

    let session = &mut source.connect().await?;
    let changed = operate(session, async |db| dispatches::apply(db, &change).await).await?;
    let done = action.past_tense();
    let text = format!("{} {done}.", count(changed.count, "dispatch"));
    args.format.print(&json!({done: changed.count}), |_| text)?;

    let passed_over = operate(session, async |db| {
        dispatches::run_passed_over(db, &change).await
    });
    if let Some(run_id) = passed_over.await? {
        output::note(format_args!(
            "A flow's dead call goes on with its run: outboxd runs retry {run_id}"
        ));
    }
    Ok(())
}

fn describe_list(dispatches: &[Row]) -> String {
    if dispatches.is_empty() {
        return "No dispatch matches.".to_owned();
    }
    let headings = [
        ">ID",
        ">EVENT",
        "TYPE",
        "DESTINATION",
        "STATUS",
        ">ATTEMPTS",
        "CREATED",
        "LAST ERROR",
    ];
    let rows = dispatches.iter().map(|row| {
        [
            row.id.to_string(),
            row.event_id.to_string(),
            row.event_type.clone().unwrap_or_default(),
            row.destination.clone(),
            row.status.to_string(),
            format!("{}/{}", row.attempts, row.max_attempts),
            time(row.created_at),
            one_line(row.last_error.as_deref().unwrap_or_default(), 70),
        ]
    });
    table(headings, rows)
}

fn describe_one(shown: &Shown) -> String {
    let fields = describe_fields(&shown.row, shown.destination_state);
    if shown.failed_attempts.is_empty() {
        return fields;
    }
    let rows = shown.failed_attempts.iter().map(|failed| {
        [
            failed.attempt.to_string(),
            time(failed.failed_at),
            failed.worker.clone(),
            failed.error.clone(),
        ]
    });
    let attempts = table([">ATTEMPT", "FAILED AT", "WORKER", "ERROR"], rows);
    format!("{fields}\n\n{attempts}")
}

fn describe_fields(row: &Row, destination_state: Option<State>) -> String {
    let event_type = row.event_type.as_deref().unwrap_or_default();
    let run = match (row.run_id, &row.step) {
        (Some(run_id), Some(step)) => Some(format!("{run_id}, step {step}")),
        _ => None,
    };
    let webhook_id = row
        .is_webhook()
        .then(|| format!("msg_{}", row.uid.simple()));
    let attempts = format!("{} of {}", row.attempts, row.max_attempts);
    let next_attempt = match row.status {
        Status::Queued if row.blocked => Some("after the earlier rows of its key".to_owned()),
        Status::Queued => Some(time(row.next_attempt_at)),
        _ => None,
    };
    let held_up_by = match destination_state {
        None | Some(State::Ok) => None,
        Some(state) => Some(format!("its destination's state: {}", label(state))),
    };
    let result = row.result.as_ref().map(|json| json.get().to_owned());

    output::fields([
        ("dispatch", Some(row.id.to_string())),
        ("status", Some(row.status.to_string())),
        ("event", Some(format!("{} {event_type}", row.event_id))),
        ("trace", row.trace_id.clone()),
        ("tenant", row.tenant_id.clone()),
        ("subscription", row.subscription.clone()),
        ("run", run),
        ("destination", Some(row.destination.clone())),
        ("pool", Some(row.pool.clone())),
        ("webhook-id", webhook_id),
        ("ordering key", row.ordering_key.clone()),
        ("attempts", Some(attempts)),
        ("created", Some(time(row.created_at))),
        ("next attempt", next_attempt),
        ("held up by", held_up_by),
        ("locked by", row.locked_by.clone()),
        ("finished", row.finished_at.map(time)),
        ("last error", row.last_error.clone()),
        ("result", result),
    ])
}
