//! Looking for work that should have moved by now. schema/stalls.sql explains each statement.

use std::time::Duration;

use super::{Connection, Result};

/// How far the search has come. Each call reads a page, and the search starts again at its end.
pub(crate) struct Search {
    /// For each pool, the destination after which its next page starts.
    destinations: Vec<String>,
    /// The destination and the ordering key after which the next page of keys starts.
    key: (String, String),
}

/// What should have happened to a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub(crate) enum Awaits {
    /// A worker should have claimed it.
    Claim,
    /// A sequencer should have made it the head of its ordering key.
    Head,
    /// A janitor should have taken it back.
    Recovery,
    /// It is a note, which a sequencer should have matched with the runs that wait.
    Match,
}

#[derive(sqlx::FromRow)]
pub(crate) struct Waiting {
    pub(crate) awaits: Awaits,
    pub(crate) id: i64,
    pub(crate) attempts: i32,
    pub(crate) pool: Option<String>,
    pub(crate) destination: Option<String>,
    /// Some worker has lately claimed another row of its destination.
    pub(crate) is_moving: bool,
    /// Some worker has an attempt in flight at its destination.
    pub(crate) has_attempts: bool,
}

impl Search {
    pub(crate) fn new(pools: usize) -> Self {
        Self {
            destinations: vec![String::new(); pools],
            key: Default::default(),
        }
    }

    /// The ids on the next page of each pool that have been due for `late`.
    pub(crate) async fn next_overdue(
        &mut self,
        connection: &mut Connection,
        pools: &[&str],
        late: Duration,
    ) -> Result<Vec<i64>> {
        let query = sqlx::query_as(
            "SELECT found.*
             FROM unnest($1::text[], $2::text[]) WITH ORDINALITY p (pool, after, n),
                  outboxd.find_overdue(p.pool, p.after, $3) found
             ORDER BY p.n",
        );
        let pages: Vec<(Vec<i64>, String)> = query
            .bind(pools)
            .bind(&self.destinations)
            .bind(late.as_secs_f64())
            .fetch_all(connection)
            .await?;
        let (ids, destinations): (Vec<Vec<i64>>, Vec<String>) = pages.into_iter().unzip();
        self.destinations = destinations;
        Ok(ids.concat())
    }

    /// The ids on the next page of ordering keys that are `late` in becoming a head. It also writes
    /// the missing notes of those that are older than `repair_after`.
    pub(crate) async fn next_headless(
        &mut self,
        connection: &mut Connection,
        late: Duration,
        repair_after: Duration,
    ) -> Result<Vec<i64>> {
        let query = sqlx::query_as("SELECT * FROM outboxd.find_headless($1, $2, $3, $4)")
            .bind(&self.key.0)
            .bind(&self.key.1)
            .bind(late.as_secs_f64())
            .bind(repair_after.as_secs_f64());
        let (ids, destination, key) = query.fetch_one(connection).await?;
        self.key = (destination, key);
        Ok(ids)
    }
}

/// Those of these rows that still wait for no good reason, and whatever else does.
pub(crate) async fn inspect(
    connection: &mut Connection,
    ids: &[i64],
    late: Duration,
) -> Result<Vec<Waiting>> {
    let query = sqlx::query_as("SELECT * FROM outboxd.inspect_waiting($1, $2)")
        .bind(ids)
        .bind(late.as_secs_f64());
    Ok(query.fetch_all(connection).await?)
}
