//! The message and the exit status of a command that failed.

use std::process::ExitCode;

use anyhow::anyhow;

use crate::config::ConfigError;
use crate::operations::Error;
use crate::operations::controls::Pausable;
use crate::telemetry;
use crate::worker::WorkerError;

/// Wrong usage that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Usage(pub(super) String);

/// Words an operation's error for the command line, with the flags or the command to use next.
pub(super) fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Ambiguous { ref matches, .. } => {
            let flags: Vec<String> = matches.iter().map(flag_for).collect();
            usage(format!("{error}; write {}", flags.join(" or ")))
        }
        Error::NothingSelected => usage("name dispatch ids, or a filter such as --status dead"),
        Error::DispatchOfRun { run_id, .. } => anyhow!("{error}; see `outboxd runs show {run_id}`"),
        Error::UnclearWindow => {
            usage("say which events: --from-id, --to-id, --since, --until or --all")
        }
        Error::ReplayUnderWay { .. } => {
            anyhow!("{error}; finish it with --resume, or end it with --cancel")
        }
        Error::RunNotStarted { run_id, .. } => {
            anyhow!("{error}; see `outboxd dispatches show {run_id}`")
        }
        Error::RunWithoutSummary { .. } => anyhow!("{error}; run `outboxd runs rebuild`"),
        Error::WrongRunState(cause) => {
            anyhow!("nothing was changed: {}", cause.replace("`step`", "--step"))
        }
        error => error.into(),
    }
}

fn usage(message: impl Into<String>) -> anyhow::Error {
    Usage(message.into()).into()
}

fn flag_for(target: &Pausable) -> String {
    format!("--{} {}", target.kind.name(), target.name)
}

/// 2 for wrong usage or configuration, and 1 for any other failure.
pub(super) fn exit_code(error: &anyhow::Error) -> ExitCode {
    let is_usage = error.is::<Usage>()
        || error.is::<ConfigError>()
        || error.is::<telemetry::Error>()
        || matches!(error.downcast_ref(), Some(Error::Invalid(_)))
        || matches!(error.downcast_ref(), Some(WorkerError::Config(_)));
    ExitCode::from(if is_usage { 2 } else { 1 })
}
