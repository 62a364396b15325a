//! `outboxd dispatches`.

use anyhow::{Context, bail};
use outboxd_contract::one_line;
use serde::Serialize;
use serde_json::json;

use super::output::{self, Format, count, table, time};
use super::status::label;
use super::{Source, Usage};
use crate::store::Session;
use crate::store::dispatches::{self, Acted, Action, FailedAttempt, Filter, Row};
use crate::store::status::{self, Backlog, State};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List dispatches, newest first
    List {
        #[command(flatten)]
        filters: Filters,
        /// The most to list
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(i64).range(1..=100_000))]
        limit: i64,
        /// Continue below this id
        #[arg(long, value_name = "ID")]
        before: Option<i64>,
        #[command(flatten)]
        format: Format,
    },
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
pub(super) struct Selection {
    /// Dispatch ids; or use the filters
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args, Default, PartialEq)]
pub(super) struct Filters {
    /// Only with this status; separate several with commas
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = dispatches::STATUSES)]
    status: Vec<String>,
    /// Only in this pool
    #[arg(long)]
    pool: Option<String>,
    /// Only to this destination, as `billing` or `webhook:billing`
    #[arg(long, visible_alias = "endpoint")]
    destination: Option<String>,
    /// Only of this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    /// Only of this event
    #[arg(long, visible_alias = "event", value_name = "ID")]
    event_id: Option<i64>,
}

impl Filters {
    fn with_ids(self, ids: Vec<i64>) -> Filter {
        let statuses: Vec<String> = self
            .status
            .iter()
            .map(|status| status.to_lowercase())
            .collect();
        Filter {
            ids: Some(ids).filter(|ids| !ids.is_empty()),
            event_ids: self.event_id.map(|id| vec![id]),
            statuses: Some(statuses).filter(|statuses| !statuses.is_empty()),
            pool: self.pool,
            destination: self.destination,
            tenant: self.tenant,
            ..Filter::default()
        }
    }
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    row: Row,
    /// For a queued row.
    destination_state: Option<State>,
    failed_attempts: Vec<FailedAttempt>,
}

pub(super) async fn run(source: &Source, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List {
            filters,
            limit,
            before,
            format,
        } => {
            let filter = filters.with_ids(Vec::new());
            let mut rows = source
                .ask(async |db| dispatches::list(db, &filter, before, limit + 1).await)
                .await?;
            let has_more = rows.len() as i64 > limit;
            rows.truncate(limit as usize);
            format.print(&rows, |rows| describe_list(rows))?;
            if let Some(last) = rows.last().filter(|_| has_more) {
                output::note(format_args!("There are more: add --before {}", last.id));
            }
            Ok(())
        }
        Command::Show { id, format } => {
            let mut session = source.connect().await?;
            let row = find(&mut session, id).await?;
            let failed_attempts = session
                .run(async |db| dispatches::failed_attempts(db, row.id).await)
                .await?;
            let mut destination_state = None;
            if row.status == "queued" {
                let backlogs = session.run(async |db| status::backlogs(db).await).await?;
                let is_its_own = |backlog: &&Backlog| {
                    backlog.destination == row.destination
                        && backlog.pool.as_ref() == Some(&row.pool)
                };
                destination_state = backlogs
                    .iter()
                    .find(is_its_own)
                    .map(|backlog| backlog.state);
            }
            format.print(
                &Shown {
                    row,
                    destination_state,
                    failed_attempts,
                },
                describe_one,
            )
        }
        Command::Retry(selection) => act(source, Action::Retry, "retried", selection).await,
        Command::Cancel(selection) => act(source, Action::Cancel, "cancelled", selection).await,
    }
}

async fn find(session: &mut Session, id: i64) -> anyhow::Result<Row> {
    let filter = Filters::default().with_ids(vec![id]);
    let rows = session
        .run(async |db| dispatches::list(db, &filter, None, 1).await)
        .await?;
    rows.into_iter()
        .next()
        .with_context(|| format!("there is no dispatch {id}"))
}

