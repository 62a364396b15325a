//! Follows new events, and what becomes of their dispatches.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::store::dispatches::{self, Status};
use crate::store::events::{self, Range};
use crate::store::{self, Connection, Id, Link};

/// This is small, because each event comes with its payload.
const PAGE_SIZE: i32 = 100;
/// Past this many events with unfinished dispatches, the oldest are no longer watched.
const MAX_WATCHED: usize = 5000;

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Entry {
    Event(Box<events::Row>),
    Dispatch(Box<dispatches::Row>),
}

pub(crate) struct Feed {
    filter: events::Filter,
    /// The last event that was reported.
    cursor: Id,
    /// The events that have unfinished dispatches, with what was last reported of each dispatch.
    watched: BTreeMap<Id, HashMap<Id, Progress>>,
    is_behind: bool,
}

/// A dispatch is reported again when this changes.
#[derive(Clone, Copy, PartialEq)]
struct Progress {
    status: Status,
    attempts: i32,
}

/// What one look at the database found.
struct Snapshot {
    new_events: Vec<events::Row>,
    has_more: bool,
    /// The dispatches of the new events and of the watched ones, by event.
    dispatches: HashMap<Id, Vec<dispatches::Row>>,
}

impl Feed {
    /// Starts with the `last` matching events that are already there.
    pub(crate) async fn open(
        connection: &mut Connection,
        filter: events::Filter,
        last: u32,
    ) -> store::Result<Self> {
        let cursor = events::cursor_before_last(connection, last, &filter).await?;
        Ok(Self {
            filter,
            cursor,
            watched: BTreeMap::new(),
            is_behind: true,
        })
    }

    /// Whether more events were waiting at the last call of `next`.
    pub(crate) fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// What has happened since the last call. An error leaves the feed as it was, so the call
    /// after it skips nothing.
    pub(crate) async fn next(&mut self, link: &mut Link) -> store::Result<Vec<Entry>> {
        let mut snapshot = link.run(async |db| self.read(db).await).await?;
        self.is_behind = snapshot.has_more;

        let mut entries = Vec::new();
        let watched_ids: Vec<Id> = self.watched.keys().copied().collect();
        for event_id in watched_ids {
            let rows = snapshot.dispatches.remove(&event_id).unwrap_or_default();
            self.report_outcomes(event_id, rows, &mut entries);
        }
        for event in snapshot.new_events {
            let event_id = event.event_id;
            self.cursor = event_id;
            entries.push(Entry::Event(Box::new(event)));
            let rows = snapshot.dispatches.remove(&event_id).unwrap_or_default();
            self.report_outcomes(event_id, rows, &mut entries);
        }

        while self.watched.len() > MAX_WATCHED {
            self.watched.pop_first();
        }
        Ok(entries)
    }

    async fn read(&self, db: &mut Connection) -> store::Result<Snapshot> {
        let range = Range::After(self.cursor.0);
        let (new_events, has_more) = events::find(db, &self.filter, range, PAGE_SIZE).await?;
        let mut event_ids: Vec<i64> = self.watched.keys().map(|id| id.0).collect();
        event_ids.extend(new_events.iter().map(|event| event.event_id.0));
        let dispatches = dispatches::of_events(db, event_ids).await?;
        Ok(Snapshot {
            new_events,
            has_more,
            dispatches,
        })
    }

    /// Adds an entry for each of an event's dispatches that has an outcome not yet reported. The
    /// event stays watched for as long as any of them is unfinished.
    fn report_outcomes(
        &mut self,
        event_id: Id,
        mut rows: Vec<dispatches::Row>,
        entries: &mut Vec<Entry>,
    ) {
        rows.retain(|row| !row.is_signal_to_run());
        let is_unfinished = rows.iter().any(|row| row.finished_at.is_none());

        let mut reported = self.watched.remove(&event_id).unwrap_or_default();
        for row in rows.into_iter().filter(has_outcome) {
            let progress = Progress {
                status: row.status,
                attempts: row.attempts,
            };
            let previous = reported.insert(row.id, progress);
            if previous != Some(progress) {
                entries.push(Entry::Dispatch(Box::new(row)));
            }
        }
        if is_unfinished {
            self.watched.insert(event_id, reported);
        }
    }
}

fn has_outcome(row: &dispatches::Row) -> bool {
    match row.status {
        Status::Processing => false,
        // A queued dispatch that has had an attempt has failed, and waits for its retry.
        Status::Queued => row.attempts > 0,
        Status::Sent | Status::Dead | Status::Held | Status::Cancelled => true,
    }
}
