//! `outboxd doctor`. It changes nothing, and needs no more than a reader's rights.

mod connection;
mod database;
mod drift;
mod fleet;
mod report;
mod surroundings;

use std::time::Duration;

use anyhow::bail;
use database::Progress;
use report::Report;

use super::Source;
use super::output::{Format, count};
use crate::config::{self, values};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Report transactions and replicas that have held vacuum back for this long
    #[arg(long, default_value = "1m", value_name = "DURATION", value_parser = any_duration)]
    long_transaction: Duration,
    #[command(flatten)]
    format: Format,
}

fn any_duration(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::ZERO..=values::YEAR)
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    run_checks(&mut report, source, args.long_transaction).await?;
    args.format.print(&report, Report::describe)?;
    let failures = report.count_failures();
    if failures > 0 {
        bail!("{} failed", count(failures, "check"));
    }
    Ok(())
}

/// Runs the checks in order, and stops after one without which the later ones could only fail.
async fn run_checks(
    report: &mut Report,
    source: &Source,
    long_transaction: Duration,
) -> anyhow::Result<()> {
    let file = source.0.as_deref();
    let (config, unreadable) = config::load_without_secrets(file)?;
    let url = config.database.url()?;

    let Some(mut session) = connection::check_connection(report, url).await else {
        return Ok(());
    };
    let session = &mut session;
    if let Err(error) = session.limit_lock_waits().await {
        report.error("connection", &error);
    }
    connection::check_pooler(report, session, url).await;
    connection::check_listen(report, session, &config).await;
    if database::check_schema(report, session).await == Progress::Stop
        || database::check_grants(report, session).await == Progress::Stop
    {
        database::explain_failures_by_locks(report, session).await;
        return Ok(());
    }
    database::check_transactions(report, session, long_transaction).await;
    surroundings::check_replicas(report, session, long_transaction).await;
    surroundings::check_clocks(report, session).await;
    fleet::check_stalls(report, session).await;
    fleet::check_workers(report, session).await;
    fleet::check_consumers(report, session).await;
    if file.is_some() {
        drift::check_drift(report, session, &config, &unreadable).await;
    } else {
        let message = "there is no ./outboxd.yaml to compare with the database";
        report.warn("drift", message, "name it with --config");
    }
    database::explain_failures_by_locks(report, session).await;
    Ok(())
}
