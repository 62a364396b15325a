//! `outboxd runs`.

mod timeline;

use std::time::Duration;

use anyhow::{Context, bail};
use outboxd_contract::one_line;
use outboxd_flow::{Approval, Failure, Signature};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::output::{self, Format, count, table, time};
use super::{Source, Usage};
use crate::config::{self, values};
use crate::ledger::runs::orders::{self, Answer, Order};
use crate::store::runs::{self, Filter, Record, Row};
use crate::store::{Connection, dispatches, flows};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List runs, newest first
    List(List),
    /// Show one run, with its history
    Show {
        run_id: i64,
        #[command(flatten)]
        format: Format,
    },
    /// Start a flow by hand
    Start(Start),
    /// Grant the approval that a run waits for
    Approve(Decision),
    /// Refuse it
    Reject(Decision),
    /// Move its deadline later; it never comes sooner
    Defer {
        #[command(flatten)]
        decision: Decision,
        /// Until this long from now [default: its whole timeout]
        #[arg(long = "for", value_name = "DURATION", value_parser = orders::span)]
        span: Option<Duration>,
    },
    /// End a run where it stands; its on_failure steps do not run
    Cancel(Signed),
    /// Go on with a failed run, from the step that failed
    Retry(Signed),
    /// Write run_summary anew from the runs' histories
    Rebuild(Format),
}

