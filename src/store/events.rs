//! Reading the ledger.

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use outboxd_contract::Event;
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row as _};

use super::columns::{self, Columns};
use super::{Connection, Id, Json, Result};

/// A row of `outboxd.events`.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = Event)]
pub(crate) struct Row {
    pub(crate) event_id: Id,
    pub(crate) uid: uuid::Uuid,
    pub(crate) event_type: String,
    pub(crate) event_version: i32,
    pub(crate) aggregate_type: String,
    pub(crate) aggregate_id: String,
    pub(crate) aggregate_seq: i64,
    pub(crate) tenant_id: Option<String>,
    pub(crate) tier: String,
    pub(crate) direction: Option<String>,
    pub(crate) pool: Option<String>,
    pub(crate) actor_type: String,
    pub(crate) actor_id: String,
    pub(crate) actor_name: Option<String>,
    pub(crate) actor_metadata: Json,
    pub(crate) source: Option<String>,
    pub(crate) request_id: String,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) correlation_id: Option<String>,
    pub(crate) causation_id: Option<Id>,
    pub(crate) traceparent: Option<String>,
    pub(crate) payload: Json,
    pub(crate) metadata: Json,
    pub(crate) occurred_at: DateTime<Utc>,
    pub(crate) recorded_at: DateTime<Utc>,
}

/// Every field that is set must match.
#[derive(Default)]
pub(crate) struct Filter {
    /// A glob, such as `order.*`.
    pub(crate) event_types: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) aggregate_type: Option<String>,
    pub(crate) aggregate_id: Option<String>,
    pub(crate) correlation_id: Option<String>,
    /// These two bound `recorded_at`. `since` is included, and `until` is not.
    pub(crate) since: Option<DateTime<Utc>>,
    pub(crate) until: Option<DateTime<Utc>>,
}

/// The ids that a search covers, and the order in which it gives them.
#[derive(Clone, Copy)]
pub(crate) enum Range {
    /// Oldest first, never passing an event that may still commit.
    After(i64),
    /// Oldest first, and all that is committed. This may pass an event that commits later.
    CommittedAfter(i64),
    /// Oldest first, up to an id that the caller knows to be settled.
    Between { after: i64, through: i64 },
    /// Newest first.
    Before(i64),
}

/// Gives at most `limit` events, and whether more match. It stops early once it has 8 MiB.
pub(crate) async fn find(
    connection: &mut Connection,
    filter: &Filter,
    range: Range,
    limit: i32,
) -> Result<(Vec<Row>, bool)> {
    let (after, through) = match range {
        Range::After(id) => (id, settled(connection).await?),
        Range::CommittedAfter(id) => (id, i64::MAX),
        Range::Between { after, through } => (after, through),
        Range::Before(id) => (0, id.saturating_sub(1)),
    };
    let is_newest_first = matches!(range, Range::Before(_));
    let rows = sqlx::query(sql!("events/find_events"))
        .persistent(false)
        .bind(after)
        .bind(through)
        .bind(limit)
        .bind(is_newest_first)
        .bind(&filter.event_types)
        .bind(&filter.tenant)
        .bind(&filter.aggregate_type)
        .bind(&filter.aggregate_id)
        .bind(&filter.correlation_id)
        .bind(filter.since)
        .bind(filter.until)
        .fetch_all(connection)
        .await?;

    let found: i64 = match rows.first() {
        Some(row) => row.try_get("found")?,
        None => 0,
    };
    let has_more = found > rows.len() as i64;
    let events: sqlx::Result<Vec<Row>> = rows.iter().map(Row::from_row).collect();
    Ok((events?, has_more))
}

/// `id` is an event's `event_id` or its `uid`.
pub(crate) async fn get(connection: &mut Connection, id: &str) -> Result<Option<Row>> {
    let sql = "SELECT * FROM outboxd.readable_events WHERE event_id = $1
               UNION ALL
               SELECT * FROM outboxd.readable_events WHERE uid = $2";
    Ok(sqlx::query_as(sql)
        .bind(id.parse::<i64>().ok())
        .bind(uuid::Uuid::try_parse(id).ok())
        .fetch_optional(connection)
        .await?)
}

