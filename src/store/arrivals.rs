//! Finding the lanes that have due rows. schema/arrivals.sql explains how.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use sqlx::postgres::PgRow;

use super::columns::Columns;
use super::{Connection, Result};
use crate::policy::names::PoolName;
use crate::policy::pool::Position;

/// The most rows in a page of [`news`]. It is small, so that a great many rows that arrive together
/// hold up the next call only briefly.
const NEWS_PAGE: usize = 256;
/// The most rows or lanes in a page of a [`Walk`].
const WALK_PAGE: usize = 512;

/// The place of the first due row that was seen in each lane, by destination and then by tenant.
#[derive(Default)]
pub(crate) struct DueRows(pub(crate) BTreeMap<String, BTreeMap<String, Position>>);

/// Where one call of [`news`] has ended, and the next starts.
pub(crate) struct Cursor {
    /// A `pg_snapshot` as text: `xmin:xmax:open,transactions`.
    snapshot: String,
    read_at: DateTime<Utc>,
}

/// What has happened since the last cursor.
pub(crate) struct News {
    pub(crate) cursor: Cursor,
    pub(crate) next_timer_seconds: Option<f64>,
    /// The pools and destinations that were resumed.
    pub(crate) resumed: Vec<String>,
    /// One for each pool that was asked about.
    pub(crate) pools: Vec<PoolNews>,
    /// How many rows of the queue were read.
    pub(crate) rows: usize,
}

#[derive(Default)]
pub(crate) struct PoolNews {
    pub(crate) due: DueRows,
    /// What was too much to read at once.
    pub(crate) unread: Vec<Walk>,
}

/// A way through a pool's queued rows, and how far it has come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Walk {
    /// The rows that a range of transactions has queued.
    Arrivals {
        has_timer: bool,
        after_transaction: i64,
        after_id: i64,
        last_transaction: i64,
    },
    /// The rows whose timer has come.
    Timers {
        after: Option<Position>,
        last_time: Option<DateTime<Utc>>,
    },
    /// The first row of each lane, starting with this one.
    Lanes {
        destination: String,
        tenant: String,
        only_that_destination: bool,
    },
}

pub(crate) struct Page {
    pub(crate) due: DueRows,
    /// `None` if the walk has ended.
    pub(crate) next: Option<Walk>,
}

/// The columns that every function of arrivals.sql has for a row of the queue.
struct QueuedRow<'r> {
    destination: &'r str,
    tenant: &'r str,
    position: Position,
    queued_by: i64,
    is_due: bool,
}

/// The columns that say which page of [`news`] a row is in.
#[derive(Clone, Copy, PartialEq, Eq)]
struct PageKey {
    pool_index: usize,
    has_timer: bool,
    /// `None` for a page of timers.
    last_transaction: Option<i64>,
}

/// What has become due in these pools since the cursor. Without one, it only gives a first cursor.
/// It looks for the next timer no further ahead than `horizon`.
pub(crate) async fn news(
    connection: &mut Connection,
    pools: &[&str],
    since: Option<&Cursor>,
    horizon: Duration,
) -> Result<News> {
    let query = sqlx::query("SELECT * FROM outboxd.find_arrivals($1, $2::pg_snapshot, $3, $4, $5)")
        .bind(pools)
        .bind(since.map(|cursor| cursor.snapshot.as_str()))
        .bind(since.map(|cursor| cursor.read_at))
        .bind(horizon.as_secs_f64())
        .bind(NEWS_PAGE as i32);
    let rows = query.fetch_all(connection).await?;
    let (heading, rows) = rows.split_first().ok_or(sqlx::Error::RowNotFound)?;
    let mut columns = Columns::of(heading);
    let snapshot = columns.take()?;
    let read_at = columns.take()?;
    let next_timer_seconds = columns.take()?;
    let resumed = columns.take()?;
    let mut news = News {
        cursor: Cursor { snapshot, read_at },
        next_timer_seconds,
        resumed,
        pools: pools.iter().map(|_| PoolNews::default()).collect(),
        rows: rows.len(),
    };
    sort_into_pools(rows, &mut news)?;
    Ok(news)
}

fn sort_into_pools(rows: &[PgRow], news: &mut News) -> sqlx::Result<()> {
    const HEADING_COLUMNS: usize = 4;
    let mut page = None;
    let mut rows_in_page = 0;
    for row in rows {
        let mut columns = Columns::of(row);
        columns.skip(HEADING_COLUMNS);
        let pool_index: i32 = columns.take()?;
        let has_timer = columns.take()?;
        let last_transaction = columns.take()?;
        let key = PageKey {
            pool_index: pool_index as usize,
            has_timer,
            last_transaction,
        };
        let row = QueuedRow::read(&mut columns)?;
        if page.replace(key) != Some(key) {
            rows_in_page = 0;
        }
        rows_in_page += 1;

        let pool = news.pools.get_mut(key.pool_index);
        let pool = pool.ok_or(sqlx::Error::RowNotFound)?;
        pool.due.add(&row);
        if rows_in_page == NEWS_PAGE {
            pool.unread
                .extend(key.rest_after(&row, news.cursor.read_at));
        }
    }
    Ok(())
}

