//! The interface between the outboxd runtime and its handlers.
//!
//! A [`Handler`] makes one attempt at a [`Dispatch`] and returns a [`Verdict`]. It never sleeps or
//! loops: the runtime owns retries, limits and leases.

mod conceal;
mod confidential;
mod dispatch;
mod envelope;
mod event;
mod report;
mod text;
mod unescape;
mod verdict;

use std::future::Future;
use std::pin::Pin;

pub use conceal::conceal;
pub use confidential::Confidential;
pub use dispatch::{Dispatch, Step};
pub use event::Event;
pub use report::{Ending, Report};
pub use text::{one_line, with_causes};
pub use verdict::Verdict;

/// An attempt in progress. The runtime drops it when the worker must exit.
pub type Attempt<'a> = Pin<Box<dyn Future<Output = Verdict> + Send + 'a>>;

/// Delivers to one destination. It is called for many dispatches at once.
pub trait Handler: Send + Sync + 'static {
    /// Makes one attempt. A panic counts as a failed attempt of this dispatch alone.
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a>;
}
