//! How much event data a pool may claim, given how much it already holds.
//!
//! A destination that hangs with large events must not use up the memory that other destinations
//! need. So the terms get stricter in steps as the pool fills.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// A pool that holds this much makes small claims, and admits little for each destination.
const TIGHT_FROM: usize = 12 * MIB;
/// A pool that holds this much also claims only small rows.
const SMALL_ROWS_FROM: usize = 28 * MIB;

/// The limits on the size of a pool's next claim.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    /// The claim stops after the row that brings it to this size.
    pub(crate) claim_bytes: usize,
    /// The claim passes over rows that are larger than this. Only a survey finds them again.
    pub(crate) row_bytes: Option<usize>,
    is_tight: bool,
}

impl Terms {
    /// The terms for a pool that holds `pool_bytes` of event data.
    pub(crate) fn new(pool_bytes: usize) -> Self {
        let is_tight = pool_bytes >= TIGHT_FROM;
        let claim_bytes = if is_tight { 256 * KIB } else { 4 * MIB };
        let row_bytes = if pool_bytes >= SMALL_ROWS_FROM {
            Some(16 * KIB)
        } else {
            None
        };
        Self {
            claim_bytes,
            row_bytes,
            is_tight,
        }
    }

    /// Whether a destination that holds `bytes` may claim more.
    pub(crate) fn admit(self, bytes: usize, is_answering: bool) -> bool {
        if !self.is_tight {
            bytes < 8 * MIB
        } else if is_answering {
            bytes < MIB
        } else {
            bytes == 0
        }
    }
}
