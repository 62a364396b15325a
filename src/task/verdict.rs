//! What a task handler says of its attempt.

use std::time::Duration;

use outboxd_contract::Verdict as Inner;
use serde::Serialize;

/// What became of one attempt. A reason is stored in `last_error`, and reaches logs and spans.
/// Values of the payload are removed from it, but you must keep secrets out of it yourself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Verdict(pub(super) Inner);

impl Verdict {
    /// The work is done, and the dispatch is `sent`.
    pub fn delivered() -> Self {
        Self(Inner::Delivered { result: None })
    }

    /// Like [`Self::delivered`], with a value for the dispatch's `result`. A value that PostgreSQL
    /// cannot store as JSON is left out.
    pub fn delivered_with(result: impl Serialize) -> Self {
        Self(Inner::Delivered {
            result: serde_json::to_string(&result).ok(),
        })
    }

    /// The task may work later. It is tried again on the usual schedule, until its attempts are
    /// spent.
    pub fn retry(reason: impl Into<String>) -> Self {
        Self(Inner::retry(reason))
    }

    /// Like [`Self::retry`], but the next attempt comes no sooner than `wait` from now.
    pub fn retry_after(reason: impl Into<String>, wait: Duration) -> Self {
        Self(Inner::Retry {
            reason: reason.into(),
            after: Some(wait),
        })
    }

    /// The attempt failed, and every dispatch of this task takes a break, on every worker.
    pub fn throttled(reason: impl Into<String>, wait: Duration) -> Self {
        Self(Inner::Throttled {
            reason: reason.into(),
            after: Some(wait),
        })
    }

    /// The dispatch can never work as it stands, so it becomes `dead`.
    pub fn rejected(reason: impl Into<String>) -> Self {
        Self(Inner::rejected(reason))
    }

    /// No dispatch of this task can work until someone acts, as with a wrong password. No attempt
    /// is spent.
    pub fn unavailable(reason: impl Into<String>) -> Self {
        Self(Inner::unavailable(reason))
    }
}
