//! The check that the database's definitions are those of the configuration.

use super::report::{Report, list_names};
use crate::cli::output::count;
use crate::config::{Config, Problem};
use crate::store::Session;
use crate::store::changes::{Action, Change};
use crate::store::definitions::{self, Options};

/// `unreadable` are the configuration's values whose variable or file this machine lacks.
pub(super) async fn check_drift(
    report: &mut Report,
    session: &mut Session,
    config: &Config,
    unreadable: &[Problem],
) {
    if let Some(first) = unreadable.first() {
        let values = count(unreadable.len(), "value");
        let message = format!("{values} cannot be read here, such as {first}");
        let remedy =
            "run this where the workers' variables are set; until then, drift may be false";
        report.warn("config", message, remedy);
    }
    let dry_run = Options {
        dry_run: true,
        ..Options::default()
    };
    match definitions::apply(session, config, dry_run).await {
        Ok(Ok(applied)) => report_changes(report, &applied.changes),
        Ok(Err(mistakes)) => {
            let remedy = "`outboxd apply --dry-run` shows it in full";
            report.fail("drift", mistakes, remedy);
        }
        Err(error) => report.error("drift", &error),
    }
}

fn report_changes(report: &mut Report, changes: &[Change]) {
    if changes.is_empty() {
        report.ok("drift", "the database matches the configuration");
    }
    let mut unapplied = Vec::new();
    let mut only_in_database = Vec::new();
    for change in changes {
        let name = format!("{} {}", change.kind, change.name);
        let name = name.trim_end().to_owned();
        if change.action == Action::Keep {
            only_in_database.push(name);
        } else {
            unapplied.push(name);
        }
    }
    if let Some(names) = list_names(unapplied.iter()) {
        let message = format!("the database differs from the configuration in {names}");
        let remedy = "see the difference with `outboxd apply --dry-run`, then run `outboxd apply`";
        report.fail("drift", message, remedy);
    }
    if let Some(names) = list_names(only_in_database.iter()) {
        let remedy = "unless another configuration needs it, run `outboxd apply --prune`";
        report.warn("drift", format!("only the database has {names}"), remedy);
    }
}
