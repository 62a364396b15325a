//! `outboxd runs`.

mod list;
mod timeline;

use std::time::Duration;

use anyhow::bail;
use outboxd_flow::{Failure, State};
use serde_json::json;

use super::Source;
use super::errors::explain;
use super::output::{Format, count, time};
use super::source::operate;
use crate::config::{self, values};
use crate::operations::Scope;
use crate::operations::runs::{self, Action, NewRun};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List runs, newest first
    List(list::Args),
    /// Show one run, with its history
    Show {
        /// The run's id
        run_id: i64,
        #[command(flatten)]
        format: Format,
    },
    /// Start a flow by hand
    Start(Start),
    /// Grant the approval that a run waits for
    Approve(Decision),
    /// Refuse the approval that a run waits for
    Reject(Decision),
    /// Move an approval's deadline later; this never makes it earlier
    Defer {
        #[command(flatten)]
        decision: Decision,
        /// Wait until this long from now [default: the approval's whole timeout]
        #[arg(long = "for", value_name = "DURATION", value_parser = runs::parse_deferral)]
        duration: Option<Duration>,
    },
    /// End a run where it stands; its on_failure steps do not run
    Cancel(ActionArgs),
    /// Go on with a failed run, from the step that failed
    Retry(ActionArgs),
    /// Rebuild the table run_summary from the runs' histories
    Rebuild(Format),
}

#[derive(clap::Args)]
pub(super) struct Start {
    /// The flow's name
    flow: String,
    /// A JSON object, which the flow's templates see as `payload`
    #[arg(default_value = "{}")]
    payload: String,
    /// The tenant that the run belongs to
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    operator: Operator,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(super) struct Decision {
    #[command(flatten)]
    args: ActionArgs,
    /// The approval's step, if several wait
    #[arg(long)]
    step: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct ActionArgs {
    /// The run's id
    run_id: i64,
    #[command(flatten)]
    operator: Operator,
    /// Why this is done; it is kept in the run's history
    #[arg(long, visible_alias = "why", value_name = "TEXT", value_parser = runs::parse_reason)]
    reason: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct Operator {
    /// Who does this [default: your login name]
    #[arg(long, visible_alias = "who", value_name = "NAME", value_parser = values::label)]
    by: Option<String>,
}

impl Operator {
    fn name(self) -> String {
        self.by
            .or_else(login_name)
            .or_else(account_name)
            .unwrap_or("unknown".to_owned())
    }
}

fn login_name() -> Option<String> {
    ["LOGNAME", "USER"]
        .into_iter()
        .filter_map(config::process_environment)
        .find(|name| !name.is_empty())
}

fn account_name() -> Option<String> {
    let user = nix::unistd::User::from_uid(nix::unistd::getuid()).ok()??;
    Some(user.name)
}

pub(super) async fn run(source: &Source, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(args) => list::run(source, args).await,
        Command::Show { run_id, format } => show(source, run_id, format).await,
        Command::Start(args) => start(source, args).await,
        Command::Approve(Decision { args, step }) => {
            act(source, Action::Approve { step }, args).await
        }
        Command::Reject(Decision { args, step }) => {
            act(source, Action::Reject { step }, args).await
        }
        Command::Defer { decision, duration } => {
            let Decision { args, step } = decision;
            act(source, Action::Defer { step, duration }, args).await
        }
        Command::Cancel(args) => act(source, Action::Cancel, args).await,
        Command::Retry(args) => act(source, Action::Retry, args).await,
        Command::Rebuild(format) => rebuild(source, format).await,
    }
}

async fn show(source: &Source, run_id: i64, format: Format) -> anyhow::Result<()> {
    let run = source
        .operate(async |db| runs::get(db, Scope::Fleet, run_id).await)
        .await?;
    format.print(&run, timeline::describe)
}

async fn start(source: &Source, args: Start) -> anyhow::Result<()> {
    let new = NewRun {
        flow: &args.flow,
        payload: runs::parse_payload(Some(&args.payload)).map_err(explain)?,
        tenant: args.tenant.as_deref(),
        by: &args.operator.name(),
    };
    let requested = source
        .operate(async |db| runs::start(db, &new).await)
        .await?;
    let summary = json!({"run_id": requested.run_id, "event_id": requested.event_id});
    let text = format!(
        "Run {} of {} starts as soon as a worker takes it.",
        requested.run_id, args.flow
    );
    args.format.print(&summary, |_| text)
}

async fn act(source: &Source, action: Action, args: ActionArgs) -> anyhow::Result<()> {
    let run_id = args.run_id;
    let by = args.operator.name();
    let attribution = runs::attribution(&by, args.reason.as_deref()).map_err(explain)?;
    let state = source
        .operate(async |db| runs::act(db, run_id, action.clone(), attribution).await)
        .await?;

    if matches!(action, Action::Retry)
        && let Some(Failure { step, error }) = state.failure()
    {
        bail!(
            "run {run_id} has failed again, at {step}: {error}\n\
             It keeps to version {} of its flow; a corrected flow needs a new run",
            state.start.version
        );
    }
    let summary = json!({"run_id": run_id.to_string(), "status": state.status()});
    let text = describe_outcome(&action, run_id, &state);
    args.format.print(&summary, |_| text)
}

fn describe_outcome(action: &Action, run_id: i64, state: &State) -> String {
    let done = match action {
        Action::Approve { .. } => "Approved",
        Action::Reject { .. } => "Rejected",
        Action::Defer { .. } => "Deferred",
        Action::Cancel => "Cancelled",
        Action::Retry => "Retried",
    };
    let mut text = format!("{done}. Run {run_id} is {}.", state.status());
    if matches!(action, Action::Defer { .. }) {
        for approval in state.approvals() {
            let step = approval.step;
            text += &match approval.until {
                Some(until) => format!(" {step} waits until {}.", time(until)),
                None => format!(" {step} has no deadline."),
            };
        }
    }
    text
}

async fn rebuild(source: &Source, format: Format) -> anyhow::Result<()> {
    let session = &mut source.connect().await?;
    let mut after_id = 0;
    let mut total = 0;
    while let Some(batch) = operate(session, async |db| runs::rebuild(db, after_id).await).await? {
        after_id = batch.last_id;
        total += batch.count;
    }
    format.print(&json!({"rebuilt": total}), |_| {
        format!("Rebuilt the summaries of {}.", count(total, "run"))
    })
}
