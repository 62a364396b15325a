//! Listing destinations, with their health and their backlogs.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Page, Result, Scope, controls};
use crate::store::Connection;
use crate::store::destinations::{self, OVERDUE_SECONDS};
use crate::store::status::{self, Backlog, Counts, Precision, State};

// A destination, with its backlogs in all pools added up.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Destination {
    destination: String,
    state: State,
    disabled_reason: Option<String>,
    /// Ordering keys whose head is dead or held.
    stuck_keys: i64,
    #[serde(flatten)]
    counts: Counts,
}

impl Destination {
    fn idle(name: &str) -> Self {
        Self {
            destination: name.to_owned(),
            state: State::Ok,
            disabled_reason: None,
            stuck_keys: 0,
            counts: Counts::default(),
        }
    }

    /// Adds its backlog in one more pool. Of the pools' states, the first that is not `Ok` is kept.
    fn add(&mut self, backlog: Backlog) {
        self.counts.add(&backlog.counts);
        self.stuck_keys += backlog.stuck_keys;
        self.disabled_reason = backlog.disabled_reason;
        if self.state == State::Ok {
            self.state = backlog.state;
        }
    }
}

/// Which page of which destinations is wanted.
pub(crate) struct Query {
    /// Only this tenant's endpoints.
    pub(crate) tenant: Option<String>,
    /// Only those whose names start with this.
    pub(crate) prefix: String,
    /// Only those that need attention.
    pub(crate) only_troubled: bool,
    /// Count every row, however many there are.
    pub(crate) wants_exact: bool,
    /// The page starts after this name.
    pub(crate) after: String,
    pub(crate) limit: i64,
}

impl Query {
    /// The lowest name that the page can have.
    fn first_name(&self) -> String {
        // No name has a NUL, so this is the very next name after `after`.
        let next = format!("{}\u{1}", self.after);
        next.max(self.prefix.clone())
    }
}

/// Only the destinations of the page are counted, so its cost does not depend on the others.
pub(crate) async fn list(
    db: &mut Connection,
    scope: Scope<'_>,
    mut query: Query,
) -> Result<Page<Destination>> {
    query.tenant = scope.tenant_filter(query.tenant)?;
    let precision = Precision::choose(db, query.wants_exact).await?;

    let mut names = find_names(db, &query, precision).await?;
    names.retain(|name| *name > query.after && name.starts_with(&query.prefix));
    let names = Page::first(names, query.limit);

    let mut by_name = BTreeMap::new();
    for name in &names.rows {
        by_name.insert(name, Destination::idle(name));
    }
    for backlog in status::backlogs_of(db, &names.rows, precision).await? {
        if let Some(destination) = by_name.get_mut(&backlog.destination) {
            destination.add(backlog);
        }
    }
    Ok(Page {
        rows: by_name.into_values().collect(),
        has_more: names.has_more,
    })
}

/// Names in order, which include those of the page and the one after it.
async fn find_names(
    db: &mut Connection,
    query: &Query,
    precision: Precision,
) -> Result<Vec<String>> {
    if let Some(tenant) = &query.tenant {
        let endpoints = controls::endpoints_of(db, tenant).await?;
        let names: Vec<String> = endpoints.into_iter().map(|own| own.name).collect();
        if !query.only_troubled {
            return Ok(names);
        }
        let backlogs = status::backlogs_of(db, &names, precision).await?;
        return Ok(troubled_among(backlogs));
    }

    let from = query.first_name();
    let limit = query.limit + 1;
    if !query.only_troubled {
        return Ok(destinations::list(db, &from, limit).await?);
    }
    match precision {
        Precision::Exact => Ok(troubled_among(status::all_backlogs(db).await?)),
        Precision::Bounded => Ok(destinations::troubled(db, &from, limit).await?),
    }
}

fn troubled_among(backlogs: Vec<Backlog>) -> Vec<String> {
    let troubled = backlogs.into_iter().filter(is_troubled);
    let mut names: Vec<String> = troubled.map(|backlog| backlog.destination).collect();
    names.dedup();
    names
}

/// `destinations::troubled` has the same rule, but finds an unknown destination only once it is
/// overdue.
fn is_troubled(backlog: &Backlog) -> bool {
    let counts = &backlog.counts;
    let is_held_up = matches!(
        backlog.state,
        State::Disabled | State::Paused | State::BreakerOpen | State::Unknown | State::Stalled
    );
    let is_overdue = counts.oldest_due_seconds >= Some(OVERDUE_SECONDS);
    is_held_up || is_overdue || counts.dead + counts.held > 0
}
