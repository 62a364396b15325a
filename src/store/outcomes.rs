//! Keeping leases, and ending them. Every write is fenced by the lease's token: once a worker has
//! lost a lease, its writes for that dispatch change nothing.

use std::time::Duration;

use sqlx::Connection as _;

use super::claims::Lease;
use super::{Connection, Result, column};
use crate::telemetry::metrics::OUTCOMES;

/// The `last_error` of an attempt that was cut short.
const ABANDONED: &str = "the worker was stopping or losing its lease; the outcome is unknown";

/// What to write for one leased dispatch.
#[derive(Debug)]
pub(crate) enum Outcome {
    Sent {
        result: Option<String>,
    },
    /// The dispatch is sent, and its handler has already written that.
    Recorded,
    /// The attempt failed, and the dispatch is due again after `delay`.
    Retry {
        error: String,
        delay: Duration,
    },
    /// Like `Retry`, but the attempt is not counted.
    Postponed {
        error: String,
        delay: Duration,
    },
    Dead {
        error: String,
    },
    /// A probe of an open breaker failed. The dispatch goes to the back of its lane, and the
    /// attempt is not counted.
    Probed {
        error: String,
    },
    /// The destination is disabled. The dispatch is queued again, and the attempt is not counted.
    Gone {
        error: String,
    },
    /// The dispatch is queued again, and the attempt is not counted.
    Released,
    /// Like `Released`, for an attempt that was cut short and so may have arrived.
    Abandoned,
}

impl Outcome {
    /// The outcome's name in metrics.
    pub(crate) fn name(&self) -> &'static str {
        let [sent, retry, dead, probe_failed, gone, released] = OUTCOMES;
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

/// A leased dispatch, and all that is to be written for it.
pub(crate) struct Settled {
    pub(crate) lease: Lease,
    pub(crate) outcome: Outcome,
    pub(crate) extras: Option<Extras>,
}

/// Writes a batch, and returns how many of its leases were still good. It is safe to repeat.
pub(crate) async fn record(connection: &mut Connection, batch: &[Settled]) -> Result<usize> {
    let with_extras: Vec<(Lease, &Extras)> = batch
        .iter()
        .filter_map(|settled| Some((settled.lease, settled.extras.as_ref()?)))
        .collect();
    if with_extras.is_empty() {
        return record_outcomes(connection, batch).await;
    }
    // The extras go first: they are fenced by the leases, which writing the outcomes ends.
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT outboxd.record_reports($1, $2, $3, $4)")
        .bind(column(&with_extras, |(lease, _)| lease.id))
        .bind(column(&with_extras, |(lease, _)| lease.token))
        .bind(column(&with_extras, |(_, extras)| {
            extras.progress.as_deref()
        }))
        .bind(column(&with_extras, |(_, extras)| extras.events.as_deref()))
        .execute(&mut *transaction)
        .await?;
    let written = record_outcomes(&mut transaction, batch).await?;
    transaction.commit().await?;
    Ok(written)
}

/// Marks one dispatch `sent` in the caller's transaction, if the lease is still good. Returns
/// whether it was.
pub(crate) async fn record_own(
    connection: &mut Connection,
    lease: Lease,
    result: Option<&str>,
) -> sqlx::Result<bool> {
    let written: i64 = sqlx::query_scalar(sql!("outcomes/record_own"))
        .persistent(false)
        .bind([lease.id])
        .bind([lease.token])
        .bind([result])
        .fetch_one(connection)
        .await?;
    Ok(written == 1)
}

async fn record_outcomes(connection: &mut Connection, batch: &[Settled]) -> Result<usize> {
    let mut written = 0;
    let mut sent = SentRows::with_capacity(batch.len());
    let mut unsent = UnsentRows::default();
    for settled in batch {
        let lease = settled.lease;
        match &settled.outcome {
            Outcome::Sent { result } => sent.push(lease, result.as_deref()),
            Outcome::Recorded => written += 1,
            Outcome::Retry { error, delay } => {
                unsent.push(lease, "retry", Some(error), Some(*delay));
            }
            Outcome::Postponed { error, delay } => {
                unsent.push(lease, "probed", Some(error), Some(*delay));
            }
            Outcome::Probed { error } => {
                unsent.push(lease, "probed", Some(error), Some(Duration::ZERO));
            }
            Outcome::Dead { error } => unsent.push(lease, "dead", Some(error), None),
            Outcome::Gone { error } => unsent.push(lease, "gone", Some(error), None),
            Outcome::Released => unsent.push(lease, "released", None, None),
            Outcome::Abandoned => unsent.push(lease, "spared", Some(ABANDONED), None),
        }
    }
    if !sent.ids.is_empty() {
        written += sent.write(connection).await?;
    }
    if !unsent.ids.is_empty() {
        written += unsent.write(connection).await?;
    }
    Ok(written as usize)
}

/// The arguments of `outboxd.record_sent`.
struct SentRows<'a> {
    ids: Vec<i64>,
    tokens: Vec<i64>,
    results: Vec<Option<&'a str>>,
}

