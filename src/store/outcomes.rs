//! Keeping leases, and ending them. Every write is fenced by the lease's token.

use std::time::Duration;

use sqlx::Connection as _;

use super::claims::Lease;
use super::{Connection, Result};

/// What to write for one leased dispatch.
#[derive(Debug)]
pub(crate) enum Outcome {
    Sent {
        result: Option<String>,
    },
    /// Sent, and written so by its handler.
    Recorded,
    Retry {
        error: String,
        delay: Duration,
    },
    /// As `Retry`, with its attempt returned.
    Postponed {
        error: String,
        delay: Duration,
    },
    Dead {
        error: String,
    },
    /// A failed probe: to the back of its lane, with its attempt returned.
    Probed {
        error: String,
    },
    /// Back to the queue with its attempt returned; its destination is disabled.
    Gone {
        error: String,
    },
    /// Back to the queue with its attempt returned.
    Released,
    /// The same for one that was cut short, and so may have arrived.
    Abandoned,
}

impl Outcome {
    /// As metrics call it.
    pub(crate) fn name(&self) -> &'static str {
        let [sent, retry, dead, probe_failed, gone, released] = crate::telemetry::metrics::OUTCOMES;
        match self {
            Self::Sent { .. } | Self::Recorded => sent,
            Self::Retry { .. } | Self::Postponed { .. } => retry,
            Self::Dead { .. } => dead,
            Self::Probed { .. } => probe_failed,
            Self::Gone { .. } => gone,
            Self::Released | Self::Abandoned => released,
        }
    }
}

/// What is written in the same transaction as an outcome, as JSON text.
pub(crate) struct Extras {
    pub(crate) progress: Option<String>,
    /// An array for `publish_many`.
    pub(crate) events: Option<String>,
}

pub(crate) struct Settled {
    pub(crate) lease: Lease,
    pub(crate) outcome: Outcome,
    pub(crate) extras: Option<Extras>,
}

/// Writes a batch, and returns how many of its leases were still good. It is safe to repeat.
pub(crate) async fn record(connection: &mut Connection, batch: &[Settled]) -> Result<usize> {
    let with_extras = batch
        .iter()
        .filter_map(|settled| Some((settled.lease, settled.extras.as_ref()?)));
    let (leases, extras): (Vec<Lease>, Vec<&Extras>) = with_extras.unzip();
    if leases.is_empty() {
        return record_outcomes(connection, batch).await;
    }
    let (ids, tokens) = columns(&leases);
    let (progresses, events): (Vec<_>, Vec<_>) = extras
        .iter()
        .map(|extras| (extras.progress.as_deref(), extras.events.as_deref()))
        .unzip();
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT outboxd.record_reports($1, $2, $3, $4)")
        .bind(ids)
        .bind(tokens)
        .bind(progresses)
        .bind(events)
        .execute(&mut *transaction)
        .await?;
    let written = record_outcomes(&mut transaction, batch).await?;
    transaction.commit().await?;
    Ok(written)
}

/// Marks one dispatch `sent` in the caller's transaction, if the lease is still good.
pub(crate) async fn record_own(
    connection: &mut Connection,
    lease: Lease,
    result: Option<&str>,
) -> sqlx::Result<bool> {
    let query = sqlx::query_scalar::<_, i64>(sql!("outcomes/record_own"))
        .persistent(false)
        .bind([lease.id])
        .bind([lease.token]);
    Ok(query.bind([result]).fetch_one(connection).await? == 1)
}

async fn record_outcomes(connection: &mut Connection, batch: &[Settled]) -> Result<usize> {
    let mut written: i64 = 0;
    let (mut sent, mut results) = (
        Vec::with_capacity(batch.len()),
        Vec::with_capacity(batch.len()),
    );
    let (mut unsent, mut kinds, mut errors, mut delays) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for Settled { lease, outcome, .. } in batch {
        let (kind, error, delay) = match outcome {
            Outcome::Sent { result } => {
                sent.push(*lease);
                results.push(result.as_deref());
                continue;
            }
            Outcome::Retry { error, delay } => {
                ("retry", Some(error.as_str()), Some(delay.as_secs_f64()))
            }
            Outcome::Recorded => {
                written += 1;
                continue;
            }
            Outcome::Postponed { error, delay } => {
                ("probed", Some(error.as_str()), Some(delay.as_secs_f64()))
            }
            Outcome::Dead { error } => ("dead", Some(error.as_str()), None),
            Outcome::Gone { error } => ("gone", Some(error.as_str()), None),
            Outcome::Probed { error } => ("probed", Some(error.as_str()), Some(0.0)),
            Outcome::Released => ("released", None, None),
            Outcome::Abandoned => (
                "spared",
                Some("the worker was stopping or losing its lease; the outcome is unknown"),
                None,
            ),
        };
        unsent.push(*lease);
        kinds.push(kind);
        errors.push(error);
        delays.push(delay);
    }

    if !sent.is_empty() {
        let (ids, tokens) = columns(&sent);
        let query = sqlx::query_scalar::<_, i64>("SELECT outboxd.record_sent($1, $2, $3)")
            .bind(ids)
            .bind(tokens)
            .bind(results);
        written += query.fetch_all(&mut *connection).await?.iter().sum::<i64>();
    }
    if !unsent.is_empty() {
        let (ids, tokens) = columns(&unsent);
        let query =
            sqlx::query_scalar::<_, i64>("SELECT outboxd.record_unsent($1, $2, $3, $4, $5)")
                .bind(ids)
                .bind(tokens)
                .bind(kinds)
                .bind(errors)
                .bind(delays);
        written += query.fetch_all(connection).await?.iter().sum::<i64>();
    }
    Ok(written as usize)
}

/// Returns the leases that it renewed.
pub(crate) async fn renew(
    connection: &mut Connection,
    leases: &[Lease],
    lease: Duration,
) -> Result<Vec<Lease>> {
    let (ids, tokens) = columns(leases);
    Ok(sqlx::query_as(
        "SELECT renewed_id AS id, renewed_token AS token
         FROM outboxd.renew_leases($1, $2, $3)",
    )
    .bind(ids)
    .bind(tokens)
    .bind(lease.as_secs_f64())
    .fetch_all(connection)
    .await?)
}

fn columns(leases: &[Lease]) -> (Vec<i64>, Vec<i64>) {
    leases.iter().map(|lease| (lease.id, lease.token)).unzip()
}
