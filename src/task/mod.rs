//! A program's own handlers.

mod runner;
mod transaction;
mod types;
pub(crate) mod verdict;

pub(crate) use runner::{Plain, Runner};
pub(crate) use transaction::InTransaction;
pub use types::{Cancellation, Task, TaskResult};
