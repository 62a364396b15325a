//! How much work waits, and why.

use serde::Serialize;

use super::{Connection, Result};

#[derive(Default, Serialize, sqlx::FromRow)]
pub(crate) struct Counts {
    pub(crate) due: i64,
    /// Delays and retries that are not yet due.
    pub(crate) scheduled: i64,
    pub(crate) in_flight: i64,
    pub(crate) dead: i64,
    pub(crate) held: i64,
    /// How long the oldest due row has been due.
    pub(crate) oldest_due_seconds: Option<f64>,
}

impl Counts {
    fn add(&mut self, other: &Self) {
        self.due += other.due;
        self.scheduled += other.scheduled;
        self.in_flight += other.in_flight;
        self.dead += other.dead;
        self.held += other.held;
        self.oldest_due_seconds = self.oldest_due_seconds.into_iter().chain(other.oldest_due_seconds).reduce(f64::max);
    }
}

#[derive(Serialize, sqlx::FromRow)]
pub(crate) struct Pool {
    pub(crate) pool: String,
    pub(crate) workers: i64,
    #[serde(flatten)]
    #[sqlx(skip)]
    pub(crate) counts: Counts,
}

/// The unfinished rows of one destination in one pool.
#[derive(Serialize, sqlx::FromRow)]
pub(crate) struct Backlog {
    pub(crate) pool: String,
    pub(crate) destination: String,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub(crate) counts: Counts,
    /// Why none of its rows can be claimed.
    pub(crate) waiting: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Status {
    pub(crate) pools: Vec<Pool>,
    pub(crate) destinations: Vec<Backlog>,
}

pub(crate) async fn read(connection: &mut Connection) -> Result<Status> {
    let destinations = backlogs(connection, None).await?;
    let with_work: Vec<&str> = destinations.iter().map(|backlog| backlog.pool.as_str()).collect();
    let mut pools: Vec<Pool> = sqlx::query_as(sql!("list_pools")).bind(with_work).fetch_all(connection).await?;
    for pool in &mut pools {
        destinations
            .iter()
            .filter(|backlog| backlog.pool == pool.pool)
            .for_each(|backlog| pool.counts.add(&backlog.counts));
    }
    Ok(Status { pools, destinations })
}

pub(crate) async fn backlogs(connection: &mut Connection, destination: Option<&str>) -> Result<Vec<Backlog>> {
    Ok(sqlx::query_as(sql!("list_backlogs")).bind(destination).fetch_all(connection).await?)
}
