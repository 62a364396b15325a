//! A pool's decisions.

pub(crate) mod load;
pub(crate) mod memory;
pub(crate) mod prefetch;
pub(crate) mod slots;
