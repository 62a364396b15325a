//! The command line: a file per command.

mod apply;
mod check;
mod codegen;
mod consumers;
mod dev;
mod dispatches;
mod doctor;
mod events;
mod migrate;
mod output;
mod pause;
mod publish;
mod replay;
mod run;
mod runs;
mod signals;
mod status;
mod tail;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::{self, Config, ConfigError, DatabaseUrl};
use crate::operations;
use crate::store::{self, Connection, Session};
use crate::telemetry::{self, logs};
use crate::worker::WorkerError;

/// A transactional outbox dispatcher for PostgreSQL.
///
/// Start with `outboxd dev`. Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
#[derive(Parser)]
#[command(name = "outboxd", version)]
struct Cli {
    /// The configuration file [default: ./outboxd.yaml, if it exists]
    #[arg(
        long,
        short,
        global = true,
        env = "OUTBOXD_CONFIG",
        value_name = "FILE",
        display_order = 100
    )]
    config: Option<PathBuf>,
    /// How to write logs
    #[arg(
        long,
        global = true,
        env = "OUTBOXD_LOG_FORMAT",
        default_value = "text",
        ignore_case = true,
        display_order = 101
    )]
    #[arg(value_name = "FORMAT")]
    log_format: logs::Format,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run everything on this machine, with no set-up
    Dev(dev::Args),
    /// Validate the configuration, without a database
    Check(output::Format),
    /// Diagnose a live installation, and say how to mend what is wrong
    Doctor(doctor::Args),
    /// Create or upgrade the schema
    Migrate(migrate::Args),
    /// Write the configuration's subscriptions, event types, flows and settings to the database
    Apply(apply::Args),
    /// Run a worker
    Run(run::Args),
    /// Publish one event, or a JSON or JSON Lines file of them
    Publish(Box<publish::Args>),
    /// Show the backlog of each pool and destination, what holds it up, and the live workers
    Status(output::Format),
    /// Follow new events and what becomes of their dispatches
    Tail(tail::Args),
    /// List, show, retry or cancel dispatches
    #[command(subcommand)]
    Dispatches(dispatches::Command),
    /// Search the ledger, or show one event, an aggregate's timeline or a tree of causes and effects
    Events(events::Args),
    /// List, show, start, approve, cancel or retry the runs of flows
    #[command(subcommand)]
    Runs(runs::Command),
    /// Show how far behind each consumer is and why, or reset or remove one
    Consumers(consumers::Args),
    /// Send a window of past events to one subscription
    Replay(replay::Args),
    /// Generate types and a typed publish from events/*.yaml
    Codegen(codegen::Args),
    /// Stop delivering for a pool or a destination, on every worker
    Pause(pause::Args),
    /// Undo a pause, or enable a destination that is disabled or throttled
    Resume(pause::Args),
}

/// Wrong usage that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// A time as it was typed, and what that meant.
#[derive(Clone)]
struct Moment {
    text: String,
    time: chrono::DateTime<chrono::Utc>,
}

impl std::str::FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self {
            text: text.to_owned(),
            time: config::values::moment(text, chrono::Utc::now())?,
        })
    }
}

/// The configuration file, if there is one.
struct Source(Option<PathBuf>);

impl Source {
    fn load(&self) -> Result<Config, ConfigError> {
        config::load(self.0.as_deref())
    }

    /// The same, for the commands that are about its definitions.
    fn load_definitions(&self) -> Result<Config, ConfigError> {
        for path in self
            .0
            .as_deref()
            .map(config::passed_over)
            .unwrap_or_default()
        {
            tracing::warn!(
                "{} is not read; only .yaml and .yml files directly in that folder are",
                path.display()
            );
        }
        self.load()
    }

    fn database_url(&self) -> Result<DatabaseUrl, ConfigError> {
        config::load_without_secrets(self.0.as_deref())?
            .0
            .database
            .url()
            .cloned()
    }

    async fn connect(&self) -> anyhow::Result<Session> {
        connect(&self.database_url()?).await
    }

    /// For a command that has one thing to ask.
    async fn ask<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> store::Result<T>,
    ) -> anyhow::Result<T> {
        Ok(self.connect().await?.run(work).await?)
    }
}

/// A session on a database whose schema is ready.
async fn connect(url: &DatabaseUrl) -> anyhow::Result<Session> {
    let mut session = store::connect(url, "command").await?;
    session
        .run(async |db| store::schema::require(db).await)
        .await?;
    Ok(session)
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let log_format = cli.log_format;
    let outcome = tokio::runtime::Runtime::new()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(execute(cli));
            // A name lookup that hangs must not delay the exit.
            runtime.shutdown_background();
            outcome
        });
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if error.is::<output::Closed>() {
        return ExitCode::SUCCESS;
    }
    match log_format {
        logs::Format::Text => output::note(format_args!("error: {error:#}")),
        logs::Format::Json => tracing::error!("{error:#}"),
    }
    let is_usage = error.is::<Usage>()
        || matches!(error.downcast_ref(), Some(operations::Error::Invalid(_)))
        || error.is::<ConfigError>()
        || error.is::<telemetry::Error>()
        || matches!(error.downcast_ref(), Some(WorkerError::Config(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}

async fn execute(cli: Cli) -> anyhow::Result<()> {
    telemetry::init(
        cli.log_format,
        matches!(cli.command, Command::Run(_) | Command::Dev(_)),
    )?;
    let source = Source(config::locate(cli.config.as_deref()));
    match cli.command {
        Command::Dev(args) => dev::run(&source, args).await,
        Command::Check(format) => check::run(&source, format),
        Command::Doctor(args) => doctor::run(&source, args).await,
        Command::Migrate(args) => migrate::run(&source, args).await,
        Command::Apply(args) => apply::run(&source, args).await,
        Command::Run(args) => run::run(&source, args).await,
        Command::Publish(args) => publish::run(&source, *args).await,
        Command::Status(format) => status::run(&source, format).await,
        Command::Tail(args) => tail::run(&source, args).await,
        Command::Dispatches(command) => dispatches::run(&source, command).await,
        Command::Events(args) => events::run(&source, args).await,
        Command::Runs(command) => runs::run(&source, command).await,
        Command::Consumers(args) => consumers::run(&source, args).await,
        Command::Replay(args) => replay::run(&source, args).await,
        Command::Codegen(args) => codegen::run(&source, args),
        Command::Pause(args) => pause::run(&source, args, true).await,
        Command::Resume(args) => pause::run(&source, args, false).await,
    }
}
