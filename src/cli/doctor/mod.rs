//! `outboxd doctor`. It changes nothing, and needs no more than a reader's rights.

mod fleet;
mod server;

use std::time::Duration;

use anyhow::bail;
use serde::Serialize;

use super::Source;
use super::output::{Format, count};
use crate::config::{self, Config, Problem, values};
use crate::store::{self, Session};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Report transactions that have been open for this long
    #[arg(long, default_value = "1m", value_name = "DURATION", value_parser = any_duration)]
    long_transaction: Duration,
    #[command(flatten)]
    format: Format,
}

fn any_duration(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::ZERO..=values::YEAR)
}

#[derive(Serialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    /// Delivery works, but later or less safely than it could.
    Warn,
    /// Something is not being delivered, or would not be.
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    message: String,
    remedy: Option<String>,
}

#[derive(Default, Serialize)]
struct Report {
    findings: Vec<Finding>,
}

impl Report {
    fn ok(&mut self, check: &'static str, message: impl ToString) {
        self.findings.push(Finding {
            check,
            status: Status::Ok,
            message: message.to_string(),
            remedy: None,
        });
    }

    fn warn(&mut self, check: &'static str, message: impl ToString, remedy: impl ToString) {
        self.add(check, Status::Warn, message, remedy);
    }

    fn fail(&mut self, check: &'static str, message: impl ToString, remedy: impl ToString) {
        self.add(check, Status::Fail, message, remedy);
    }

    fn add(
        &mut self,
        check: &'static str,
        status: Status,
        message: impl ToString,
        remedy: impl ToString,
    ) {
        self.findings.push(Finding {
            check,
            status,
            message: message.to_string(),
            remedy: Some(remedy.to_string()),
        });
    }

    /// For a check that could not be made. An error about the schema or a grant ends with its own remedy.
    fn error(&mut self, check: &'static str, error: &store::Error) {
        let text = error.to_string();
        match text
            .rsplit_once("; ")
            .filter(|_| matches!(error, store::Error::Schema(_)))
        {
            Some((message, remedy)) => self.fail(check, message, remedy),
            None => self.fail(
                check,
                text,
                "look for the cause in the log of PostgreSQL, or of the pooler",
            ),
        }
    }

    fn count(&self, status: Status) -> usize {
        self.findings
            .iter()
            .filter(|finding| finding.status == status)
            .count()
    }
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let (config, lacking) = config::load_without_secrets(source.0.as_deref())?;
    let url = config.database.url()?;
    let mut report = Report::default();
    if let Some(mut session) = server::connection(&mut report, url).await {
        server::pooler(&mut report, &mut session, url).await;
        server::listen(&mut report, &mut session, &config).await;
        if server::schema(&mut report, &mut session).await
            && server::grants(&mut report, &mut session).await
        {
            server::transactions(&mut report, &mut session, args.long_transaction).await;
            fleet::workers(&mut report, &mut session).await;
            fleet::cursors(&mut report, &mut session).await;
            configuration(&mut report, &mut session, source, &config, &lacking).await;
        }
    }
    args.format.print(&report, describe)?;
    match report.count(Status::Fail) {
        0 => Ok(()),
        failures => bail!("{} failed", count(failures, "check")),
    }
}

async fn configuration(
    report: &mut Report,
    session: &mut Session,
    source: &Source,
    config: &Config,
    lacking: &[Problem],
) {
    if source.0.is_none() {
        return report.warn(
            "drift",
            "there is no ./outboxd.yaml to compare with the database",
            "name it with --config",
        );
    }
    if let Some(first) = lacking.first() {
        let message = format!(
            "{} cannot be read here, such as {first}",
            count(lacking.len(), "value")
        );
        report.warn(
            "config",
            message,
            "run this where the workers' variables are set; until then, drift may be false",
        );
    }
    fleet::drift(report, session, config).await;
}

fn describe(report: &Report) -> String {
    let line = |finding: &Finding| {
        let status = match finding.status {
            Status::Ok => "ok",
            Status::Warn => "WARN",
            Status::Fail => "FAIL",
        };
        let remedy = finding
            .remedy
            .as_ref()
            .map(|remedy| format!("\n{:20}To mend: {remedy}", ""));
        let message = outboxd_contract::one_line(&finding.message, 1000);
        format!(
            "{status:<6}{:<14}{message}{}",
            finding.check,
            remedy.unwrap_or_default()
        )
    };
    report
        .findings
        .iter()
        .map(line)
        .collect::<Vec<_>>()
        .join("\n")
}