#[derive(clap::Args)]
pub(super) struct List {
    /// Only with this status; separate several with commas
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = runs::STATUSES)]
    status: Vec<String>,
    /// Only of this flow
    #[arg(long)]
    flow: Option<String>,
    /// Only of this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only those that this event started
    #[arg(long, visible_alias = "event", value_name = "ID")]
    event_id: Option<i64>,
    /// Only those that wait for an approval
    #[arg(long)]
    approvals: bool,
    /// The most to list
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(i64).range(1..=100_000))]
    limit: i64,
    /// Continue below this id
    #[arg(long, value_name = "ID")]
    before: Option<i64>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(super) struct Start {
    /// The flow's name
    flow: String,
    /// A JSON object, which its templates see as `payload`
    #[arg(default_value = "{}")]
    payload: String,
    /// Whose run it is
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(super) struct Decision {
    #[command(flatten)]
    signed: Signed,
    /// Which approval, if several wait
    #[arg(long)]
    step: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct Signed {
    run_id: i64,
    #[command(flatten)]
    who: Who,
    /// Why
    #[arg(long, visible_alias = "why", value_name = "TEXT", value_parser = orders::reason)]
    reason: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct Who {
    /// Who does this [default: your login name]
    #[arg(long, visible_alias = "who", value_name = "NAME", value_parser = values::label)]
    by: Option<String>,
}

impl Who {
    fn name(self) -> String {
        let account = || {
            nix::unistd::User::from_uid(nix::unistd::getuid())
                .ok()
                .flatten()
                .map(|user| user.name)
        };
        let login = || {
            ["LOGNAME", "USER"]
                .into_iter()
                .filter_map(config::process_environment)
                .find(|name| !name.is_empty())
        };
        self.by
            .or_else(login)
            .or_else(account)
            .unwrap_or("unknown".to_owned())
    }
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    run: Row,
    history: Vec<Record>,
}

pub(super) async fn run(source: &Source, command: Command) -> anyhow::Result<()> {
    let decide =
        |Decision { signed, step }, is_granted| (signed, Order::Decide { step, is_granted });
    let ((signed, order), done) = match command {
        Command::List(args) => return list(source, args).await,
        Command::Show { run_id, format } => {
            return format.print(&show(source, run_id).await?, timeline::describe);
        }
        Command::Start(args) => return start(source, args).await,
        Command::Rebuild(format) => return rebuild(source, format).await,
        Command::Approve(decision) => (decide(decision, true), "Approved"),
        Command::Reject(decision) => (decide(decision, false), "Rejected"),
        Command::Defer {
            decision: Decision { signed, step },
            span,
        } => ((signed, Order::Defer { step, span }), "Deferred"),
        Command::Cancel(signed) => ((signed, Order::Cancel), "Cancelled"),
        Command::Retry(signed) => ((signed, Order::Retry), "Retried"),
    };
    let Signed {
        run_id,
        who,
        reason,
        format,
    } = signed;
    let (is_retry, is_deferral) = (
        matches!(order, Order::Retry),
        matches!(order, Order::Defer { .. }),
    );
    match source
        .ask(async |db| {
            orders::give(
                db,
                run_id,
                order,
                Signature {
                    by: who.name(),
                    reason,
                },
            )
            .await
        })
        .await?
    {
        Answer::Done(state) => {
            if let Some(Failure { step, error }) = state.failure().filter(|_| is_retry) {
                bail!(
                    "run {run_id} has failed again, at {step}: {error}\nIt keeps to version {} of its flow; a corrected flow needs a new run",
                    state.start.version
                );
            }
            let deadline = |Approval { step, until, .. }| match until {
                Some(until) => format!(" {step} waits until {}.", time(until)),
                None => format!(" {step} has no deadline."),
            };
            let deadlines: String = state
                .approvals()
                .into_iter()
                .filter(|_| is_deferral)
                .map(deadline)
                .collect();
            let summary = json!({"run_id": run_id.to_string(), "status": state.status()});
            format.print(&summary, |_| {
                format!("{done}. Run {run_id} is {}.{deadlines}", state.status())
            })
        }
        Answer::NoSuchRun => Err(missing(source, run_id).await),
        Answer::Refused(cause) => {
            bail!("nothing was changed: {}", cause.replace("`step`", "--step"))
        }
    }
}

async fn missing(source: &Source, run_id: i64) -> anyhow::Error {
    let filter = dispatches::Filter {
        ids: Some(vec![run_id]),
        ..Default::default()
    };
    match source
        .ask(async |db| dispatches::list(db, &filter, None, 1).await)
        .await
        .map(|mut rows| rows.pop())
    {
        Ok(Some(row))
            if row.dispatch_type == "flow_run"
                && row.run_id.is_none()
                && row.finished_at.is_none() =>
        {
            anyhow::anyhow!(
                "run {run_id} has not started: its dispatch is {}; see `outboxd dispatches show {run_id}`",
                row.status
            )
        }
        _ => anyhow::anyhow!("there is no run {run_id}"),
    }
}

async fn show(source: &Source, run_id: i64) -> anyhow::Result<Shown> {
    let read = async |db: &mut Connection| {
        let run = runs::list(
            db,
            &Filter {
                run_id: Some(run_id),
                ..Filter::default()
            },
            None,
            1,
        )
        .await?
        .pop();
        Ok((run, runs::history(db, run_id).await?))
    };
    match source.ask(read).await? {
        (Some(run), history) => Ok(Shown { run, history }),
        (None, history) if history.is_empty() => Err(missing(source, run_id).await),
        (None, _) => bail!("run {run_id} has no summary; run `outboxd runs rebuild`"),
    }
}

async fn list(source: &Source, args: List) -> anyhow::Result<()> {
    let List {
        status,
        flow,
        tenant,
        event_id,
        approvals,
        limit,
        before,
        format,
    } = args;
    let statuses =
        (!status.is_empty()).then(|| status.iter().map(|status| status.to_lowercase()).collect());
    let filter = Filter {
        run_id: None,
        event_id,
        statuses,
        flow,
        tenant,
        needs_approval: approvals,
    };
    let mut rows = source
        .ask(async |db| runs::list(db, &filter, before, limit + 1).await)
        .await?;
    let has_more = rows.split_off(rows.len().min(limit as usize)).len() == 1;
    let cells = |row: &Row| {
        let place = match (&row.failed_step, &row.approvals) {
            (Some(step), _) => format!("{step}: {}", row.error.as_deref().unwrap_or_default()),
            (None, Some(approvals)) => {
                let approvals: Vec<Approval> =
                    serde_json::from_value(json!(approvals)).unwrap_or_default();
                let ask = |Approval { step, message, .. }| {
                    step + &message.map(|text| format!(" ({text})")).unwrap_or_default()
                };
                format!(
                    "needs approval: {}",
                    Vec::from_iter(approvals.into_iter().map(ask)).join(", ")
                )
            }
            (None, None) => row.current_steps.join(", "),
        };
        [
            row.run_id.to_string(),
            row.flow.clone(),
            row.status.clone(),
            row.event_id.to_string(),
            time(row.started_at),
            one_line(&place, 70),
        ]
    };
    format.print(&rows, |rows| match rows.is_empty() {
        true => "No run matches.".to_owned(),
        false => table(
            [">ID", "FLOW", "STATUS", ">EVENT", "STARTED", "AT"],
            rows.iter().map(cells),
        ),
    })?;
    if let Some(last) = rows.last().filter(|_| has_more) {
        output::note(format_args!("There are more: add --before {}", last.run_id));
    }
    Ok(())
}

async fn start(
    source: &Source,
    Start {
        flow,
        payload,
        tenant,
        who,
        format,
    }: Start,
) -> anyhow::Result<()> {
    let payload: Box<RawValue> = serde_json::from_str(&payload)
        .map_err(|error| Usage(format!("payload is not valid JSON: {error}")))?;
    let ask = async |db: &mut Connection| {
        Ok((
            orders::start(db, &flow, payload.get(), tenant.as_deref(), &who.name()).await?,
            flows::names(db).await?,
        ))
    };
    let (started, known) = source.ask(ask).await?;
    let (event_id, run_id) = started.with_context(|| {
        format!(
            "no flow `{flow}` is applied; {}",
            config::nearest(&flow, known)
        )
    })?;
    format.print(&json!({"run_id": run_id, "event_id": event_id}), |_| {
        format!("Run {run_id} of {flow} starts as soon as a worker takes it.")
    })
}

async fn rebuild(source: &Source, format: Format) -> anyhow::Result<()> {
    let (mut session, mut after, mut runs) = (source.connect().await?, 0, 0);
    while let Some((last, count)) = session
        .run(async |db| orders::rebuild_some(db, after).await)
        .await?
    {
        (after, runs) = (last, runs + count);
    }
    format.print(&json!({"rebuilt": runs}), |_| {
        format!("Rebuilt the summaries of {}.", count(runs, "run"))
    })
}
