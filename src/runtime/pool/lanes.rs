//! One destination's lanes that have due rows, each with the place where its last claim ended.
//!
//! A claim that starts from there does not walk the index entries of finished rows, which an old snapshot
//! keeps alive. Rows that commit late, behind that place, are found by the next survey.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::store::claims::Position;

/// Past this, a lane is forgotten until a survey finds it again.
const MAX_LANES: usize = 4096;
/// In place of a tenant, as `replay_lane` in SQL. It gets nothing while another lane has a backlog.
const REPLAY: &str = "\u{1}";

#[derive(Default)]
pub(super) struct Lanes {
    by_tenant: BTreeMap<String, Position>,
    /// The tenant that had the last turn.
    served: String,
    /// A live lane gave all that the last claim asked of it.
    is_live_behind: bool,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.by_tenant.is_empty()
    }

    pub(super) fn set(&mut self, tenant: String, from: Position) {
        if self.by_tenant.len() >= MAX_LANES && !self.by_tenant.contains_key(&tenant) {
            // The lane that has the longest to wait for its next turn.
            let last = self
                .by_tenant
                .range::<String, _>(..=&self.served)
                .next_back()
                .or(self.by_tenant.last_key_value());
            if let Some(last) = last.map(|(tenant, _)| tenant.clone()) {
                self.by_tenant.remove(&last);
            }
        }
        self.by_tenant.insert(tenant, from);
    }

    /// A claim got all that it asked of this lane, up to `last`.
    pub(super) fn has_more(&mut self, tenant: &str, last: Position) {
        self.is_live_behind |= tenant != REPLAY;
        self.set(tenant.to_owned(), last);
    }

    /// Adds a lane, unless it is there with a place of its own.
    pub(super) fn offer(&mut self, tenant: &str, from: Position) {
        if !self.by_tenant.contains_key(tenant) {
            self.set(tenant.to_owned(), from);
        }
    }

    pub(super) fn remove(&mut self, tenant: &str) {
        self.by_tenant.remove(tenant);
    }

    pub(super) fn clear(&mut self) {
        self.by_tenant.clear();
    }

    /// Shares `rows` among at most `max_lanes` lanes, in turn. Gives each tenant, place and count.
    pub(super) fn share(
        &mut self,
        rows: usize,
        max_lanes: usize,
    ) -> Vec<(String, Position, usize)> {
        let must_give_way =
            rows > 0 && std::mem::take(&mut self.is_live_behind) && self.by_tenant.len() > 1;
        let set_aside = must_give_way
            .then(|| self.by_tenant.remove_entry(REPLAY))
            .flatten();
        let lanes = self.by_tenant.len().min(rows).min(max_lanes);
        let after = self
            .by_tenant
            .range::<String, _>((Excluded(&self.served), Unbounded));
        let before = self
            .by_tenant
            .range::<String, _>((Unbounded, Included(&self.served)));
        let share = |(index, (tenant, from)): (usize, (&String, &Position))| {
            (
                tenant.clone(),
                *from,
                rows / lanes + usize::from(index < rows % lanes),
            )
        };
        let shares: Vec<_> = after
            .chain(before)
            .take(lanes)
            .enumerate()
            .map(share)
            .collect();
        self.by_tenant.extend(set_aside);
        if let Some((tenant, ..)) = shares.last() {
            self.served.clone_from(tenant);
        }
        shares
    }
}
