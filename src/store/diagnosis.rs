//! Questions about the PostgreSQL server itself.

use std::time::Duration;

use super::hints::Hints;
use super::{Connection, Result, Session};
use crate::config::DatabaseUrl;

/// How long a test notification may take to arrive.
const NOTIFICATION_WAIT: Duration = Duration::from_secs(3);

/// The settings of the server and of this connection that matter to a worker.
#[derive(sqlx::FromRow)]
pub(crate) struct Server {
    pub(crate) version: String,
    pub(crate) database: String,
    /// The id of the server process that answered.
    pub(crate) process: i32,
    pub(crate) has_tls: bool,
    pub(crate) is_read_only: bool,
    /// Whether a commit survives a crash of the server.
    pub(crate) is_durable: bool,
    pub(crate) has_autovacuum: bool,
    /// Whether this role can see the transactions of other roles.
    pub(crate) sees_every_snapshot: bool,
}

pub(crate) async fn server(connection: &mut Connection) -> Result<Server> {
    Ok(sqlx::query_as(sql!("diagnosis/inspect_server"))
        .fetch_one(connection)
        .await?)
}

/// Someone who has locked tables of outboxd against writers, as `LOCK` and `VACUUM FULL` do.
#[derive(sqlx::FromRow)]
pub(crate) struct TableLock {
    /// A prepared transaction has none.
    pid: Option<i32>,
    tables: String,
}

impl TableLock {
    pub(crate) fn describe(&self) -> String {
        let holder = match self.pid {
            Some(pid) => format!("process {pid}"),
            None => "a prepared transaction".to_owned(),
        };
        format!("{holder} has locked {}, which stalls workers", self.tables)
    }

    pub(crate) fn remedy(&self) -> String {
        match self.pid {
            Some(pid) => format!("let it finish, or run SELECT pg_terminate_backend({pid})"),
            None => "find it in pg_prepared_xacts, and commit it or roll it back".to_owned(),
        }
    }
}

pub(crate) async fn table_locks(connection: &mut Connection) -> Result<Vec<TableLock>> {
    let query = sqlx::query_as(sql!("diagnosis/list_table_locks"));
    Ok(query.fetch_all(connection).await?)
}

/// A transaction that holds vacuum back. It has either a process or, if it is prepared, a name.
#[derive(sqlx::FromRow)]
pub(crate) struct OpenTransaction {
    pub(crate) pid: Option<i32>,
    pub(crate) prepared_as: Option<String>,
    pub(crate) role_name: Option<String>,
    pub(crate) application_name: Option<String>,
    pub(crate) state: Option<String>,
    pub(crate) seconds: f64,
}

/// The five oldest of the transactions that have been open for `at_least`.
pub(crate) async fn long_transactions(
    connection: &mut Connection,
    at_least: Duration,
) -> Result<Vec<OpenTransaction>> {
    Ok(sqlx::query_as(
        "SELECT *
         FROM outboxd.open_transactions
         WHERE seconds >= $1 ORDER BY seconds DESC LIMIT 5",
    )
    .bind(at_least.as_secs_f64())
    .fetch_all(connection)
    .await?)
}

/// A replication slot or a standby that makes the server keep something.
#[derive(sqlx::FromRow)]
pub(crate) struct Replica {
    pub(crate) name: String,
    pub(crate) is_slot: bool,
    pub(crate) is_active: bool,
    /// How many transactions back it keeps rows from vacuum. `None` if it keeps only WAL.
    pub(crate) transactions: Option<i32>,
    /// The least time that those transactions cover, if that is known.
    pub(crate) seconds: Option<f64>,
}

pub(crate) async fn replicas(connection: &mut Connection) -> Result<Vec<Replica>> {
    let query = sqlx::query_as(sql!("diagnosis/list_replicas"));
    Ok(query.fetch_all(connection).await?)
}

/// How many seconds each clock is ahead of the database's: that of this machine, which has no name,
/// and that of each live worker.
pub(crate) async fn clocks(connection: &mut Connection) -> Result<Vec<(Option<String>, f64)>> {
    let query = sqlx::query_as(
        "SELECT NULL, date_part('epoch', $1 - clock_timestamp())
         UNION ALL
         SELECT name, clock_ahead_seconds FROM outboxd.workers
         WHERE alive_until > now() AND clock_ahead_seconds IS NOT NULL",
    );
    Ok(query.bind(chrono::Utc::now()).fetch_all(connection).await?)
}

/// Whether a notification that `sender` commits reaches a listener at `url`.
pub(crate) async fn is_heard(sender: &mut Session, url: &DatabaseUrl) -> Result<bool> {
    let channel = format!("outboxd_doctor_{:x}", fastrand::u64(..));
    let mut hints = Hints::listen(url, &channel).await?;
    sender.run(async |db| notify(db, &channel).await).await?;
    let Ok(heard) = tokio::time::timeout(NOTIFICATION_WAIT, hints.next()).await else {
        return Ok(false);
    };
    heard?;
    Ok(true)
}

async fn notify(connection: &mut Connection, channel: &str) -> Result<()> {
    sqlx::query("SELECT pg_notify($1, '')")
        .bind(channel)
        .execute(connection)
        .await?;
    Ok(())
}
