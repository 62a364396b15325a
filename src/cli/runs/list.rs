//! `outboxd runs list`.

use outboxd_contract::one_line;
use outboxd_flow::Approval;

use crate::cli::Source;
use crate::cli::arguments::{Paging, if_any, one_of};
use crate::cli::output::{self, Format, table, time};
use crate::operations::Scope;
use crate::operations::runs::{self, Filter, Status};
use crate::store::runs::Row;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Only with this status; separate several with commas
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = one_of(Status::choices()))]
    status: Vec<Status>,
    /// Only the runs of this flow
    #[arg(long)]
    flow: Option<String>,
    /// Only this tenant's runs
    #[arg(long)]
    tenant: Option<String>,
    /// Only the runs that this event started
    #[arg(long, visible_alias = "event", value_name = "ID")]
    event_id: Option<i64>,
    /// Only the runs that wait for an approval
    #[arg(long)]
    approvals: bool,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let filter = Filter {
        run_id: None,
        event_id: args.event_id,
        statuses: if_any(args.status),
        flow: args.flow,
        tenant: args.tenant,
        needs_approval: args.approvals,
    };
    let paging = args.paging.into();
    let page = source
        .operate(async |db| runs::list(db, Scope::Fleet, filter, paging).await)
        .await?;
    args.format.print(&page.rows, |rows| describe(rows))?;
    if let Some(last) = page.continues_after() {
        output::note_next_page("--before", last.run_id);
    }
    Ok(())
}

fn describe(runs: &[Row]) -> String {
    if runs.is_empty() {
        return "No run matches.".to_owned();
    }
    let rows = runs.iter().map(|run| {
        [
            run.run_id.to_string(),
            run.flow.clone(),
            run.status.name().to_owned(),
            run.event_id.to_string(),
            time(run.started_at),
            one_line(&describe_position(run), 70),
        ]
    });
    table([">ID", "FLOW", "STATUS", ">EVENT", "STARTED", "AT"], rows)
}

/// Where a run stands: the step that failed, the approvals that wait, or else its current steps.
fn describe_position(run: &Row) -> String {
    if let Some(step) = &run.failed_step {
        return format!("{step}: {}", run.error.as_deref().unwrap_or_default());
    }
    let Some(approvals) = &run.approvals else {
        return run.current_steps.join(", ");
    };
    let approvals: Vec<Approval> = serde_json::from_str(approvals.get()).unwrap_or_default();
    let approvals: Vec<String> = approvals.into_iter().map(describe_approval).collect();
    format!("needs approval: {}", approvals.join(", "))
}

fn describe_approval(Approval { step, message, .. }: Approval) -> String {
    match message {
        Some(message) => format!("{step} ({message})"),
        None => step,
    }
}
