//! Getting events into the ledger and out of it.

pub(crate) mod borrowed;
pub(crate) mod bus;
pub(crate) mod causation;
pub(crate) mod consumer;
pub(crate) mod feed;
pub(crate) mod input;
pub(crate) mod load;
pub(crate) mod publish;
pub(crate) mod runs;
pub(crate) mod transaction;
