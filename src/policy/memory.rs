//! How much event data a pool claims, given how much it holds.
//!
//! Large events that hang must not use up the room of others, so the terms tighten in steps as the pool fills.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    /// A claim stops after the row that brings it to this size.
    pub(crate) claim_bytes: usize,
    /// It passes over larger rows, which only a survey finds again.
    pub(crate) row_bytes: Option<usize>,
    is_tight: bool,
}

impl Terms {
    pub(crate) fn new(pool_bytes: usize) -> Self {
        let is_tight = pool_bytes >= 12 * MIB;
        let row_bytes = (pool_bytes >= 28 * MIB).then_some(16 * KIB);
        Self {
            claim_bytes: if is_tight { 256 * KIB } else { 4 * MIB },
            row_bytes,
            is_tight,
        }
    }

    /// Whether a destination that holds `bytes` may claim more.
    pub(crate) fn admit(self, bytes: usize, is_answering: bool) -> bool {
        match (self.is_tight, is_answering) {
            (false, _) => bytes < 8 * MIB,
            (true, true) => bytes < MIB,
            (true, false) => bytes == 0,
        }
    }
}
