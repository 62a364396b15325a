//! Building an index on a table that is in use, without blocking its writers.
//!
//! `CREATE INDEX CONCURRENTLY` cannot run in a transaction, so it is a migration of its own. If it is
//! interrupted, it leaves an invalid index behind, which the next run drops and builds again.

use std::time::Duration;

use super::blockers;
use super::locking::CarefulSession;
use crate::store::{Result, connect};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// The parts of `CREATE [UNIQUE] INDEX CONCURRENTLY name ON outboxd.table definition`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Index {
    /// `INDEX` or `UNIQUE INDEX`.
    kind: &'static str,
    name: String,
    table: String,
    /// The columns, and all that follows them.
    definition: String,
}

/// What the database has under an index's name.
#[derive(sqlx::FromRow)]
struct Existing {
    is_valid: bool,
    is_being_built: bool,
}

/// A partition whose index is not attached to its table's yet.
#[derive(sqlx::FromRow)]
struct Partition {
    table_name: String,
    index_name: String,
}

impl Index {
    /// Returns `None` unless the migration is that one statement, with comments only above it.
    pub(super) fn parse(migration: &str) -> Option<Self> {
        let is_heading = |line: &&str| line.trim().is_empty() || line.starts_with("--");
        let lines: Vec<&str> = migration.lines().skip_while(is_heading).collect();
        let text = lines.join("\n");
        let statement = text.trim_end().strip_suffix(';')?;
        if statement.contains(';') {
            return None;
        }
        let (kind, rest) = ["INDEX", "UNIQUE INDEX"].into_iter().find_map(|kind| {
            let rest = statement.strip_prefix(&format!("CREATE {kind} CONCURRENTLY "))?;
            Some((kind, rest))
        })?;
        let (name, rest) = rest.split_once(char::is_whitespace)?;
        let rest = rest.trim_start().strip_prefix("ON outboxd.")?;
        let (table, definition) = rest.split_once(char::is_whitespace)?;
        Some(Self {
            kind,
            name: name.to_owned(),
            table: table.to_owned(),
            definition: definition.trim().to_owned(),
        })
    }
}

/// Builds the index, or what is still missing of it.
pub(super) async fn build(careful: &mut CarefulSession<'_>, index: &Index) -> Result<()> {
    let query = sqlx::query_scalar(
        "SELECT relkind = 'p' FROM pg_catalog.pg_class WHERE oid = ('outboxd.' || $1)::regclass",
    )
    .bind(&index.table);
    let is_partitioned: bool = careful
        .session
        .run(async |db| Ok(query.fetch_one(db).await?))
        .await?;
    if is_partitioned {
        build_on_partitions(careful, index).await
    } else {
        build_on_table(careful, index).await
    }
}

/// PostgreSQL cannot index a partitioned table concurrently. So this makes an empty index on the
/// table itself, then builds one on each partition and attaches it. The table's index becomes valid
/// with the last of them.
async fn build_on_partitions(careful: &mut CarefulSession<'_>, index: &Index) -> Result<()> {
    let Index {
        kind,
        name,
        table,
        definition,
    } = index;
    let create = format!("CREATE {kind} IF NOT EXISTS {name} ON ONLY outboxd.{table} {definition}");
    careful.apply(&create).await?;

    let query = sqlx::query_as(sql!("schema/list_unindexed_partitions"))
        .bind(table)
        .bind(name);
    let partitions: Vec<Partition> = careful
        .session
        .run(async |db| Ok(query.fetch_all(db).await?))
        .await?;
    for partition in partitions {
        let part = Index {
            name: partition.index_name,
            table: partition.table_name,
            ..index.clone()
        };
        build_on_table(careful, &part).await?;
        let attach = format!(
            "ALTER INDEX outboxd.{name} ATTACH PARTITION outboxd.{}",
            part.name
        );
        careful.apply(&attach).await?;
    }
    Ok(())
}

async fn build_on_table(careful: &mut CarefulSession<'_>, index: &Index) -> Result<()> {
    let Index {
        kind,
        name,
        table,
        definition,
    } = index;
    if let Some(existing) = settled_state(careful, name).await? {
        if existing.is_valid {
            return Ok(());
        }
        let drop = format!("DROP INDEX CONCURRENTLY IF EXISTS outboxd.{name}");
        run_concurrently(careful, name, drop).await?;
    }
    tracing::info!("building the index {name}; publishers and workers go on meanwhile");
    let create = format!("CREATE {kind} CONCURRENTLY {name} ON outboxd.{table} {definition}");
    run_concurrently(careful, name, create).await
}

/// The index of that name, if there is one, once nobody is building it. The server carries on with
/// a build after its `migrate` was killed.
async fn settled_state(careful: &mut CarefulSession<'_>, name: &str) -> Result<Option<Existing>> {
    let mut has_said_so = false;
    loop {
        let query = sqlx::query_as(sql!("schema/inspect_index")).bind(name);
        let existing: Option<Existing> = careful
            .session
            .run(async |db| Ok(query.fetch_optional(db).await?))
            .await?;
        if !existing.as_ref().is_some_and(|index| index.is_being_built) {
            return Ok(existing);
        }
        if !has_said_so {
            tracing::warn!("an earlier migrate is still building the index {name}; waiting for it");
            has_said_so = true;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Runs a `CONCURRENTLY` statement. It waits for older transactions to end, but blocks no publisher
/// while it does, so it has no timeout. The log names whom it waits for.
async fn run_concurrently(
    careful: &mut CarefulSession<'_>,
    index_name: &str,
    statement: String,
) -> Result<()> {
    let session = &mut careful.session;
    if session.is_pooled() {
        // The pooler may give each statement to another server process, so a setting would not
        // last, and there is no process to watch.
        return session.run_outside_transaction(statement).await;
    }
    let no_timeouts = "SET statement_timeout = 0; SET lock_timeout = 0";
    session
        .run_outside_transaction(no_timeouts.to_owned())
        .await?;
    let pid = session
        .run(async |db| blockers::process_id(db).await)
        .await?;

    let reporting = async {
        let mut observer = connect(careful.url, "migrate").await?;
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let blockers = blockers::of_process(&mut observer, pid).await?;
            if !blockers.is_empty() {
                let names = blockers::describe(&blockers);
                tracing::warn!("the index {index_name} waits for {names}");
            }
            while blockers::any_is_open(&mut observer, &blockers).await? {
                tokio::time::sleep(LOOK_EVERY).await;
            }
        }
    };
    tokio::select! {
        outcome = session.run_outside_transaction(statement) => outcome,
        // Reporting ends only by an error. The pattern then fails to match, and the build goes on.
        Result::<()>::Ok(()) = reporting => unreachable!("reporting never succeeds"),
    }
}
