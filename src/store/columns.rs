//! Reading wide rows quickly, and binding many rows as one array for each column.

use outboxd_contract::Event;
use sqlx::Row;
use sqlx::postgres::PgRow;

/// Reads a row left to right. A lookup by name for each column of each row shows in a profile.
pub(super) struct Columns<'r> {
    row: &'r PgRow,
    next: usize,
}

impl<'r> Columns<'r> {
    pub(super) fn of(row: &'r PgRow) -> Self {
        Self { row, next: 0 }
    }

    pub(super) fn take<T: sqlx::Decode<'r, sqlx::Postgres>>(&mut self) -> sqlx::Result<T> {
        self.next += 1;
        self.row.try_get_unchecked(self.next - 1)
    }
}

/// The columns of `events`, in order, with JSON as text.
pub(super) fn event(columns: &mut Columns<'_>) -> sqlx::Result<Event> {
    let mut event = Event::default();
    event.event_id = columns
        .take::<Option<i64>>()?
        .ok_or(sqlx::Error::RowNotFound)?;
    macro_rules! take {
        ($($field:ident),*) => { $(event.$field = columns.take()?;)* };
    }
    take!(
        uid,
        event_type,
        event_version,
        aggregate_type,
        aggregate_id,
        aggregate_seq,
        tenant_id,
        tier,
        direction,
        pool
    );
    take!(
        actor_type,
        actor_id,
        actor_name,
        actor_metadata,
        source,
        request_id,
        idempotency_key,
        correlation_id
    );
    take!(
        causation_id,
        traceparent,
        payload,
        metadata,
        occurred_at,
        recorded_at
    );
    Ok(event)
}

/// One field of every row, to bind as an array.
pub(super) fn column<'a, R, T>(rows: &'a [R], field: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(field).collect()
}
