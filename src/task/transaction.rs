//! A task that runs in the transaction that marks its dispatch `sent`. The mark is fenced by the
//! lease, so only one attempt at a dispatch can commit, even if several overlap.

use std::time::Duration;

use outboxd_contract::{Attempt, Dispatch, Ending, Handler, Verdict};
use serde::de::DeserializeOwned;
use sqlx::PgPool;
use tokio::sync::Semaphore;

use super::runner::{Runner, report_ending};
use super::types::{Task, TaskResult};
use crate::ledger::borrowed::Open;
use crate::ledger::transaction::{DEADLINE, Lender, Transaction};
use crate::store::claims::Lease;
use crate::store::{outcomes, within};

const IDLE_MARGIN: Duration = Duration::from_secs(5);

/// The handler of a transactional task.
pub(crate) struct InTransaction<T, H> {
    runner: Runner<T>,
    pool: PgPool,
    /// One slot for each connection of `pool`. Attempts wait for a slot here, because waiting in
    /// the pool itself would run into the pool's timeout.
    slots: Semaphore,
    handler: H,
}

impl<T, H> InTransaction<T, H> {
    pub(crate) fn new(runner: Runner<T>, pool: PgPool, handler: H) -> Self {
        let connections = pool.options().get_max_connections() as usize;
        Self {
            runner,
            pool,
            slots: Semaphore::new(connections),
            handler,
        }
    }

    /// Begins a transaction, and lends it out for the handler. A handler may leave it idle for its
    /// whole timeout. After that, the worker must have frozen, and the server frees its locks.
    async fn begin(&self) -> Result<(Lender, Transaction), String> {
        let timeout = self.runner.timeout;
        let begun = Lender::begin(&self.pool, timeout, timeout + IDLE_MARGIN).await;
        let lender = begun.map_err(|error| error.to_string())?;
        let lent = lender.lend()?;
        Ok((lender, lent))
    }
}

impl<T, H, F> Handler for InTransaction<T, H>
where
    T: DeserializeOwned + Send + 'static,
    H: Fn(Task<T>, Transaction) -> F + Send + Sync + 'static,
    F: Future<Output = TaskResult> + Send + 'static,
{
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(async move {
            let stopping = &self.runner.stopping;
            let Some(_slot) = stopping.run_until_cancelled(self.slots.acquire()).await else {
                report_ending(dispatch, Ending::Released);
                return Verdict::retry("the worker is stopping");
            };
            let (lender, lent) = match self.begin().await {
                Ok(begun) => begun,
                Err(error) => {
                    let reason = format!("its transaction could not begin: {error}");
                    return Verdict::unavailable(reason);
                }
            };
            let handler = |task| (self.handler)(task, lent);
            let verdict = self.runner.run(dispatch, handler).await;
            let Verdict::Delivered { result } = &verdict else {
                return verdict;
            };
            if let Err(reason) = finish(lender, dispatch, result.as_deref()).await {
                return Verdict::retry(reason);
            }
            report_ending(dispatch, Ending::Recorded);
            verdict
        })
    }
}

/// Takes the transaction back from a handler that has succeeded, and commits it. An error is the
/// reason for a retry.
async fn finish(lender: Lender, dispatch: &Dispatch, result: Option<&str>) -> Result<(), String> {
    const ROLLED_BACK: &str = "rolled back: the lease was lost, or the pool is of another database";
    let transaction = lender.take_back()?;
    let outcome = within(DEADLINE, commit_as_sent(transaction, dispatch, result)).await;
    // After an error, the commit may still have gone through. The dispatch has then left the
    // queue, so the retry that this error asks for changes nothing.
    match outcome {
        Ok(true) => Ok(()),
        Ok(false) => Err(ROLLED_BACK.to_owned()),
        Err(error) => {
            let cause = dispatch.concealed(error.to_string()).await;
            Err(format!("its transaction failed: {cause}"))
        }
    }
}

/// Marks the dispatch `sent` and commits. If the lease is lost, it rolls back and returns `false`.
async fn commit_as_sent(
    mut transaction: Open,
    dispatch: &Dispatch,
    result: Option<&str>,
) -> sqlx::Result<bool> {
    // PostgreSQL cannot store a NUL in JSON, and its refusal would undo the task's work.
    let result = result.filter(|json| !json.contains("\\u0000"));
    let is_held = outcomes::record_own(&mut transaction, Lease::of(dispatch), result).await?;
    if is_held {
        transaction.commit().await?;
    }
    Ok(is_held)
}
