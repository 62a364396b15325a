//! The command line: a file per command.

mod apply;
mod check;
mod dev;
mod dispatches;
mod migrate;
mod output;
mod pause;
mod publish;

mod run;
mod signals;
mod status;
mod tail;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::{self, Config, ConfigError, DatabaseUrl};
use crate::runtime::WorkerError;
use crate::store::{self, Connection};

/// A transactional outbox dispatcher for PostgreSQL.
///
/// Start with `outboxd dev`. Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
#[derive(Parser)]
#[command(name = "outboxd", version)]
struct Cli {
    /// The configuration file [default: ./outboxd.yaml, if it exists]
    #[arg(long, short, global = true, env = "OUTBOXD_CONFIG", value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run everything on this machine, with no set-up
    Dev(dev::Args),
    /// Validate the configuration, without a database
    Check(output::Format),
    /// Create or upgrade the schema
    Migrate(output::Format),
    /// Write the configuration's subscriptions and settings to the database
    Apply(apply::Args),
    /// Run a worker
    Run(run::Args),
    /// Publish one event, or a JSON or JSON Lines file of them
    Publish(Box<publish::Args>),
    /// Show the backlog of each pool and destination, and what holds it up
    Status(output::Format),
    /// Follow new events and what becomes of their dispatches
    Tail(tail::Args),
    /// List, show, retry or cancel dispatches
    #[command(subcommand)]
    Dispatches(dispatches::Command),
    /// Stop delivering for a pool or a destination, on every worker
    Pause(pause::Args),
    /// Undo a pause, or enable a destination that is disabled or throttled
    Resume(pause::Args),
}

/// Wrong usage that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// The configuration file, if there is one.
struct Source(Option<PathBuf>);

impl Source {
    fn load(&self) -> Result<Config, ConfigError> {
        config::load(self.0.as_deref())
    }

    fn database_url(&self) -> Result<DatabaseUrl, ConfigError> {
        config::load_database(self.0.as_deref())?.url().cloned()
    }

    async fn connect(&self) -> anyhow::Result<Connection> {
        connect(&self.database_url()?).await
    }
}

/// A connection to a database whose schema is ready.
async fn connect(url: &DatabaseUrl) -> anyhow::Result<Connection> {
    let mut connection = store::connect(url, "command").await?;
    store::schema::require(&mut connection).await?;
    Ok(connection)
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    crate::telemetry::init();
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(execute(cli));
        // A name lookup that hangs must not delay the exit.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.is::<output::Closed>() {
        return ExitCode::SUCCESS;
    }
    output::note(format_args!("error: {error:#}"));
    let is_usage = error.is::<Usage>()
        || error.is::<ConfigError>()
        || matches!(error.downcast_ref(), Some(WorkerError::Config(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}

async fn execute(cli: Cli) -> anyhow::Result<()> {
    let source = Source(config::locate(cli.config.as_deref()));
    match cli.command {
        Command::Dev(args) => dev::run(&source, args).await,
        Command::Check(format) => check::run(&source, format),
        Command::Migrate(format) => migrate::run(&source, format).await,
        Command::Apply(args) => apply::run(&source, args).await,
        Command::Run(args) => run::run(&source, args).await,
        Command::Publish(args) => publish::run(&source, *args).await,
        Command::Status(format) => status::run(&source, format).await,
        Command::Tail(args) => tail::run(&source, args).await,
        Command::Dispatches(command) => dispatches::run(&source, command).await,
        Command::Pause(args) => pause::run(&source, args, true).await,
        Command::Resume(args) => pause::run(&source, args, false).await,
    }
}
