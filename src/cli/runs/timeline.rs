//! A run's history, for people.

use chrono::{DateTime, Utc};
use outboxd_contract::one_line;
use outboxd_flow::{Decision, Record, Signature};

use super::Shown;
use crate::cli::output::{self, time};

pub(super) fn describe(Shown { run, history }: &Shown) -> String {
    let advice = match (run.status.as_str(), &run.approvals) {
        ("failed", _) => Some(format!("outboxd runs retry {}", run.run_id)),
        (_, Some(_)) => Some(format!(
            "outboxd runs approve {}, or reject, or defer",
            run.run_id
        )),
        _ => None,
    };
    let mut lines = vec![output::fields([
        ("run", Some(run.run_id.to_string())),
        (
            "flow",
            Some(format!("{}, version {}", run.flow, run.version)),
        ),
        ("status", Some(run.status.clone())),
        (
            "at",
            (!run.current_steps.is_empty()).then(|| run.current_steps.join(", ")),
        ),
        (
            "error",
            run.failed_step
                .as_ref()
                .zip(run.error.as_ref())
                .map(|(step, error)| format!("{step}: {error}")),
        ),
        ("event", Some(run.event_id.to_string())),
        ("tenant", run.tenant_id.clone()),
        ("trace", run.trace_id.clone()),
        ("to go on", advice),
    ])];
    let entries: Vec<_> = history
        .iter()
        .filter(|row| row.kind != "CHECKPOINT_WRITTEN")
        .map(|row| {
            (
                row.recorded_at,
                Record::decode(&row.kind, row.schema_version, row.payload.get())
                    .map_or(("-".to_owned(), row.kind.clone()), line),
            )
        })
        .collect();
    let width = entries
        .iter()
        .map(|(_, (step, _))| step.len())
        .max()
        .unwrap_or(0);
    lines.push(String::new());
    lines.extend(entries.iter().map(|(at, (step, text))| {
        format!("{}  {step:<width$}  {}", time(*at), one_line(text, 300))
    }));
    lines.join("\n")
}

/// Its step, and what happened.
fn line(record: Record) -> (String, String) {
    let till = |until: Option<DateTime<Utc>>| {
        until
            .map(|until| format!(", until {}", time(until)))
            .unwrap_or_default()
    };
    let with = |text: Option<String>| text.map(|text| format!(": {text}")).unwrap_or_default();
    let of_run = |text: String| ("-".to_owned(), text);
    match record {
        Record::RunStarted(start) => of_run(format!("run started by event {}", start.event_id)),
        Record::StepStarted {
            step,
            kind,
            attempt,
            until,
            ..
        } => {
            let attempt = if attempt > 1 {
                format!(", attempt {attempt}")
            } else {
                String::new()
            };
            (
                step,
                format!(
                    "{kind} started{attempt}{}",
                    till(until.filter(|_| kind != "approval"))
                ),
            )
        }
        Record::StepCompleted { step, output, .. } => (
            step,
            format!(
                "completed{}",
                with((output.get() != "null").then(|| one_line(output.get(), 100)))
            ),
        ),
        Record::StepSkipped { step } => (step, "skipped, as its condition is false".to_owned()),
        Record::StepFailed {
            step,
            cause: Some(cause),
            ..
        } => (step, format!("failed, as {cause} did")),
        Record::StepFailed { step, error, .. } => (step, format!("failed: {error}")),
        Record::StepCancelled { step } => {
            (step, "cancelled, as a step beside it failed".to_owned())
        }
        Record::RetryScheduled {
            step,
            attempt,
            error,
            at,
        } => (
            step,
            format!("attempt {attempt} failed, next at {}: {error}", time(at)),
        ),
        Record::ApprovalRequested {
            step,
            message,
            until,
        } => (
            step,
            format!("waits for approval{}{}", till(until), with(message)),
        ),
        Record::ApprovalGranted(Decision { step, by, reason }) => {
            (step, format!("approved by {by}{}", with(reason)))
        }
        Record::ApprovalRejected(Decision { step, by, reason }) => {
            (step, format!("rejected by {by}{}", with(reason)))
        }
        Record::ApprovalDeferred {
            step,
            by,
            reason,
            until,
        } => (
            step,
            format!("deferred by {by}{}{}", till(until), with(reason)),
        ),
        Record::CheckpointWritten(_) => of_run("checkpoint".to_owned()),
        Record::RunCompleted {} => of_run("run completed".to_owned()),
        Record::RunFailed(failure) => of_run(format!("run failed at {}", failure.step)),
        Record::RunCancelled(Signature { by, reason }) => {
            of_run(format!("run cancelled by {by}{}", with(reason)))
        }
        Record::RunRetried(Signature { by, reason }) => {
            of_run(format!("run retried by {by}{}", with(reason)))
        }
    }
}
