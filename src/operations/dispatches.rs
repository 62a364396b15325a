//! Listing, retrying and cancelling dispatches.

use super::{Error, Page, Paging, Result, Scope};
use crate::store::dispatches::{self, DeadLetters, FailedAttempt, Outcome, Row, Selection};
pub(crate) use crate::store::dispatches::{Action, Filter, Status};
use crate::store::status::{self, Precision, State};
use crate::store::{Connection, Id};

/// The most dispatches that one batch retries or cancels.
const BATCH_SIZE: i64 = 10_000;

pub(crate) async fn list(
    db: &mut Connection,
    scope: Scope<'_>,
    mut filter: Filter,
    paging: Paging,
) -> Result<Page<Row>> {
    filter.tenant = scope.tenant_filter(filter.tenant)?;
    let rows = dispatches::list(db, &filter, paging.before, paging.limit + 1).await?;
    Ok(Page::first(rows, paging.limit))
}

pub(crate) struct Dispatch {
    pub(crate) row: Row,
    pub(crate) failed_attempts: Vec<FailedAttempt>,
}

pub(crate) async fn get(db: &mut Connection, scope: Scope<'_>, id: i64) -> Result<Dispatch> {
    let Some(row) = dispatches::get(db, id, scope.tenant()).await? else {
        return Err(Error::not_found("dispatch", id));
    };
    let failed_attempts = dispatches::failed_attempts(db, row.id).await?;
    Ok(Dispatch {
        row,
        failed_attempts,
    })
}

/// The state of the destination that a queued dispatch waits for. This is not part of `get`,
/// because it counts that destination's backlog.
pub(crate) async fn destination_state(db: &mut Connection, row: &Row) -> Result<Option<State>> {
    if row.status != Status::Queued {
        return Ok(None);
    }
    let names = std::slice::from_ref(&row.destination);
    for backlog in status::backlogs_of(db, names, Precision::Bounded).await? {
        if backlog.pool.as_ref() == Some(&row.pool) {
            return Ok(Some(backlog.state));
        }
    }
    Ok(None)
}

/// The largest groups of dead and held dispatches.
pub(crate) async fn dead_letters(
    db: &mut Connection,
    scope: Scope<'_>,
) -> Result<Vec<DeadLetters>> {
    Ok(dispatches::dead_letters(db, scope.tenant()).await?)
}

/// How many of the matching dispatches one call changes. A command can take as long as it needs.
/// A route has a deadline, so its client goes on batch by batch.
#[derive(Clone, Copy)]
pub(crate) enum Extent {
    All,
    Batch { after_id: i64 },
}

impl Extent {
    fn select(self, filter: Filter) -> Selection {
        match self {
            Self::All => Selection::all(filter),
            Self::Batch { after_id } => Selection {
                after_id,
                limit: BATCH_SIZE,
                ..Selection::all(filter)
            },
        }
    }
}

/// A retry or a cancellation that has passed every check that needs no database.
pub(crate) struct Change<'a> {
    action: Action,
    scope: Scope<'a>,
    selection: Selection,
}

impl<'a> Change<'a> {
    pub(crate) fn new(
        action: Action,
        scope: Scope<'a>,
        mut filter: Filter,
        extent: Extent,
    ) -> Result<Self> {
        // An empty filter matches everything, which is too easy to ask for by mistake.
        if filter == Filter::default() {
            return Err(Error::NothingSelected);
        }
        for status in filter.statuses.iter().flatten() {
            if !status.is_changeable() {
                return Err(Error::invalid(format!(
                    "a {status} dispatch cannot be {}; only a queued, dead or held one",
                    action.past_tense()
                )));
            }
        }
        filter.tenant = scope.tenant_filter(filter.tenant)?;
        let mut selection = extent.select(filter);
        // A tenant's events also go to the operator's destinations. The tenant may see those
        // dispatches, but may not change them.
        selection.only_own_endpoints = scope.tenant().is_some();
        Ok(Self {
            action,
            scope,
            selection,
        })
    }
}

pub(crate) struct Changed {
    pub(crate) count: i64,
    /// Set if the batch was full, and so more dispatches may match after this id.
    pub(crate) continue_after: Option<Id>,
}

/// Retries or cancels dispatches. If the filter names ids, either all are changed or none is.
pub(crate) async fn apply(db: &mut Connection, change: &Change<'_>) -> Result<Changed> {
    match dispatches::change(db, change.action, &change.selection).await? {
        Outcome::Changed { count, last_id } => {
            let is_full = count == change.selection.limit;
            let continue_after = if is_full { last_id } else { None };
            Ok(Changed {
                count,
                continue_after,
            })
        }
        Outcome::Refused { id } => {
            let row = dispatches::get(db, id, change.scope.tenant()).await?;
            Err(refusal(change.scope, id, row))
        }
    }
}

/// Says why the dispatch `id` could not be changed. `row` is what the caller may see of it.
fn refusal(scope: Scope<'_>, id: i64, row: Option<Row>) -> Error {
    let Some(Row { status, run_id, .. }) = row else {
        return not_changeable(format!("there is no dispatch {id}"));
    };
    let cause = if !status.is_changeable() {
        "it must be queued, dead or held"
    } else if let Some(run_id) = run_id {
        return Error::DispatchOfRun { id, run_id };
    } else if scope.tenant().is_some() {
        "the filters do not match it, or it goes to no endpoint of this tenant"
    } else {
        "the filters do not match it"
    };
    not_changeable(format!("dispatch {id} is {status}; {cause}"))
}

fn not_changeable(cause: String) -> Error {
    Error::conflict("not_changeable", format!("nothing was changed: {cause}"))
}

/// A step's dead call is retried only through its run, so a retry by filter passes over it. If the
/// newest dispatch that still matches is such a call, this gives its run.
pub(crate) async fn run_passed_over(
    db: &mut Connection,
    change: &Change<'_>,
) -> Result<Option<Id>> {
    let mut newest = dispatches::list(db, &change.selection.filter, None, 1).await?;
    match newest.pop() {
        Some(row) if row.status == Status::Dead => Ok(row.run_id),
        _ => Ok(None),
    }
}

/// Cancels one batch of the dispatches that wait for a destination, which is named in full.
pub(crate) async fn cancel_backlog(
    db: &mut Connection,
    destination: String,
    tenant: Option<String>,
) -> Result<()> {
    let filter = Filter {
        destination: Some(destination),
        tenant,
        ..Filter::default()
    };
    let selection = Extent::Batch { after_id: 0 }.select(filter);
    cancel(db, selection).await?;
    Ok(())
}

/// Cancels what replays have queued for a subscription, and no worker has taken.
pub(super) async fn cancel_replayed(
    db: &mut Connection,
    subscription: &str,
    extent: Extent,
) -> Result<Changed> {
    let mut selection = extent.select(Filter::default());
    selection.replayed_to = Some(subscription.to_owned());
    cancel(db, selection).await
}

async fn cancel(db: &mut Connection, selection: Selection) -> Result<Changed> {
    let change = Change {
        action: Action::Cancel,
        scope: Scope::Fleet,
        selection,
    };
    apply(db, &change).await
}
