//! The command line: a file per command.

mod apply;
mod arguments;
mod check;
mod codegen;
mod consumers;
mod dev;
mod dispatches;
mod doctor;
mod errors;
mod events;
mod migrate;
mod output;
mod pause;
mod publish;
mod replay;
mod run;
mod runs;
mod signals;
mod source;
mod status;
mod tail;

use std::path::PathBuf;
use std::process::ExitCode;

use arguments::Moment;
use clap::{Parser, Subcommand};
use errors::Usage;
use source::{Source, connect};

use crate::config;
use crate::telemetry::{self, logs};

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
        value_name = "FORMAT",
        display_order = 101
    )]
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
    /// Diagnose a live installation, and say how to fix what is wrong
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
    Status(status::Args),
    /// Follow new events and what becomes of their dispatches
    Tail(tail::Args),
    /// List, show, retry or cancel dispatches
    #[command(subcommand)]
    Dispatches(dispatches::Command),
    /// Search the ledger, or show one event, an aggregate's timeline, or causes and effects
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

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let log_format = cli.log_format;
    let Err(error) = execute_on_runtime(cli) else {
        return ExitCode::SUCCESS;
    };
    if error.is::<output::Closed>() {
        return ExitCode::SUCCESS;
    }
    match log_format {
        logs::Format::Text => output::note(format_args!("error: {error:#}")),
        logs::Format::Json => tracing::error!("{error:#}"),
    }
    errors::exit_code(&error)
}

fn execute_on_runtime(cli: Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        // An unoptimised build, such as that of `cargo dev`, uses most of tokio's default 2 MiB.
        // The system gives a stack memory only as it is used.
        .thread_stack_size(8 * 1024 * 1024)
        .build()?;
    let outcome = runtime.block_on(execute(cli));
    // Dropping the runtime would wait for its threads, and a name lookup may hang on one.
    runtime.shutdown_background();
    outcome
}

async fn execute(cli: Cli) -> anyhow::Result<()> {
    let spans = match cli.command {
        Command::Run(_) | Command::Dev(_) => telemetry::Spans::Exported,
        _ => telemetry::Spans::Off,
    };
    telemetry::install(cli.log_format, spans)?;
    let source = Source(config::locate(cli.config.as_deref()));
    match cli.command {
        Command::Dev(args) => dev::run(&source, args).await,
        Command::Check(format) => check::run(&source, format),
        Command::Doctor(args) => doctor::run(&source, args).await,
        Command::Migrate(args) => migrate::run(&source, args).await,
        Command::Apply(args) => apply::run(&source, args).await,
        Command::Run(args) => run::run(&source, args).await,
        Command::Publish(args) => publish::run(&source, *args).await,
        Command::Status(args) => status::run(&source, args).await,
        Command::Tail(args) => tail::run(&source, args).await,
        Command::Dispatches(command) => dispatches::run(&source, command).await,
        Command::Events(args) => events::run(&source, args).await,
        Command::Runs(command) => runs::run(&source, command).await,
        Command::Consumers(args) => consumers::run(&source, args).await,
        Command::Replay(args) => replay::run(&source, args).await,
        Command::Codegen(args) => codegen::run(&source, args),
        Command::Pause(args) => pause::pause(&source, args).await,
        Command::Resume(args) => pause::resume(&source, args).await,
    }
}
