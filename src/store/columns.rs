//! Reading wide rows quickly, and binding many rows as one array for each column.

use outboxd_contract::Event;
use sqlx::Row;
use sqlx::postgres::PgRow;

/// Reads a row's columns from left to right. Looking up each column of each row by its name would
/// be slow enough to show in a profile.
pub(super) struct Columns<'r> {
    row: &'r PgRow,
    next: usize,
}

impl<'r> Columns<'r> {
    pub(super) fn of(row: &'r PgRow) -> Self {
        Self { row, next: 0 }
    }

    pub(super) fn skip(&mut self, count: usize) {
        self.next += count;
    }

    /// Decodes the next column, without checking its type.
    pub(super) fn take<T: sqlx::Decode<'r, sqlx::Postgres>>(&mut self) -> sqlx::Result<T> {
        let index = self.next;
        self.next += 1;
        self.row.try_get_unchecked(index)
    }
}

/// Reads the columns of `events`, in order, with JSON as text. It fails with `RowNotFound` if they
/// are null, as they are where an outer join found no event.
pub(super) fn event(columns: &mut Columns<'_>) -> sqlx::Result<Event> {
    let event_id: Option<i64> = columns.take()?;
    let mut event = Event::default();
    event.event_id = event_id.ok_or(sqlx::Error::RowNotFound)?;
    event.uid = columns.take()?;
    event.event_type = columns.take()?;
    event.event_version = columns.take()?;
    event.aggregate_type = columns.take()?;
    event.aggregate_id = columns.take()?;
    event.aggregate_seq = columns.take()?;
    event.tenant_id = columns.take()?;
    event.tier = columns.take()?;
    event.direction = columns.take()?;
    event.pool = columns.take()?;
    event.actor_type = columns.take()?;
    event.actor_id = columns.take()?;
    event.actor_name = columns.take()?;
    event.actor_metadata = columns.take()?;
    event.source = columns.take()?;
    event.request_id = columns.take()?;
    event.idempotency_key = columns.take()?;
    event.correlation_id = columns.take()?;
    event.causation_id = columns.take()?;
    event.traceparent = columns.take()?;
    event.payload = columns.take()?;
    event.metadata = columns.take()?;
    event.occurred_at = columns.take()?;
    event.recorded_at = columns.take()?;
    Ok(event)
}

/// Collects one field of every row, to bind as an array.
pub(super) fn column<'a, R, T>(rows: &'a [R], field: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(field).collect()
}
