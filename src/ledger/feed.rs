//! Follows new events, and what becomes of their dispatches.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::store::{self, Connection, Id, Link, dispatches, events};

/// Small, as each event comes with its payload.
const PAGE: i32 = 100;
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
    cursor: Id,
    /// By event: the status and attempts last shown for each of its dispatches.
    watched: BTreeMap<Id, HashMap<Id, (String, i32)>>,
    is_behind: bool,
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

    /// What has happened since the last call. After an error, nothing is skipped.
    pub(crate) async fn next(&mut self, link: &mut Link) -> store::Result<Vec<Entry>> {
        let read = async |db: &mut Connection| {
            let (events, has_more) =
                events::find(db, &self.filter, events::Range::After(self.cursor.0), PAGE).await?;
            let ids: Vec<Id> = self
                .watched
                .keys()
                .copied()
                .chain(events.iter().map(|event| event.event_id))
                .collect();
            let filter = dispatches::Filter {
                event_ids: Some(ids.iter().map(|id| id.0).collect()),
                ..Default::default()
            };
            let rows = if ids.is_empty() {
                Vec::new()
            } else {
                dispatches::list(db, &filter, None, i64::MAX).await?
            };
            Ok((events, has_more, ids, rows))
        };
        let (events, has_more, event_ids, rows) = link.run(read).await?;

        self.is_behind = has_more;
        self.cursor = events.last().map_or(self.cursor, |event| event.event_id);
        let mut by_event: BTreeMap<Id, Vec<dispatches::Row>> = BTreeMap::new();
        // A run's timers and signals are its own affair.
        let rows = rows
            .into_iter()
            .filter(|row| row.run_id.is_none() || row.dispatch_type != "flow_run");
        rows.rev()
            .for_each(|row| by_event.entry(row.event_id).or_default().push(row));
        let mut events = events.into_iter().peekable();
        let mut entries = Vec::new();
        for event_id in event_ids {
            entries.extend(
                events
                    .next_if(|event| event.event_id == event_id)
                    .map(Box::new)
                    .map(Entry::Event),
            );
            entries.extend(self.news(event_id, by_event.remove(&event_id).unwrap_or_default()));
        }
        while self.watched.len() > MAX_WATCHED {
            self.watched.pop_first();
        }
        Ok(entries)
    }

    /// The rows that have an outcome not yet shown.
    fn news(&mut self, event_id: Id, rows: Vec<dispatches::Row>) -> Vec<Entry> {
        let mut shown = self.watched.remove(&event_id).unwrap_or_default();
        let is_unfinished = rows.iter().any(|row| row.finished_at.is_none());
        let has_outcome = |row: &dispatches::Row| {
            row.status != "processing" && (row.status != "queued" || row.attempts > 0)
        };
        let is_new = |row: &dispatches::Row| {
            let state = (row.status.clone(), row.attempts);
            shown.insert(row.id, state.clone()) != Some(state)
        };
        let news = rows
            .into_iter()
            .filter(has_outcome)
            .filter(is_new)
            .map(|row| Entry::Dispatch(Box::new(row)))
            .collect();
        if is_unfinished {
            self.watched.insert(event_id, shown);
        }
        news
    }
}
