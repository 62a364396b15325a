//! A run and its history, as `outboxd runs show` prints them.

use chrono::{DateTime, Utc};
use outboxd_contract::one_line;
use outboxd_flow::{Attribution, Decision, Record};

use crate::cli::output::{self, prefixed, time};
use crate::operations::runs::{Run, Status};
use crate::store::runs;

pub(super) fn describe(run: &Run) -> String {
    let mut lines = vec![describe_summary(&run.summary), String::new()];
    lines.extend(describe_history(&run.history));
    lines.join("\n")
}

fn describe_summary(run: &runs::Row) -> String {
    let flow = format!("{}, version {}", run.flow, run.version);
    let steps = (!run.current_steps.is_empty()).then(|| run.current_steps.join(", "));
    let error = match (&run.failed_step, &run.error) {
        (Some(step), Some(error)) => Some(format!("{step}: {error}")),
        _ => None,
    };
    output::fields([
        ("run", Some(run.run_id.to_string())),
        ("flow", Some(flow)),
        ("status", Some(run.status.name().to_owned())),
        ("at", steps),
        ("error", error),
        ("event", Some(run.event_id.to_string())),
        ("tenant", run.tenant_id.clone()),
        ("trace", run.trace_id.clone()),
        ("to go on", next_command(run)),
    ])
}

/// The command that a run waits for, if it waits for an operator.
fn next_command(run: &runs::Row) -> Option<String> {
    let run_id = run.run_id;
    if run.status == Status::Failed {
        return Some(format!("outboxd runs retry {run_id}"));
    }
    if run.approvals.is_some() {
        return Some(format!(
            "outboxd runs approve {run_id}, or reject, or defer"
        ));
    }
    None
}

/// A line for each record but the checkpoints: its time, its step, and what happened.
fn describe_history(history: &[runs::Record]) -> Vec<String> {
    let mut entries = Vec::new();
    for row in history {
        if row.kind == "CHECKPOINT_WRITTEN" {
            continue;
        }
        let entry = match Record::decode(&row.kind, row.schema_version, row.payload.get()) {
            Ok(record) => Entry::of(record),
            // A newer release may have written a record that this one cannot read.
            Err(_) => Entry::of_run(row.kind.clone()),
        };
        entries.push((row.recorded_at, entry));
    }

    let longest_step = entries.iter().map(|(_, entry)| entry.step.len()).max();
    let width = longest_step.unwrap_or(0);
    let mut lines = Vec::new();
    for (recorded_at, Entry { step, text }) in entries {
        let text = one_line(&text, 300);
        lines.push(format!("{}  {step:<width$}  {text}", time(recorded_at)));
    }
    lines
}

/// A record in words.
struct Entry {
    step: String,
    text: String,
}

impl Entry {
    fn new(step: String, text: impl Into<String>) -> Self {
        let text = text.into();
        Self { step, text }
    }

    /// For what happened to the run as a whole.
    fn of_run(text: impl Into<String>) -> Self {
        Self::new("-".to_owned(), text)
    }

    fn of(record: Record) -> Self {
        match record {
            Record::RunStarted(start) => {
                Self::of_run(format!("run started by event {}", start.event_id))
            }
            Record::StepStarted {
                step,
                kind,
                attempt,
                until,
                ..
            } => {
                let mut text = format!("{kind} started");
                if attempt > 1 {
                    text += &format!(", attempt {attempt}");
                }
                // An approval's deadline is in the record of its request.
                if kind != "approval" {
                    text += &deadline(until);
                }
                Self::new(step, text)
            }
            Record::StepCompleted { step, output, .. } => match output.get() {
                "null" => Self::new(step, "completed"),
                json => Self::new(step, format!("completed: {}", one_line(json, 100))),
            },
            Record::StepSkipped { step } => Self::new(step, "skipped, as its condition is false"),
            Record::StepFailed {
                step, error, cause, ..
            } => match cause {
                Some(cause) => Self::new(step, format!("failed, as {cause} did")),
                None => Self::new(step, format!("failed: {error}")),
            },
            Record::StepCancelled { step } => {
                Self::new(step, "cancelled, as a step beside it failed")
            }
            Record::RetryScheduled {
                step,
                attempt,
                error,
                at,
            } => {
                let text = format!("attempt {attempt} failed, next at {}: {error}", time(at));
                Self::new(step, text)
            }
            Record::ApprovalRequested {
                step,
                message,
                until,
            } => {
                let text = format!("waits for approval{}{}", deadline(until), remark(message));
                Self::new(step, text)
            }
            Record::ApprovalGranted(decision) => Self::of_decision("approved", decision),
            Record::ApprovalRejected(decision) => Self::of_decision("rejected", decision),
            Record::ApprovalDeferred {
                step,
                by,
                reason,
                until,
            } => {
                let text = format!("deferred by {by}{}{}", deadline(until), remark(reason));
                Self::new(step, text)
            }
            Record::CheckpointWritten(_) => Self::of_run("checkpoint"),
            Record::RunCompleted {} => Self::of_run("run completed"),
            Record::RunFailed(failure) => Self::of_run(format!("run failed at {}", failure.step)),
            Record::RunCancelled(attribution) => Self::of_action("cancelled", attribution),
            Record::RunRetried(attribution) => Self::of_action("retried", attribution),
        }
    }

    fn of_decision(done: &str, Decision { step, by, reason }: Decision) -> Self {
        Self::new(step, format!("{done} by {by}{}", remark(reason)))
    }

    fn of_action(done: &str, Attribution { by, reason }: Attribution) -> Self {
        Self::of_run(format!("run {done} by {by}{}", remark(reason)))
    }
}

fn deadline(until: Option<DateTime<Utc>>) -> String {
    prefixed(", until ", until.map(time))
}

fn remark(text: Option<String>) -> String {
    prefixed(": ", text)
}
