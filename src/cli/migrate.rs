//! `outboxd migrate`.

use std::time::Duration;

use super::Source;
use super::output::Format;
use crate::config::values;
use crate::store::schema::{self, Code, LockLimits, Migrated};

#[derive(clap::Args)]
pub(super) struct Args {
    /// How long to keep trying while other transactions hold a lock that it needs [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = lock_wait)]
    lock_wait: Option<Duration>,
    /// How long one try may wait for its locks, and so hold up publishers [default: 400ms]
    #[arg(long, value_name = "DURATION", value_parser = lock_timeout)]
    lock_timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

fn lock_wait(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::ZERO..=Duration::from_secs(24 * 60 * 60))
}

fn lock_timeout(text: &str) -> Result<Duration, String> {
    values::duration(
        text,
        Duration::from_millis(50)..=Duration::from_secs(60 * 60),
    )
}

pub(super) async fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let defaults = LockLimits::default();
    let limits = LockLimits {
        per_try: args.lock_timeout.unwrap_or(defaults.per_try),
        total: args.lock_wait.unwrap_or(defaults.total),
    };
    let migrated = schema::migrate(&source.database_url()?, limits).await?;
    args.format.print(&migrated, describe)
}

fn describe(&Migrated { from, to, code }: &Migrated) -> String {
    if from == 0 {
        return format!("Created the outboxd schema, at version {to}.");
    }
    if from < to {
        return format!("Upgraded the schema from version {from} to {to}.");
    }
    match code {
        Code::Unchanged => format!("The schema is up to date, at version {to}."),
        Code::Updated => format!("Updated the functions and views of the schema, at version {to}."),
        Code::Newer => {
            format!("The schema is at version {to}, from a newer outboxd; nothing was changed.")
        }
    }
}