/// Reads a walk's next page.
pub(crate) async fn read_page(
    connection: &mut Connection,
    pool: &PoolName,
    walk: &Walk,
) -> Result<Page> {
    let query = match walk {
        Walk::Arrivals {
            has_timer,
            after_transaction,
            after_id,
            last_transaction,
        } => sqlx::query(
            "SELECT * FROM outboxd.read_arrivals($1, $2, $3::text::xid8, $4, $5::text::xid8, $6)",
        )
        .bind(pool.as_ref())
        .bind(has_timer)
        .bind(after_transaction)
        .bind(after_id)
        .bind(last_transaction),
        Walk::Timers { after, last_time } => {
            sqlx::query("SELECT * FROM outboxd.read_timers($1, $2, $3, $4, $5)")
                .bind(pool.as_ref())
                .bind(after.map(|position| position.next_attempt_at))
                .bind(after.map_or(0, |position| position.id))
                .bind(last_time)
        }
        Walk::Lanes {
            destination,
            tenant,
            only_that_destination,
        } => sqlx::query("SELECT * FROM outboxd.read_lanes($1, $2, $3, $4, $5)")
            .bind(pool.as_ref())
            .bind(destination)
            .bind(tenant)
            .bind(only_that_destination),
    };
    let rows = query.bind(WALK_PAGE as i32).fetch_all(connection).await?;

    let mut page = Page {
        due: DueRows::default(),
        next: None,
    };
    for (number, row) in (1..).zip(&rows) {
        let mut columns = Columns::of(row);
        let row = QueuedRow::read(&mut columns)?;
        page.due.add(&row);
        if number == WALK_PAGE {
            page.next = Some(walk.continued_after(&row, &mut columns)?);
        }
    }
    Ok(page)
}

impl Cursor {
    /// Whether the database has gone back since `earlier`, as it can in a failover. The same
    /// transaction ids and times may then come twice, and the second ones would be missed.
    pub(crate) fn is_behind(&self, earlier: &Self) -> bool {
        self.read_at < earlier.read_at || self.next_transaction() < earlier.next_transaction()
    }

    fn next_transaction(&self) -> Option<u64> {
        self.snapshot.split(':').nth(1)?.parse().ok()
    }
}

impl Walk {
    /// The two walks that together pass every due row, and no other.
    pub(crate) fn all_due_rows() -> [Self; 2] {
        let without_timer = Self::Arrivals {
            has_timer: false,
            after_transaction: 0,
            after_id: i64::MIN,
            last_transaction: i64::MAX,
        };
        let with_timer = Self::Timers {
            after: None,
            last_time: None,
        };
        [without_timer, with_timer]
    }

    /// The walk over the lanes of one destination, or of all.
    pub(crate) fn lanes_of(destination: Option<&str>) -> Self {
        Self::Lanes {
            destination: destination.unwrap_or_default().to_owned(),
            tenant: String::new(),
            only_that_destination: destination.is_some(),
        }
    }

    /// `columns` are what is left of the row.
    fn continued_after(
        &self,
        row: &QueuedRow<'_>,
        columns: &mut Columns<'_>,
    ) -> sqlx::Result<Self> {
        let mut walk = self.clone();
        match &mut walk {
            Self::Arrivals {
                after_transaction,
                after_id,
                ..
            } => {
                *after_transaction = row.queued_by;
                *after_id = row.position.id;
            }
            Self::Timers { after, .. } => *after = Some(row.position),
            Self::Lanes {
                destination,
                tenant,
                ..
            } => {
                *destination = columns.take()?;
                *tenant = columns.take()?;
            }
        }
        Ok(walk)
    }
}

impl PageKey {
    /// The walks that read what a full page has left out.
    fn rest_after(self, row: &QueuedRow<'_>, read_at: DateTime<Utc>) -> Vec<Walk> {
        let Some(last_transaction) = self.last_transaction else {
            return vec![Walk::Timers {
                after: Some(row.position),
                last_time: Some(read_at),
            }];
        };
        // The later transactions get a walk of their own, so that they need not wait for this one,
        // which may have queued millions of rows.
        let walk = |after_id, last_transaction| Walk::Arrivals {
            has_timer: self.has_timer,
            after_transaction: row.queued_by,
            after_id,
            last_transaction,
        };
        let mut walks = vec![walk(row.position.id, row.queued_by)];
        if row.queued_by + 1 < last_transaction {
            walks.push(walk(i64::MAX, last_transaction));
        }
        walks
    }
}

impl<'r> QueuedRow<'r> {
    fn read(columns: &mut Columns<'r>) -> sqlx::Result<Self> {
        let destination = columns.take()?;
        let tenant = columns.take()?;
        let next_attempt_at = columns.take()?;
        let id = columns.take()?;
        let queued_by = columns.take()?;
        let is_due = columns.take()?;
        Ok(Self {
            destination,
            tenant,
            position: Position {
                next_attempt_at,
                id,
            },
            queued_by,
            is_due,
        })
    }
}

impl DueRows {
    fn add(&mut self, row: &QueuedRow<'_>) {
        if !row.is_due {
            return;
        }
        // Most rows are in a lane that is here already, and need no copy of its names.
        let lanes = self.0.get_mut(row.destination);
        if let Some(first) = lanes.and_then(|lanes| lanes.get_mut(row.tenant)) {
            *first = row.position.min(*first);
            return;
        }
        let lanes = self.0.entry(row.destination.to_owned()).or_default();
        lanes.insert(row.tenant.to_owned(), row.position);
    }
}