/// The cursor that leaves the last `count` matching events to read. Of the filter, only the event
/// types and the tenant count.
pub(crate) async fn cursor_before_last(
    connection: &mut Connection,
    count: u32,
    filter: &Filter,
) -> Result<Id> {
    // The statement adds one to the count.
    let count = i32::try_from(count).unwrap_or(i32::MAX - 1);
    Ok(sqlx::query_scalar(sql!("events/cursor_before_last"))
        .bind(count)
        .bind(&filter.event_types)
        .bind(&filter.tenant)
        .fetch_one(connection)
        .await?)
}

/// The id up to which the ledger is settled: no event with this id or a lower one can still commit.
pub(crate) async fn settled(connection: &mut Connection) -> sqlx::Result<i64> {
    sqlx::query_scalar("SELECT outboxd.settled_event_id()")
        .fetch_one(connection)
        .await
}

/// An event without its JSON.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
#[schema(as = EventSummary)]
pub(crate) struct Summary {
    pub(crate) event_id: Id,
    pub(crate) event_type: String,
    pub(crate) aggregate_type: String,
    pub(crate) aggregate_id: String,
    pub(crate) tenant_id: Option<String>,
    pub(crate) causation_id: Option<Id>,
    pub(crate) recorded_at: DateTime<Utc>,
}

/// An event and its causes, nearest first.
pub(crate) async fn ancestry(
    connection: &mut Connection,
    id: i64,
    limit: i64,
) -> Result<Vec<Summary>> {
    Ok(sqlx::query_as(sql!("events/list_causes"))
        .bind(id)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// The events that name one of `causes` as their cause.
pub(crate) async fn effects(
    connection: &mut Connection,
    causes: &[i64],
    limit: i64,
) -> Result<Vec<Summary>> {
    Ok(sqlx::query_as(sql!("events/list_effects"))
        .persistent(false)
        .bind(causes)
        .bind(limit)
        .fetch_all(connection)
        .await?)
}

/// Which events a consumer reads.
#[derive(Clone)]
pub(crate) struct Selection {
    /// Globs of event types. `None` is every type.
    pub(crate) globs: Option<Vec<String>>,
    pub(crate) tenant: Option<String>,
}

/// Where a consumer's batch ends.
#[derive(sqlx::FromRow)]
pub(crate) struct Extent {
    pub(crate) through_id: i64,
    /// Nothing after this batch can be read yet.
    pub(crate) is_last: bool,
    /// A publisher's transaction is open, and more will be readable once it ends.
    pub(crate) is_held_back: bool,
}

/// Finds where the batch that starts after the event `after` ends, without reading it.
pub(crate) async fn plan_batch(
    connection: &mut Connection,
    after: i64,
    limit: i32,
    selection: &Selection,
) -> sqlx::Result<Extent> {
    sqlx::query_as("SELECT * FROM outboxd.plan_batch($1, $2, $3, $4)")
        .bind(after)
        .bind(limit)
        .bind(&selection.globs)
        .bind(&selection.tenant)
        .fetch_one(connection)
        .await
}

/// Reads the batch that `plan_batch` found.
pub(crate) async fn read_batch(
    connection: &mut Connection,
    after: i64,
    through: i64,
    selection: &Selection,
) -> sqlx::Result<Vec<Event>> {
    if through <= after {
        return Ok(Vec::new());
    }
    sqlx::query(sql!("events/read_batch"))
        .persistent(false)
        .bind(after)
        .bind(through)
        .bind(&selection.globs)
        .bind(&selection.tenant)
        .try_map(|row: PgRow| columns::event(&mut Columns::of(&row)))
        .fetch(connection)
        .try_collect()
        .await
}

/// The id of the first event of a batch that `read_batch` cannot give as it was published.
pub(crate) async fn first_unreadable(
    connection: &mut Connection,
    after: i64,
    through: i64,
    selection: &Selection,
) -> sqlx::Result<Option<i64>> {
    if through <= after {
        return Ok(None);
    }
    sqlx::query_scalar(sql!("events/first_unreadable"))
        .bind(after)
        .bind(through)
        .bind(&selection.globs)
        .bind(&selection.tenant)
        .fetch_one(connection)
        .await
}
