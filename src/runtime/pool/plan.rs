//! What a pool asks its claimer to claim.

use std::sync::Arc;
use std::time::Instant;

use crate::policy::memory::Terms;
use crate::runtime::routes::Route;
use crate::store::claims::{LaneClaim, Position};

/// What to claim.
#[derive(Default)]
pub(in crate::runtime) struct Plan {
    pub(super) asks: Vec<LaneClaim>,
    /// The route of each ask. Those of one destination stand together.
    pub(super) routes: Vec<Arc<Route>>,
    /// Asks that should take a new row, not the lane's first.
    pub(super) new_rows: Vec<usize>,
    pub(super) terms: Terms,
    /// In the answer: destinations whose rate is used up, and when to ask again. Their asks were cut to nothing.
    pub(super) postponed: Vec<(usize, Instant)>,
    /// In the answer: the ask and place of each row that was claimed, and then cancelled as a duplicate.
    pub(super) duplicates: Vec<(usize, Position)>,
}
