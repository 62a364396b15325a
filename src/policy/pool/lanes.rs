//! One destination's lanes that have due rows, each with the place where its next claim starts.
//!
//! A claim that starts from that place does not walk over the index entries of finished rows, which
//! an old snapshot keeps alive. If a row lands behind the place, as one that commits late does, the
//! place moves back to that row.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use chrono::{DateTime, Utc};

/// The tenant of the lane that replayed rows are in, as `replay_lane` gives it in SQL. That lane
/// gets nothing while any other lane has a backlog.
const REPLAY: &str = "\u{1}";

/// Names a lane among those of its destination. It is empty for events that have no tenant.
pub(crate) type Tenant = Arc<str>;

/// A place in a lane's order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) next_attempt_at: DateTime<Utc>,
    pub(crate) id: i64,
}

#[derive(Default)]
pub(super) struct Lanes {
    by_tenant: BTreeMap<Tenant, Position>,
    turn: Turn,
    /// As it was before lanes were last taken out.
    earlier_turn: Turn,
}

/// What decides which lanes are next.
#[derive(Default, Clone)]
struct Turn {
    /// Lanes are served round-robin, starting after this tenant.
    last_served: Option<Tenant>,
    /// A lane other than the replay lane gave all that the last claim asked of it.
    has_live_backlog: bool,
}

/// One lane's part of a claim.
pub(super) struct LaneShare {
    pub(super) tenant: Tenant,
    pub(super) from: Position,
    pub(super) count: usize,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.by_tenant.is_empty()
    }

    /// Since when one of the lanes has had a due row.
    pub(super) fn due_since(&self) -> Option<DateTime<Utc>> {
        let (_, position) = self.by_tenant.first_key_value()?;
        Some(position.next_attempt_at)
    }

    /// Notes that the lane may have due rows from this place on.
    pub(super) fn add(&mut self, tenant: Tenant, from: Position) {
        let known = self.by_tenant.entry(tenant).or_insert(from);
        *known = from.min(*known);
    }

    /// Notes that a claim got all that it asked of this lane, ending at `last`.
    pub(super) fn add_backlog(&mut self, tenant: Tenant, last: Position) {
        if &*tenant != REPLAY {
            self.turn.has_live_backlog = true;
        }
        self.add(tenant, last);
    }

    /// Adds a lane again that was taken out but could not be asked for rows. It keeps its turn.
    /// Otherwise, under a rate that refuses every other claim, one of two lanes would get none.
    pub(super) fn add_unserved(&mut self, tenant: Tenant, from: Position) {
        self.turn = self.earlier_turn.clone();
        self.add(tenant, from);
    }

    /// Moves all the lanes of `other` here.
    pub(super) fn take_over(&mut self, other: &mut Self) {
        for (tenant, from) in std::mem::take(&mut other.by_tenant) {
            self.add(tenant, from);
        }
    }

    pub(super) fn clear(&mut self) {
        self.by_tenant.clear();
    }

    /// Takes out the next lanes of the round-robin, at most `max_lanes` of them, and divides `rows`
    /// evenly among them.
    ///
    /// A lane is taken out for as long as its claim lasts, and is added again if it has more rows.
    /// If it stayed, a row could arrive in it just after the claim had found it empty, and the
    /// claim's answer would then remove the lane with that row in it.
    pub(super) fn take(&mut self, rows: usize, max_lanes: usize) -> Vec<LaneShare> {
        self.earlier_turn = self.turn.clone();
        let has_live_backlog = std::mem::take(&mut self.turn.has_live_backlog);
        let mut replay_lane = None;
        if has_live_backlog && self.by_tenant.len() > 1 {
            replay_lane = self.by_tenant.remove_entry(REPLAY);
        }

        let lanes = self.by_tenant.len().min(rows).min(max_lanes);
        let mut shares = Vec::with_capacity(lanes);
        while shares.len() < lanes
            && let Some((tenant, from)) = self.take_next()
        {
            let remainder = usize::from(shares.len() < rows % lanes);
            shares.push(LaneShare {
                tenant,
                from,
                count: rows / lanes + remainder,
            });
        }

        self.by_tenant.extend(replay_lane);
        if self.by_tenant.is_empty() {
            // An emptied map keeps its last node, which is larger than all the rest of a queue.
            self.by_tenant = BTreeMap::new();
        }
        shares
    }

    fn take_next(&mut self) -> Option<(Tenant, Position)> {
        let after = self.turn.last_served.as_deref().map_or(Unbounded, Excluded);
        let next = self.by_tenant.range::<str, _>((after, Unbounded)).next();
        let (tenant, _) = next.or(self.by_tenant.first_key_value())?;
        let tenant = Arc::clone(tenant);
        self.turn.last_served = Some(Arc::clone(&tenant));
        self.by_tenant.remove_entry(&tenant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(id: i64) -> Position {
        Position {
            next_attempt_at: DateTime::UNIX_EPOCH,
            id,
        }
    }

    /// Takes lanes, and adds them again as a claim does that gets all that it asked for.
    fn serve(lanes: &mut Lanes, rows: usize) -> Vec<String> {
        let mut served = Vec::new();
        for share in lanes.take(rows, 2) {
            served.push(format!("{}:{}", share.tenant, share.count));
            lanes.add_backlog(share.tenant, share.from);
        }
        served
    }

    #[test]
    fn lanes_are_served_round_robin_with_even_shares() {
        let mut lanes = Lanes::default();
        for tenant in ["", "a", "b"] {
            lanes.add(tenant.into(), at(1));
        }
        assert_eq!(serve(&mut lanes, 5), [":3", "a:2"]);
        assert_eq!(serve(&mut lanes, 5), ["b:3", ":2"]);
        assert_eq!(serve(&mut lanes, 1), ["a:1"]);
    }

    #[test]
    fn a_row_that_lands_behind_a_claim_under_way_is_not_passed_over() {
        let mut lanes = Lanes::default();
        lanes.add("a".into(), at(10));
        let claimed = lanes.take(5, 1).remove(0);
        lanes.add("a".into(), at(3));
        lanes.add_backlog(claimed.tenant, at(14));
        assert_eq!(lanes.take(5, 1)[0].from, at(3));
    }

    #[test]
    fn a_replay_gives_way_to_a_live_backlog() {
        let mut lanes = Lanes::default();
        lanes.add(REPLAY.into(), at(1));
        lanes.add_backlog("a".into(), at(1));
        assert_eq!(serve(&mut lanes, 4), ["a:4"]);
        assert_eq!(lanes.take(4, 2).len(), 1);
        assert_eq!(serve(&mut lanes, 4), ["\u{1}:4"]);
    }
}
