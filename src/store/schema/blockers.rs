//! Finding and naming the transactions that a statement of `migrate` waits for.

use std::fmt;

use crate::store::{Connection, Result, Session};

/// A message names no more than this many.
const MAX_NAMED: usize = 3;

/// A transaction that is in the way. It has no query text, which may hold the application's data.
#[derive(sqlx::FromRow)]
pub(super) struct Blocker {
    /// 0 for a prepared transaction, which has no process.
    pub(super) pid: i32,
    /// Tells this transaction from the later ones of the same process.
    virtual_transaction: Option<String>,
    role_name: Option<String>,
    application_name: Option<String>,
    /// This and the state are hidden for other roles, unless ours has `pg_read_all_stats`.
    open_seconds: Option<f64>,
    state: Option<String>,
    /// If it is autovacuum, the table that it is working on, as it is written in SQL.
    pub(super) vacuumed_table: Option<String>,
}

impl fmt::Display for Blocker {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.pid == 0 {
            return write!(formatter, "a prepared transaction (see pg_prepared_xacts)");
        }
        if let Some(table) = &self.vacuumed_table {
            return write!(formatter, "autovacuum on {table} (process {})", self.pid);
        }
        // Names are quoted and escaped, as they are other people's text.
        let mut facts = Vec::new();
        if let Some(role) = &self.role_name {
            facts.push(format!("role {role:?}"));
        }
        if let Some(application) = &self.application_name {
            facts.push(format!("application {application:?}"));
        }
        facts.extend(self.state.clone());
        if let Some(seconds) = self.open_seconds {
            facts.push(format!("open for {seconds:.0} s"));
        }
        write!(formatter, "process {}", self.pid)?;
        if !facts.is_empty() {
            write!(formatter, " ({})", facts.join(", "))?;
        }
        Ok(())
    }
}

/// The blockers as words that can stand in a sentence.
pub(super) fn describe(blockers: &[Blocker]) -> String {
    if blockers.is_empty() {
        return "other transactions".to_owned();
    }
    let mut names: Vec<String> = blockers
        .iter()
        .take(MAX_NAMED)
        .map(Blocker::to_string)
        .collect();
    if blockers.len() > MAX_NAMED {
        names.push(format!("{} more", blockers.len() - MAX_NAMED));
    }
    names.join(" and ")
}

/// The server process of a connection. Behind a pooler, it holds only for this transaction.
pub(super) async fn process_id(connection: &mut Connection) -> Result<i32> {
    let query = sqlx::query_scalar("SELECT pg_backend_pid()");
    Ok(query.fetch_one(connection).await?)
}

/// The transactions that a process is waiting for now, the oldest first.
pub(super) async fn of_process(observer: &mut Session, pid: i32) -> Result<Vec<Blocker>> {
    let query = sqlx::query_as(sql!("schema/list_blockers")).bind(pid);
    observer
        .run(async |db| Ok(query.fetch_all(db).await?))
        .await
}

/// Cancels the statement of a process, if it is still waiting for a lock.
pub(super) async fn cancel_wait(observer: &mut Session, pid: i32) -> Result<()> {
    let query = "SELECT pg_cancel_backend($1) WHERE pg_blocking_pids($1) <> '{}'";
    let query = sqlx::query(query).bind(pid);
    observer
        .run(async |db| Ok(query.execute(db).await?))
        .await?;
    Ok(())
}

/// Whether any of these transactions has not ended yet.
pub(super) async fn any_is_open(session: &mut Session, blockers: &[Blocker]) -> Result<bool> {
    let transactions: Vec<Option<String>> = blockers
        .iter()
        .map(|blocker| blocker.virtual_transaction.clone())
        .collect();
    let query = sqlx::query_scalar(
        "SELECT EXISTS (SELECT FROM pg_catalog.pg_locks WHERE virtualtransaction = ANY ($1))",
    )
    .bind(transactions);
    session.run(async |db| Ok(query.fetch_one(db).await?)).await
}
