//! What a worker needs of the database before its actors start.

use tokio::time::sleep;

use crate::config::DatabaseUrl;
use crate::policy::names::{Destination, PoolName};
use crate::policy::restart;
use crate::store::access::Access;
use crate::store::{self, Connection, Session};

/// While the database is down, one failure in this many is logged.
const FAILURES_PER_WARNING: u32 = 30;

/// A task, and the pool that it is pinned to, if any.
pub(super) type TaskPin = (Destination, Option<PoolName>);

/// Connects, and waits for as long as the database is down or read-only. A mistake that waiting
/// cannot fix, such as a wrong login, fails at once.
pub(crate) async fn wait_for_database(url: &DatabaseUrl) -> store::Result<Session> {
    let mut failures: u32 = 0;
    loop {
        let error = match connect_to_primary(url).await {
            Ok(session) => return Ok(session),
            Err(error) if error.is_misconfiguration() => return Err(error),
            Err(error) => error,
        };
        if failures.is_multiple_of(FAILURES_PER_WARNING) {
            tracing::warn!("{error}; waiting for it");
        }
        failures = failures.saturating_add(1);
        sleep(restart::delay(failures)).await;
    }
}

async fn connect_to_primary(url: &DatabaseUrl) -> store::Result<Session> {
    let mut session = store::connect(url, "start").await?;
    // A pooler accepts a connection even while its server is down, so only a query can tell.
    let inspect = async |db: &mut Connection| store::diagnosis::server(db).await;
    let server = session.run(inspect).await?;
    if server.is_read_only {
        let cause = format!("PostgreSQL at {url} is read-only, as a standby is");
        return Err(store::Error::Driver(cause));
    }
    Ok(session)
}

/// Waits for the database, checks the schema and the role's rights, stores the pins, and makes
/// today's partition of the history. It warns if any of `subscriptions` has not been applied.
pub(super) async fn prepare(
    url: &DatabaseUrl,
    subscriptions: &[String],
    pins: &[TaskPin],
) -> store::Result<()> {
    let check = async |db: &mut Connection| {
        store::schema::require(db).await?;
        store::access::require(db, Access::Worker).await?;
        if !pins.is_empty() {
            store::definitions::pin_tasks(db, pins).await?;
        }
        store::definitions::missing_subscriptions(db, subscriptions).await
    };
    let mut session = wait_for_database(url).await?;
    let missing = session.run(check).await?;
    // No worker may have run for days. If this fails, the janitor tries again, and reports why.
    let extend = async |db: &mut Connection| store::upkeep::extend_history(db).await;
    let _ = session.run(extend).await;
    if let Some(first) = missing.first() {
        let count = missing.len();
        tracing::warn!(
            "{count} subscription(s), such as `{first}`, \
             get no events until you run `outboxd apply`"
        );
    }
    Ok(())
}
