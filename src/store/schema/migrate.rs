//! Bringing a database's schema up to date.
//!
//! All the pending migrations and the schema's code go in one transaction, unless a migration builds
//! an index concurrently. Then what comes before that migration is committed first, the index is
//! built, and the rest follows. Each part is recorded as it commits, so an interrupted run can
//! simply be started again.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::code::{self, Code};
use super::indexes::{self, Index};
use super::locking::{CarefulSession, Change, LockLimits};
use super::sources::{File, Sources};
use super::{check, migrations};
use crate::config::DatabaseUrl;
use crate::store::{Connection, Error, Result, connect};

const OLDEST_SERVER: i32 = 150_000;
/// How often to look whether another `migrate` has finished.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// After this many looks, the log says what it is waiting for.
const LOOKS_BEFORE_WARNING: u32 = 50;

/// What a run of `migrate` found and did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
pub(crate) struct Migrated {
    /// The schema's version before, or 0 if there was no schema.
    pub(crate) from: i64,
    pub(crate) to: i64,
    pub(crate) code: Code,
}

/// Brings the schema up to date. It waits for another `migrate` without limit.
pub(crate) async fn migrate(url: &DatabaseUrl, limits: LockLimits) -> Result<Migrated> {
    migrate_to(url, Sources::built_in(), limits).await
}

pub(super) async fn migrate_to(
    url: &DatabaseUrl,
    sources: Sources<'_>,
    limits: LockLimits,
) -> Result<Migrated> {
    let mut careful = CarefulSession::connect(url, limits).await?;
    let mut first_version = None;
    let mut looks = 0;
    loop {
        let Some(progress) = careful.apply(&Upgrade(sources)).await? else {
            looks += 1;
            if looks == LOOKS_BEFORE_WARNING {
                tracing::warn!("another migrate is running; waiting for it");
            }
            tokio::time::sleep(LOOK_EVERY).await;
            continue;
        };
        let from = *first_version.get_or_insert(progress.found_version);
        match progress.next {
            Next::Done(code) => {
                let to = progress.found_version.max(sources.version());
                return Ok(Migrated { from, to, code });
            }
            Next::BuildIndex { index, version } => {
                build_index(&mut careful, &index, &sources.migrations[..version]).await?;
            }
        }
    }
}

/// One transaction that takes the schema as far as a transaction can.
struct Upgrade<'a>(Sources<'a>);

struct Progress {
    found_version: i64,
    next: Next,
}

enum Next {
    Done(Code),
    /// The migration of this version is next, and cannot run in a transaction.
    BuildIndex {
        index: Index,
        version: usize,
    },
}

impl Change for Upgrade<'_> {
    /// `None` if another `migrate` is at work.
    type Output = Option<Progress>;

    fn run<'a>(&'a self, connection: &'a mut Connection) -> BoxFuture<'a, Result<Self::Output>> {
        Box::pin(async move {
            require_supported_server(connection).await?;
            if !migrations::try_lock(connection).await? {
                return Ok(None);
            }
            let found_version = check::version(connection).await?;
            let next = upgrade(connection, &self.0, found_version).await?;
            Ok(Some(Progress {
                found_version,
                next,
            }))
        })
    }
}

async fn upgrade(
    connection: &mut Connection,
    sources: &Sources<'_>,
    found_version: i64,
) -> Result<Next> {
    for (version, file) in (1..).zip(sources.migrations) {
        if version as i64 > found_version
            && let Some(index) = Index::parse(file.text)
        {
            migrations::apply(connection, &sources.migrations[..version - 1]).await?;
            return Ok(Next::BuildIndex { index, version });
        }
    }
    migrations::apply(connection, sources.migrations).await?;

    // A later release has been here, and this program's code may not fit that release's tables.
    let code = if found_version > sources.version() {
        Code::Newer
    } else {
        code::apply(connection, sources).await?
    };
    code::renew_access(connection).await?;
    Ok(Next::Done(code))
}

/// Builds the index of the last of these migrations, and records it. It does nothing if another
/// `migrate` is at work.
async fn build_index(
    careful: &mut CarefulSession<'_>,
    index: &Index,
    migrations: &[File],
) -> Result<()> {
    // The migration lock needs an open transaction and the build must have none, so the lock is
    // held on a second connection.
    let mut lock_session = connect(careful.url, "migrate").await?;
    let mut lock = lock_session.begin().await?;
    sqlx::raw_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        .execute(&mut *lock)
        .await?;
    if migrations::try_lock_for_index(&mut lock).await? {
        indexes::build(careful, index).await?;
        migrations::mark_applied(&mut lock, migrations).await?;
    }
    Ok(lock.commit().await?)
}

async fn require_supported_server(connection: &mut Connection) -> Result<()> {
    let server = check::inspect(connection).await?.server_version;
    if server < OLDEST_SERVER {
        return Err(Error::Schema(format!(
            "this is PostgreSQL {}; outboxd needs 15 or later",
            server / 10_000
        )));
    }
    Ok(())
}
