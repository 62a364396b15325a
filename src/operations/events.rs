//! Reading the ledger.

use super::{Error, Page, Result, Scope};
use crate::ledger::causation::{self, Tree};
use crate::store::Connection;
use crate::store::events::{self, Row};
pub(crate) use crate::store::events::{Filter, Range};

/// A page of the events that match. It has fewer than `limit` events if they are very large.
pub(crate) async fn find(
    db: &mut Connection,
    scope: Scope<'_>,
    mut filter: Filter,
    range: Range,
    limit: i32,
) -> Result<Page<Row>> {
    filter.tenant = scope.tenant_filter(filter.tenant)?;
    let (rows, has_more) = events::find(db, &filter, range, limit).await?;
    Ok(Page { rows, has_more })
}

/// `id` is an event's id or its uid.
pub(crate) async fn get(db: &mut Connection, scope: Scope<'_>, id: &str) -> Result<Row> {
    match events::get(db, id).await? {
        Some(event) if scope.includes(event.tenant_id.as_deref()) => Ok(event),
        _ => Err(Error::not_found("event", id)),
    }
}

/// The causes and effects of the event that has this id or uid. Also gives that event's id.
pub(crate) async fn tree(db: &mut Connection, scope: Scope<'_>, id: &str) -> Result<(Tree, i64)> {
    let event_id = match id.parse() {
        Ok(event_id) => event_id,
        Err(_) => get(db, scope, id).await?.event_id.0,
    };
    match causation::around(db, event_id, scope.tenant()).await? {
        Some(tree) => Ok((tree, event_id)),
        None => Err(Error::not_found("event", id)),
    }
}

/// Follows the events that match a filter. It keeps no place: each read says where the next starts.
pub(crate) struct Follower {
    filter: Filter,
    page_size: i32,
}

pub(crate) struct Followed {
    pub(crate) page: Page<Row>,
    /// The id to read after next.
    pub(crate) cursor: i64,
}

impl Follower {
    pub(crate) fn new(scope: Scope<'_>, mut filter: Filter, page_size: i32) -> Result<Self> {
        filter.tenant = scope.tenant_filter(filter.tenant)?;
        Ok(Self { filter, page_size })
    }

    /// Checks that the database accepts the filter, and gives the cursor that follows from now on.
    pub(crate) async fn start(&self, db: &mut Connection) -> Result<i64> {
        // This range holds one event at most, so the search costs next to nothing.
        events::find(db, &self.filter, Range::Before(2), 1).await?;
        Ok(events::settled(db).await?)
    }

    /// The next events after `cursor`. It never passes an event that may still commit.
    pub(crate) async fn read(&self, db: &mut Connection, cursor: i64) -> Result<Followed> {
        let settled = events::settled(db).await?;
        let range = Range::Between {
            after: cursor,
            through: settled,
        };
        let (rows, has_more) = events::find(db, &self.filter, range, self.page_size).await?;

        let mut cursor = rows.last().map_or(cursor, |row| row.event_id.0);
        if !has_more {
            // The rest of the range did not match, and need not be searched again.
            cursor = cursor.max(settled);
        }
        let page = Page { rows, has_more };
        Ok(Followed { page, cursor })
    }
}
