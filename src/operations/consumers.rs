//! Showing, moving and removing consumers' cursors. A cursor spans all tenants, so none of these
//! operations takes a scope.

use super::{Error, Result};
use crate::store::consumers::{self, Overview};
use crate::store::{self, Connection, Id};

/// Every consumer with its lag, in order of name, and the transactions that hold them back.
pub(crate) async fn overview(db: &mut Connection) -> Result<Overview> {
    Ok(consumers::overview(db).await?)
}

/// Where a cursor is to be put.
#[derive(Clone, Copy)]
pub(crate) enum Position {
    /// After the event with this id. 0 is the start of the ledger.
    After(i64),
    /// After the latest event that can be read yet.
    Latest,
}

/// Moves a cursor, and gives the id of the event that it then stands after.
pub(crate) async fn reset(db: &mut Connection, name: &str, position: Position) -> Result<Id> {
    let after = match position {
        Position::After(event_id) => Some(event_id),
        Position::Latest => None,
    };
    consumers::reset(db, name, after).await.map_err(classify)
}

/// Forgets a consumer. The schema refuses this while a worker runs the consumer.
pub(crate) async fn remove(db: &mut Connection, name: &str) -> Result<()> {
    consumers::remove(db, name).await.map_err(classify)
}

fn classify(error: store::Error) -> Error {
    Error::from_store_about("consumer", error)
}