async fn act(
    source: &Source,
    action: Action,
    done: &str,
    selection: Selection,
) -> anyhow::Result<()> {
    if selection.ids.is_empty() && selection.filters == Filters::default() {
        return Err(
            Usage("name dispatch ids, or a filter such as --status dead".to_owned()).into(),
        );
    }
    let filter = selection.filters.with_ids(selection.ids);
    let can_change = |status: &str| matches!(status, "queued" | "dead" | "held");
    if let Some(status) = filter
        .statuses
        .iter()
        .flatten()
        .find(|status| !can_change(status))
    {
        return Err(Usage(format!(
            "a {status} dispatch cannot be {done}; only a queued, dead or held one"
        ))
        .into());
    }
    let mut session = source.connect().await?;
    match session
        .run(async |db| dispatches::act(db, action, &filter).await)
        .await?
    {
        Acted::On(rows, _) => {
            selection.format.print(&json!({ done: rows }), |_| {
                format!("{} {done}.", count(rows, "dispatch"))
            })?;
            let left = session
                .run(async |db| dispatches::list(db, &filter, None, 1).await)
                .await?;
            if let Some(run_id) = left
                .first()
                .filter(|row| row.status == "dead")
                .and_then(|row| row.run_id)
            {
                output::note(format_args!(
                    "A flow's dead call goes on with its run: outboxd runs retry {run_id}"
                ));
            }
            Ok(())
        }
        Acted::Refused(ids) => {
            let row = find(&mut session, ids[0])
                .await
                .context("nothing was changed")?;
            if let (Some(run_id), true) = (row.run_id, can_change(&row.status)) {
                bail!(
                    "nothing was changed: dispatch {} belongs to run {run_id}; see `outboxd runs show {run_id}`",
                    row.id
                );
            }
            let cause = if can_change(&row.status) {
                "the filters do not match it"
            } else {
                "it must be queued, dead or held"
            };
            bail!(
                "nothing was changed: dispatch {} is {}; {cause}",
                row.id,
                row.status
            )
        }
    }
}

fn describe_list(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        [
            row.id.to_string(),
            row.event_id.to_string(),
            row.event_type.clone().unwrap_or_default(),
            row.destination.clone(),
            row.status.clone(),
            format!("{}/{}", row.attempts, row.max_attempts),
            time(row.created_at),
            one_line(row.last_error.as_deref().unwrap_or_default(), 70),
        ]
    };
    match rows {
        [] => "No dispatch matches.".to_owned(),
        _ => table(
            [
                ">ID",
                ">EVENT",
                "TYPE",
                "DESTINATION",
                "STATUS",
                ">ATTEMPTS",
                "CREATED",
                "LAST ERROR",
            ],
            rows.iter().map(cells),
        ),
    }
}

fn describe_one(
    Shown {
        row,
        destination_state,
        failed_attempts,
    }: &Shown,
) -> String {
    let fields = [
        ("dispatch", Some(row.id.to_string())),
        ("status", Some(row.status.clone())),
        (
            "event",
            Some(format!(
                "{} {}",
                row.event_id,
                row.event_type.as_deref().unwrap_or_default()
            )),
        ),
        ("trace", row.trace_id.clone()),
        ("tenant", row.tenant_id.clone()),
        ("subscription", row.subscription.clone()),
        (
            "run",
            row.run_id
                .zip(row.step.as_ref())
                .map(|(id, step)| format!("{id}, step {step}")),
        ),
        ("destination", Some(row.destination.clone())),
        ("pool", Some(row.pool.clone())),
        (
            "webhook-id",
            (row.dispatch_type == "webhook_delivery").then(|| format!("msg_{}", row.uid.simple())),
        ),
        ("ordering key", row.ordering_key.clone()),
        (
            "attempts",
            Some(format!("{} of {}", row.attempts, row.max_attempts)),
        ),
        ("created", Some(time(row.created_at))),
        (
            "next attempt",
            (row.status == "queued").then(|| {
                if row.blocked {
                    "after the earlier rows of its key".to_owned()
                } else {
                    time(row.next_attempt_at)
                }
            }),
        ),
        (
            "held up by",
            destination_state
                .filter(|state| *state != State::Ok)
                .map(|state| format!("its destination's state: {}", label(state))),
        ),
        ("locked by", row.locked_by.clone()),
        ("finished", row.finished_at.map(time)),
        ("last error", row.last_error.clone()),
        (
            "result",
            row.result.as_ref().map(|result| result.get().to_owned()),
        ),
    ];
    let text = output::fields(fields);
    let cells = |failed: &FailedAttempt| {
        [
            failed.attempt.to_string(),
            time(failed.failed_at),
            failed.worker.clone(),
            failed.error.clone(),
        ]
    };
    match failed_attempts.as_slice() {
        [] => text,
        attempts => {
            format!(
                "{text}\n\n{}",
                table(
                    [">ATTEMPT", "FAILED AT", "WORKER", "ERROR"],
                    attempts.iter().map(cells)
                )
            )
        }
    }
}
