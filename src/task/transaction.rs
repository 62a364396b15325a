//! A task that runs in the transaction that marks it `sent`. The mark is fenced by the lease, so of all attempts at one
//! dispatch, even those that overlap, only one can commit.

use outboxd_contract::{Attempt, Dispatch, Ending, Handler, Verdict};
use serde::de::DeserializeOwned;
use sqlx::{PgPool, Postgres};
use tokio::sync::Semaphore;

use super::{Task, TaskResult, Terms, end};
use crate::ledger::transaction::{DEADLINE, Lender, Transaction};
use crate::store::claims::Lease;
use crate::store::{outcomes, within};

pub(crate) struct InTransaction<T, H> {
    terms: Terms<T>,
    pool: PgPool,
    /// Attempts wait here, where the pool's own timeout does not run.
    connections: Semaphore,
    handler: H,
}

impl<T, H> InTransaction<T, H> {
    pub(crate) fn new(terms: Terms<T>, pool: PgPool, handler: H) -> Self {
        Self {
            terms,
            connections: Semaphore::new(pool.options().get_max_connections() as usize),
            pool,
            handler,
        }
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
            let Some(_turn) = self
                .terms
                .stopping
                .run_until_cancelled(self.connections.acquire())
                .await
            else {
                end(dispatch, Ending::Released);
                return Verdict::retry("the worker is stopping");
            };
            let begun = Lender::begin(&self.pool, self.terms.timeout, None)
                .await
                .map_err(|error| error.to_string());
            let (lent, lender) = match begun.and_then(|lender| Ok((lender.lend()?, lender))) {
                Ok(both) => both,
                Err(error) => {
                    return Verdict::unavailable(format!(
                        "its transaction could not begin: {error}"
                    ));
                }
            };
            let verdict = self
                .terms
                .run(dispatch, |task| (self.handler)(task, lent))
                .await;
            let Verdict::Delivered { result } = &verdict else {
                return verdict;
            };
            let transaction = match lender.take_back() {
                Ok(transaction) => transaction,
                Err(cause) => return Verdict::retry(cause),
            };
            match within(DEADLINE, commit(transaction, dispatch, result.as_deref())).await {
                Ok(true) => end(dispatch, Ending::Recorded),
                Ok(false) => {
                    return Verdict::retry(
                        "rolled back: the lease was lost, or the pool is of another database",
                    );
                }
                // If it did commit, the row is gone and this verdict changes nothing.
                Err(error) => {
                    return Verdict::retry(format!(
                        "its transaction failed: {}",
                        dispatch.conceal(&error.to_string())
                    ));
                }
            }
            verdict
        })
    }
}

async fn commit(
    mut transaction: sqlx::Transaction<'_, Postgres>,
    dispatch: &Dispatch,
    result: Option<&str>,
) -> sqlx::Result<bool> {
    let lease = Lease {
        id: dispatch.id,
        token: dispatch.lease_token,
    };
    let result = result.filter(|json| !json.contains("\\u0000"));
    let is_held = outcomes::record_own(&mut transaction, lease, result).await?;
    if is_held {
        transaction.commit().await?;
    }
    Ok(is_held)
}
