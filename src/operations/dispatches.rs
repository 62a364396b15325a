//! Listing, retrying and cancelling dispatches.

use super::Result;
use crate::store::Connection;
use crate::store::dispatches::{self, Action, Filter};

/// The most dispatches that one batch retries or cancels.
pub(crate) const BATCH_SIZE: i64 = 10_000;

/// Cancels one batch of the dispatches that wait for a destination, which is named in full.
pub(crate) async fn cancel_backlog(
    db: &mut Connection,
    destination: String,
    tenant: Option<String>,
) -> Result<()> {
    let filter = Filter {
        destination: Some(destination),
        tenant,
        stretch: Some((0, BATCH_SIZE)),
        ..Filter::default()
    };
    dispatches::act(db, Action::Cancel, &filter).await?;
    Ok(())
}
