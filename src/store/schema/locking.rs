//! Changing the schema without making publishers wait behind a long transaction.
//!
//! Say that a long transaction has used `events`, and `migrate` asks for a strong lock on that
//! table. `migrate` then waits, and PostgreSQL puts every new publisher in the queue behind it. So
//! `migrate` waits only a moment. If the lock has not come by then, it rolls back, waits for that
//! transaction to end while it holds no lock itself, and tries again.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use super::blockers::{self, Blocker};
use crate::config::DatabaseUrl;
use crate::store::{Connection, Error, Result, Session, connect};

/// The lock timeout starts here, and grows by this much with each try.
const LOCK_TIMEOUT_STEP: Duration = Duration::from_millis(100);
/// Well under PostgreSQL's default `deadlock_timeout` of a second. If `migrate` and a publisher wait
/// for each other, `migrate` must give way before the server cancels the publisher.
const MAX_LOCK_TIMEOUT: Duration = Duration::from_millis(400);
/// The least time between two tries, in which the publishers that had to wait can catch up.
const PAUSE: Duration = Duration::from_millis(500);
/// How often it tries even past its deadline, while it has not seen who is in the way.
const TRIES_TO_SEE_BLOCKERS: u32 = 5;

const LOCK_NOT_AVAILABLE: &str = "55P03";
const DEADLOCK_DETECTED: &str = "40P01";

/// A session that runs each change in a transaction with a short lock timeout.
pub(super) struct CarefulSession<'a> {
    pub(super) url: &'a DatabaseUrl,
    pub(super) session: Session,
    /// How long to keep trying one change.
    lock_wait: Duration,
}

/// A change to the schema. It may be rolled back and run again.
pub(super) trait Change: Sync {
    type Output;

    fn run<'a>(&'a self, connection: &'a mut Connection) -> BoxFuture<'a, Result<Self::Output>>;
}

/// One statement.
impl Change for String {
    type Output = ();

    fn run<'a>(&'a self, connection: &'a mut Connection) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let statement = sqlx::raw_sql(sqlx::AssertSqlSafe(self.clone()));
            statement.execute(connection).await?;
            Ok(())
        })
    }
}

impl<'a> CarefulSession<'a> {
    pub(super) async fn connect(url: &'a DatabaseUrl, lock_wait: Duration) -> Result<Self> {
        Ok(Self {
            url,
            session: connect(url, "migrate").await?,
            lock_wait,
        })
    }

    /// Runs a change in one transaction, and tries again for as long as others hold its locks.
    pub(super) async fn apply<C: Change>(&mut self, change: &C) -> Result<C::Output> {
        let started = Instant::now();
        let mut blockers = Vec::new();
        let mut tries = 0;
        loop {
            tries += 1;
            match self.try_once(change, tries, &mut blockers).await {
                Err(error) if is_about_a_lock(&error) => {}
                outcome => return outcome,
            }
            let names = blockers::describe(&blockers);
            if !blockers.is_empty() {
                tracing::warn!("migrate needs a lock that is held by {names}; waiting for that");
            }
            self.wait_for(&blockers, started).await?;

            let can_explain = !blockers.is_empty() || tries >= TRIES_TO_SEE_BLOCKERS;
            if can_explain && started.elapsed() >= self.lock_wait {
                return Err(Error::Schema(format!(
                    "migrate gave up after {}: it needs a lock that is held by {names}. \
                     Run it again once that has ended, or with a longer --lock-wait",
                    humantime::format_duration(self.lock_wait)
                )));
            }
        }
    }

    /// If it fails for want of a lock, `blockers` is who had it.
    async fn try_once<C: Change>(
        &mut self,
        change: &C,
        try_number: u32,
        blockers: &mut Vec<Blocker>,
    ) -> Result<C::Output> {
        blockers.clear();
        // Only a second connection can see who blocks the first. Most runs need no second try, so
        // they are spared it. If it cannot be had, the message just names nobody.
        let mut observer = None;
        if try_number > 1 {
            observer = connect(self.url, "migrate").await.ok();
        }

        let mut transaction = self.session.begin().await?;
        let lock_timeout = MAX_LOCK_TIMEOUT.min(LOCK_TIMEOUT_STEP * try_number);
        prepare(&mut transaction, lock_timeout).await?;
        let pid = blockers::process_id(&mut transaction).await?;
        let watching = async {
            match &mut observer {
                Some(observer) => blockers::watch(observer, pid, blockers).await,
                None => std::future::pending().await,
            }
        };
        let outcome = tokio::select! {
            outcome = change.run(&mut transaction) => outcome,
            () = watching => unreachable!("watching never ends"),
        };
        match outcome {
            Ok(output) => {
                transaction.commit().await?;
                Ok(output)
            }
            Err(error) => {
                // Dropping the transaction would keep its locks until the next statement.
                let _ = transaction.rollback().await;
                Err(error)
            }
        }
    }

    /// Waits until the blockers have ended, or `lock_wait` is over.
    async fn wait_for(&mut self, blockers: &[Blocker], started: Instant) -> Result<()> {
        loop {
            tokio::time::sleep(PAUSE).await;
            if started.elapsed() >= self.lock_wait {
                return Ok(());
            }
            if !blockers::any_is_open(&mut self.session, blockers).await? {
                return Ok(());
            }
        }
    }
}

fn is_about_a_lock(error: &Error) -> bool {
    matches!(error.sqlstate(), LOCK_NOT_AVAILABLE | DEADLOCK_DETECTED)
}

/// Sets the lock timeout and the role, until the transaction ends.
async fn prepare(connection: &mut Connection, lock_timeout: Duration) -> Result<()> {
    sqlx::query(sql!("schema/prepare_change"))
        .bind(lock_timeout.as_millis().to_string())
        .execute(connection)
        .await?;
    Ok(())
}
