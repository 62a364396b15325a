//! Changing the schema without making publishers wait behind a long transaction.
//!
//! Say that a long transaction has used `events`, and `migrate` asks for a strong lock on that
//! table. `migrate` then waits, and PostgreSQL puts every new publisher in the queue behind it. So
//! `migrate` waits only a moment. If the lock has not come by then, it rolls back, waits for that
//! transaction to end while it holds no lock itself, and tries again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use super::blockers::{self, Blocker};
use super::observer::{Observed, Observer};
use crate::config::DatabaseUrl;
use crate::store::{Connection, Error, Result, Session, connect};

/// The timeout for each lock in a try that has no observer to limit the sum of its waits.
const UNOBSERVED_LOCK_TIMEOUT: Duration = Duration::from_millis(50);
/// The least time between two tries, in which the publishers that had to wait can catch up.
const PAUSE: Duration = Duration::from_millis(500);
/// How often it tries even past its deadline, while it has not seen who is in the way.
const TRIES_TO_SEE_BLOCKERS: u32 = 4;

const LOCK_NOT_AVAILABLE: &str = "55P03";
const DEADLOCK_DETECTED: &str = "40P01";

/// How long `migrate` may wait for locks.
#[derive(Clone, Copy)]
pub(crate) struct LockLimits {
    /// In one try. Publishers may have to wait this long too.
    pub(crate) per_try: Duration,
    /// In all the tries of one change.
    pub(crate) total: Duration,
}

impl Default for LockLimits {
    fn default() -> Self {
        Self {
            // This is well under PostgreSQL's default `deadlock_timeout` of a second. If `migrate`
            // and a publisher wait for each other, `migrate` must give way before the server
            // cancels the publisher.
            per_try: Duration::from_millis(400),
            total: Duration::from_secs(10 * 60),
        }
    }
}

/// A session that runs each change in a transaction with a short lock timeout.
pub(super) struct CarefulSession<'a> {
    pub(super) url: &'a DatabaseUrl,
    pub(super) session: Session,
    limits: LockLimits,
    /// The tables on which autovacuum has been in the way.
    vacuumed_tables: BTreeSet<String>,
}

enum Try<T> {
    Committed(T),
    /// It was rolled back for want of a lock. These had the lock, as far as that was seen.
    Blocked(Vec<Blocker>),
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
    pub(super) async fn connect(url: &'a DatabaseUrl, limits: LockLimits) -> Result<Self> {
        Ok(Self {
            url,
            session: connect(url, "migrate").await?,
            limits,
            vacuumed_tables: BTreeSet::new(),
        })
    }

    /// Runs a change in one transaction, and tries again for as long as others hold its locks.
    pub(super) async fn apply<C: Change>(&mut self, change: &C) -> Result<C::Output> {
        let started = Instant::now();
        // Most changes need no second try, so the first is spared the observer's connection.
        if let Try::Committed(output) = self.try_once(change, None).await? {
            return Ok(output);
        }
        let mut last_named = None;
        let mut tries = 1;
        loop {
            tries += 1;
            let observer = connect(self.url, "migrate").await.ok();
            let mut blockers = match self.try_once(change, observer).await? {
                Try::Committed(output) => return Ok(output),
                Try::Blocked(blockers) => blockers,
            };
            let names = blockers::describe(&blockers);
            let pids: Vec<i32> = blockers.iter().map(|blocker| blocker.pid).collect();
            if last_named.as_ref() != Some(&pids) {
                tracing::warn!("migrate needs a lock that is held by {names}; waiting for that");
                last_named = Some(pids);
            }
            let can_explain = !blockers.is_empty() || tries >= TRIES_TO_SEE_BLOCKERS;

            // A vacuum may take hours, so the next try interrupts it instead of waiting for it.
            let vacuums = blockers.extract_if(.., |blocker| blocker.vacuumed_table.is_some());
            self.vacuumed_tables
                .extend(vacuums.filter_map(|vacuum| vacuum.vacuumed_table));
            self.wait_for(&blockers, started).await?;

            if can_explain && started.elapsed() >= self.limits.total {
                return Err(Error::Schema(format!(
                    "migrate gave up after {}: it needs a lock that is held by {names}. \
                     Run it again once that has ended, or with a longer --lock-wait. \
                     If such transactions always overlap, raise --lock-timeout above their length",
                    humantime::format_duration(self.limits.total)
                )));
            }
        }
    }

    async fn try_once<C: Change>(
        &mut self,
        change: &C,
        observer: Option<Session>,
    ) -> Result<Try<C::Output>> {
        let limit = self.limits.per_try;
        let lock_timeout = match observer {
            Some(_) => limit,
            None => limit.min(UNOBSERVED_LOCK_TIMEOUT),
        };
        let mut transaction = self.session.begin().await?;
        let mut observer = Observer {
            session: observer,
            pid: blockers::process_id(&mut transaction).await?,
            observed: Observed::default(),
        };
        let work = async {
            if !self.vacuumed_tables.is_empty() {
                let interrupt = interrupt_autovacuum(&mut transaction, &self.vacuumed_tables);
                observer.watch(None, interrupt).await?;
            }
            prepare(&mut transaction, lock_timeout).await?;
            observer
                .watch(Some(limit), change.run(&mut transaction))
                .await
        };
        let outcome = work.await;

        let Observed {
            blockers,
            was_cancelled,
        } = observer.observed;
        if outcome.is_ok() && !was_cancelled {
            transaction.commit().await?;
        } else {
            // Dropping the transaction would keep its locks until the next statement.
            let _ = transaction.rollback().await;
        }
        match outcome {
            _ if was_cancelled => Ok(Try::Blocked(blockers)),
            Ok(output) => Ok(Try::Committed(output)),
            Err(error) if is_about_a_lock(&error) => Ok(Try::Blocked(blockers)),
            Err(error) => Err(error),
        }
    }

    /// Waits until the blockers have ended, or the time for all the tries is over.
    async fn wait_for(&mut self, blockers: &[Blocker], started: Instant) -> Result<()> {
        loop {
            tokio::time::sleep(PAUSE).await;
            if started.elapsed() >= self.limits.total {
                return Ok(());
            }
            if !blockers::any_is_open(&mut self.session, blockers).await? {
                return Ok(());
            }
        }
    }
}

/// Takes the lock that vacuum needs on each of these tables.
///
/// PostgreSQL cancels an autovacuum once someone has waited `deadlock_timeout` for it, which is too
/// long to hold up publishers. This lock holds up no publisher, so it can be waited for that long.
/// An autovacuum that prevents wraparound is never cancelled, and the wait then times out.
async fn interrupt_autovacuum(
    connection: &mut Connection,
    tables: &BTreeSet<String>,
) -> Result<()> {
    for table in tables {
        let statements = format!(
            "SELECT set_config('lock_timeout', (setting::bigint + 2000)::text, true)
             FROM pg_catalog.pg_settings WHERE name = 'deadlock_timeout';
             LOCK TABLE ONLY {table} IN SHARE UPDATE EXCLUSIVE MODE"
        );
        statements.run(connection).await?;
    }
    Ok(())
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
