//! Retrying and cancelling dispatches.

use sqlx::Connection as _;

use super::{Filter, filtered};
use crate::store::{Connection, Id, Result, upkeep};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Retry,
    Cancel,
}

impl Action {
    pub(crate) fn past_tense(self) -> &'static str {
        match self {
            Self::Retry => "retried",
            Self::Cancel => "cancelled",
        }
    }
}

/// Which dispatches to change: those that match the filter and all the other fields.
pub(crate) struct Selection {
    pub(crate) filter: Filter,
    /// Only what replays have queued for the subscription of this name.
    pub(crate) replayed_to: Option<String>,
    /// Only what goes to an endpoint that the filter's tenant owns.
    pub(crate) only_own_endpoints: bool,
    /// Only the first `limit` dispatches whose ids are above `after_id`.
    pub(crate) after_id: i64,
    pub(crate) limit: i64,
}

impl Selection {
    /// Everything that matches the filter.
    pub(crate) fn all(filter: Filter) -> Self {
        Self {
            filter,
            replayed_to: None,
            only_own_endpoints: false,
            after_id: 0,
            limit: i64::MAX,
        }
    }
}

pub(crate) enum Outcome {
    Changed {
        count: i64,
        last_id: Option<Id>,
    },
    /// The filter names this id, which is not among the dispatches that can be changed. So nothing
    /// was changed.
    Refused {
        id: i64,
    },
}

#[derive(sqlx::FromRow)]
struct Tally {
    count: i64,
    last_id: Option<Id>,
    first_missed_id: Option<i64>,
}

/// Retries or cancels the selected dispatches that no worker holds. If the filter names ids, either
/// all of them are changed or none is.
pub(crate) async fn change(
    connection: &mut Connection,
    action: Action,
    selection: &Selection,
) -> Result<Outcome> {
    // Each statement is made of three files, so that both choose and count their rows alike.
    let sql = match action {
        Action::Retry => concat!(
            sql!("dispatches/choose_dispatches"),
            sql!("dispatches/retry_dispatches"),
            sql!("dispatches/count_chosen")
        ),
        Action::Cancel => concat!(
            sql!("dispatches/choose_dispatches"),
            sql!("dispatches/cancel_dispatches"),
            sql!("dispatches/count_chosen")
        ),
    };
    if action == Action::Cancel {
        // Cancelled rows move to the history, and no worker may have made today's partition.
        upkeep::extend_history(connection).await?;
    }

    let mut transaction = connection.begin().await?;
    let tally: Tally = filtered(sql, &selection.filter)
        .bind(&selection.replayed_to)
        .bind(action == Action::Retry)
        .bind(selection.after_id)
        .bind(selection.limit)
        .bind(selection.only_own_endpoints)
        .fetch_one(&mut *transaction)
        .await?;
    if let Some(id) = tally.first_missed_id {
        transaction.rollback().await?;
        return Ok(Outcome::Refused { id });
    }
    transaction.commit().await?;
    Ok(Outcome::Changed {
        count: tally.count,
        last_id: tally.last_id,
    })
}
