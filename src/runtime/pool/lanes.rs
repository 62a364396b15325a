//! One destination's lanes that have due rows, each with the place where its last claim ended.
//!
//! A claim that starts from that place does not walk over the index entries of finished rows, which
//! an old snapshot keeps alive. A row that commits late may land behind the place. The next survey
//! finds it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::store::claims::Position;

/// Past this many lanes, one is forgotten until a survey finds it again.
const MAX_LANES: usize = 4096;
/// The tenant of the lane that replayed rows are in, as `replay_lane` gives it in SQL. That lane
/// gets nothing while any other lane has a backlog.
const REPLAY: &str = "\u{1}";

#[derive(Default)]
pub(super) struct Lanes {
    by_tenant: BTreeMap<String, Position>,
    /// Lanes are served round-robin, starting after this tenant.
    last_served: String,
    /// A lane other than the replay lane gave all that the last claim asked of it.
    has_live_backlog: bool,
}

/// One lane's part of a claim.
pub(super) struct LaneShare {
    pub(super) tenant: String,
    pub(super) from: Position,
    pub(super) count: usize,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.by_tenant.is_empty()
    }

    /// Adds a lane, or moves the place where its next claim starts.
    pub(super) fn set(&mut self, tenant: String, from: Position) {
        if self.by_tenant.len() >= MAX_LANES && !self.by_tenant.contains_key(&tenant) {
            self.forget_one();
        }
        self.by_tenant.insert(tenant, from);
    }

    /// Forgets the lane that the round-robin would reach last.
    fn forget_one(&mut self) {
        let mut served = self.by_tenant.range::<String, _>(..=&self.last_served);
        let last = served.next_back().or(self.by_tenant.last_key_value());
        if let Some((tenant, _)) = last {
            let tenant = tenant.clone();
            self.by_tenant.remove(&tenant);
        }
    }

    /// Notes that a claim got all that it asked of this lane, ending at `last`.
    pub(super) fn mark_backlog(&mut self, tenant: &str, last: Position) {
        if tenant != REPLAY {
            self.has_live_backlog = true;
        }
        self.set(tenant.to_owned(), last);
    }

    /// Adds a lane, unless it is already there with a place of its own.
    pub(super) fn add_if_missing(&mut self, tenant: &str, from: Position) {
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

    /// Divides `rows` evenly among the next lanes of the round-robin, at most `max_lanes` of them.
    pub(super) fn share(&mut self, rows: usize, max_lanes: usize) -> Vec<LaneShare> {
        if rows == 0 {
            return Vec::new();
        }
        let has_live_backlog = std::mem::take(&mut self.has_live_backlog);
        let mut replay_lane = None;
        if has_live_backlog && self.by_tenant.len() > 1 {
            replay_lane = self.by_tenant.remove_entry(REPLAY);
        }

        let lanes = self.by_tenant.len().min(rows).min(max_lanes);
        let mut shares = Vec::with_capacity(lanes);
        for (index, (tenant, from)) in self.round_robin().take(lanes).enumerate() {
            let remainder = usize::from(index < rows % lanes);
            shares.push(LaneShare {
                tenant: tenant.clone(),
                from: *from,
                count: rows / lanes + remainder,
            });
        }

        self.by_tenant.extend(replay_lane);
        if let Some(last) = shares.last() {
            self.last_served.clone_from(&last.tenant);
        }
        shares
    }

    /// Every lane once, starting after the one that was served last.
    fn round_robin(&self) -> impl Iterator<Item = (&String, &Position)> {
        let lanes = &self.by_tenant;
        let after = lanes.range::<String, _>((Excluded(&self.last_served), Unbounded));
        let up_to = lanes.range::<String, _>((Unbounded, Included(&self.last_served)));
        after.chain(up_to)
    }
}
