//! What a pool asks its claimer to claim, and what comes back.

use std::sync::Arc;
use std::time::Instant;

use super::job::Job;
use crate::policy::pool::memory::Terms;
use crate::runtime::routes::Route;
use crate::store::claims::{LaneClaim, Position};

/// What to claim.
#[derive(Default)]
pub(in crate::runtime) struct Plan {
    /// The lanes of one destination stand together.
    pub(super) lanes: Vec<LaneClaim>,
    /// The route of each of `lanes`.
    pub(super) routes: Vec<Arc<Route>>,
    /// The indexes of the lanes that should give a row that was never tried, in place of their
    /// first row. A probe of an open breaker asks for this, as the old rows may be the trouble.
    pub(super) wanting_untried: Vec<usize>,
    /// The limits on the claim's size in bytes.
    pub(super) terms: Terms,
}

impl Plan {
    /// How many rows the plan asks for in all.
    pub(super) fn rows(&self) -> usize {
        self.lanes.iter().map(|lane| lane.count).sum()
    }
}

pub(in crate::runtime) struct ClaimAnswer {
    /// The plan as it was carried out. The lanes of a postponed destination ask for no rows.
    pub(super) plan: Plan,
    pub(super) jobs: Vec<Job>,
    pub(super) postponed: Vec<Postponed>,
    pub(super) duplicates: Vec<Duplicate>,
}

/// A destination whose rate had no permits left.
pub(super) struct Postponed {
    pub(super) route_number: usize,
    /// When to ask for permits again.
    pub(super) until: Instant,
}

/// A row that was claimed, and then cancelled as a duplicate.
pub(super) struct Duplicate {
    /// An index into the plan's lanes.
    pub(super) lane_index: usize,
    pub(super) position: Position,
}