impl<'a> SentRows<'a> {
    fn with_capacity(rows: usize) -> Self {
        Self {
            ids: Vec::with_capacity(rows),
            tokens: Vec::with_capacity(rows),
            results: Vec::with_capacity(rows),
        }
    }

    fn push(&mut self, lease: Lease, result: Option<&'a str>) {
        self.ids.push(lease.id);
        self.tokens.push(lease.token);
        self.results.push(result);
    }

    /// Returns how many of the leases were still good.
    async fn write(self, connection: &mut Connection) -> Result<i64> {
        let counts: Vec<i64> = sqlx::query_scalar("SELECT outboxd.record_sent($1, $2, $3)")
            .bind(self.ids)
            .bind(self.tokens)
            .bind(self.results)
            .fetch_all(connection)
            .await?;
        Ok(counts.iter().sum())
    }
}

/// The arguments of `outboxd.record_unsent`.
#[derive(Default)]
struct UnsentRows<'a> {
    ids: Vec<i64>,
    tokens: Vec<i64>,
    /// Each outcome, by its name in SQL.
    outcomes: Vec<&'static str>,
    errors: Vec<Option<&'a str>>,
    /// With no delay, a row keeps its due time, and so its place in its lane.
    delay_seconds: Vec<Option<f64>>,
}

impl<'a> UnsentRows<'a> {
    fn push(
        &mut self,
        lease: Lease,
        outcome: &'static str,
        error: Option<&'a str>,
        delay: Option<Duration>,
    ) {
        self.ids.push(lease.id);
        self.tokens.push(lease.token);
        self.outcomes.push(outcome);
        self.errors.push(error);
        self.delay_seconds
            .push(delay.map(|delay| delay.as_secs_f64()));
    }

    /// Returns how many of the leases were still good.
    async fn write(self, connection: &mut Connection) -> Result<i64> {
        let counts: Vec<i64> =
            sqlx::query_scalar("SELECT outboxd.record_unsent($1, $2, $3, $4, $5)")
                .bind(self.ids)
                .bind(self.tokens)
                .bind(self.outcomes)
                .bind(self.errors)
                .bind(self.delay_seconds)
                .fetch_all(connection)
                .await?;
        Ok(counts.iter().sum())
    }
}

/// Makes the leases last for `length` from now, and returns those that it renewed.
pub(crate) async fn renew(
    connection: &mut Connection,
    leases: &[Lease],
    length: Duration,
) -> Result<Vec<Lease>> {
    let query = sqlx::query_as(
        "SELECT renewed_id AS id, renewed_token AS token
         FROM outboxd.renew_leases($1, $2, $3)",
    )
    .bind(column(leases, |lease| lease.id))
    .bind(column(leases, |lease| lease.token))
    .bind(length.as_secs_f64());
    Ok(query.fetch_all(connection).await?)
}
