//! How much event data a pool may claim, given how much it already holds.
//!
//! Destinations that hang with large events must not use up the memory that the others need. So
//! the answering destinations have one budget, and all the others share a second. There is also a
//! limit on the sum of the two.

use super::lines::{Line, Want};
use super::standing::Standing;
use super::totals::Totals;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// A destination that holds this much claims no more.
pub(super) const PER_DESTINATION: usize = 8 * MIB;
/// A budget that holds this much is tight, and admits little for each destination.
const TIGHT_FROM: usize = 12 * MIB;
/// Hanging destinations leave the rest of their budget to the trials of others.
const MOST_FOR_HANGING: usize = 20 * MIB;
/// A budget that holds this much is full, and admits only small rows.
const FULL_FROM: usize = 28 * MIB;
const SMALL_ROW: usize = 16 * KIB;

/// The largest row that a destination may claim, if there is a limit.
pub(super) fn max_row_bytes(totals: &Totals, standing: Standing) -> Option<usize> {
    let is_full = if standing == Standing::Answering {
        // A destination that stops answering takes its bytes to the other budget, even if that is
        // full. Without a limit on the sum, one after another could do so without end.
        totals[standing].bytes >= FULL_FROM || totals.sum(|usage| usage.bytes) >= 2 * FULL_FROM
    } else {
        totals.doubtful(|usage| usage.bytes) >= FULL_FROM
    };
    is_full.then_some(SMALL_ROW)
}

/// A claim stops after the row that brings it to this size.
pub(super) fn max_claim_bytes(totals: &Totals) -> usize {
    if totals[Standing::Answering].bytes >= TIGHT_FROM {
        256 * KIB
    } else {
        4 * MIB
    }
}

/// Whether the destinations of a line may claim at all.
pub(super) fn admits_line(totals: &Totals, line: Line) -> bool {
    let doubtful = totals.doubtful(|usage| usage.bytes);
    match (line.standing, line.want) {
        (Standing::Answering, _) | (_, Want::Newcomer) => true,
        (Standing::Hanging, Want::Trial) => {
            doubtful < FULL_FROM && totals[Standing::Hanging].bytes < MOST_FOR_HANGING
        }
        (_, Want::Trial) => doubtful < FULL_FROM,
        (_, Want::More) => doubtful < TIGHT_FROM,
    }
}

/// Whether an answering destination that holds `bytes` may claim more.
pub(super) fn admits_answering(totals: &Totals, bytes: usize) -> bool {
    totals[Standing::Answering].bytes < TIGHT_FROM || bytes < MIB
}
