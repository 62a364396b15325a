//! `outboxd apply`.

use std::io::{self, IsTerminal};

use anyhow::bail;
use serde::Serialize;

use super::output::{self, Format, count};
use super::{Source, Usage, connect};
use crate::config::Config;
use crate::store::Session;
use crate::store::changes::{Action, Change, FieldChange};
use crate::store::definitions::{self, Options};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also remove what came from a configuration and is no longer in it
    #[arg(long)]
    prune: bool,
    /// Do not ask before a file that defines nothing removes everything
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    changes: Vec<Change>,
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    if source.0.is_none() {
        let message = "there is no ./outboxd.yaml to apply; name a file with --config";
        return Err(Usage(message.to_owned()).into());
    }
    let config = source.load_definitions()?;
    let mut session = connect(config.database.url()?).await?;
    let options = Options {
        dry_run: args.dry_run,
        prune: args.prune,
        ..Options::default()
    };
    let may_ask = io::stdin().is_terminal() && !args.yes && !args.dry_run;
    if may_ask && args.prune && config.defines_nothing() {
        confirm_removing_everything(&mut session, &config, options).await?;
    }
    let changes = definitions::apply(&mut session, &config, options)
        .await??
        .changes;
    let report = Report {
        dry_run: args.dry_run,
        changes,
    };
    args.format.print(&report, describe)
}

/// An empty file is more likely the wrong file, or one that was cut short, than a wish.
async fn confirm_removing_everything(
    session: &mut Session,
    config: &Config,
    options: Options,
) -> anyhow::Result<()> {
    let dry_run = Options {
        dry_run: true,
        ..options
    };
    let changes = definitions::apply(session, config, dry_run).await??.changes;
    let removals: Vec<&Change> = changes
        .iter()
        .filter(|change| change.action == Action::Remove)
        .collect();
    if removals.is_empty() {
        return Ok(());
    }
    for change in &removals {
        output::note(heading(change));
    }
    let definitions = count(removals.len(), "definition");
    output::note(format_args!(
        "The configuration is empty, so this removes {definitions}. Go on? [y/N]"
    ));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        bail!("nothing was changed");
    }
    Ok(())
}

fn describe(report: &Report) -> String {
    let mut lines = Vec::new();
    for change in &report.changes {
        lines.push(heading(change));
        lines.extend(change.fields.iter().map(describe_field));
    }
    lines.push(summary(report));
    lines.join("\n")
}

fn heading(change: &Change) -> String {
    let subject = format!("{} {}", change.kind, change.name);
    match change.action {
        Action::Add => format!("+ {subject}"),
        // The settings have a kind, and no name.
        Action::Update => format!("~ {}", subject.trim_end()),
        Action::Remove if change.backlog > 0 => format!(
            "- {subject}; its backlog of {} is kept, \
             for a worker that knows it or for `outboxd dispatches cancel`",
            count(change.backlog, "dispatch")
        ),
        Action::Remove => format!("- {subject}"),
        Action::Keep => format!("  {subject} is not in the configuration; --prune would remove it"),
    }
}

fn describe_field(change: &FieldChange) -> String {
    let field = &change.field;
    let to = change.to.as_deref().unwrap_or("(none)");
    match &change.from {
        Some(from) => format!("    {field}: {from} -> {to}"),
        None => format!("    {field}: {to}"),
    }
}

fn summary(report: &Report) -> String {
    let is_made = |change: &&Change| change.action != Action::Keep;
    let number = report.changes.iter().filter(is_made).count();
    let changes = count(number, "change");
    if number == 0 {
        "Nothing to change.".to_owned()
    } else if report.dry_run {
        format!("Would make {changes}; this was a dry run.")
    } else {
        format!("Made {changes}.")
    }
}
