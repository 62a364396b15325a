//! The limits on the size of a flow and of a run.

/// The most steps that a flow may have.
pub const MAX_STEPS: usize = 200;
/// How deep a flow's steps may be nested.
pub const MAX_NESTING: usize = 5;
/// The most items that one `for_each` may work on at once.
pub const MAX_WIDTH: usize = 100;
/// The most items that one `for_each` may have.
pub(crate) const MAX_ITEMS: usize = 1000;
/// The most steps that one run may begin. The steps under `on_failure` may take the count to twice
/// this, so that they can still run after the limit has failed the run.
pub(crate) const MAX_STEPS_BEGUN: u32 = 10_000;
/// The largest output of one step, and the largest list of items.
pub(crate) const MAX_OUTPUT_BYTES: usize = 1 << 20;
/// The most that all the outputs and lists of one run may add up to.
pub(crate) const MAX_STATE_BYTES: usize = 8 << 20;
/// About how many bytes one transition may read in order to begin steps. A transition that has read
/// this much ends, and another follows, so that a long run does not hold up other runs.
pub(crate) const TRANSITION_BUDGET: usize = 4 << 20;
