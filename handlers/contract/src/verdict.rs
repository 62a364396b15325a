//! How an attempt ends.

use std::time::Duration;

/// What became of one attempt. A reason is stored in `last_error` and reaches logs and spans, so it
/// must hold no secret.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The destination has received the message.
    Delivered {
        /// JSON text for the dispatch's `result` column.
        result: Option<String>,
    },
    /// The attempt failed, and a later one may work.
    Retry {
        /// What went wrong.
        reason: String,
        /// The least time that this dispatch should wait.
        after: Option<Duration>,
    },
    /// The destination wants less traffic. This is a failed attempt, and all of the destination's
    /// dispatches wait.
    Throttled {
        /// What the destination said.
        reason: String,
        /// How long the destination asked them to wait.
        after: Option<Duration>,
    },
    /// No dispatch can work until someone acts, as with a wrong password. No attempt is spent, so
    /// the backlog is kept.
    Unavailable {
        /// What went wrong.
        reason: String,
    },
    /// This dispatch can never work as it stands. It ends `dead`.
    Rejected {
        /// What went wrong.
        reason: String,
    },
    /// The destination wants no more messages. It is disabled, and its backlog is kept.
    Gone {
        /// What the destination said.
        reason: String,
    },
}

impl Verdict {
    /// [`Self::Retry`], on the usual schedule.
    pub fn retry(reason: impl Into<String>) -> Self {
        Self::Retry {
            reason: reason.into(),
            after: None,
        }
    }

    /// [`Self::Rejected`].
    pub fn rejected(reason: impl Into<String>) -> Self {
        Self::Rejected {
            reason: reason.into(),
        }
    }

    /// [`Self::Unavailable`].
    pub fn unavailable(reason: impl Into<String>) -> Self {
        Self::Unavailable {
            reason: reason.into(),
        }
    }

    /// The same verdict, with its reason changed.
    #[must_use]
    pub fn map_reason(mut self, change: impl FnOnce(&str) -> String) -> Self {
        match &mut self {
            Self::Delivered { .. } => {}
            Self::Retry { reason, .. }
            | Self::Throttled { reason, .. }
            | Self::Unavailable { reason }
            | Self::Rejected { reason }
            | Self::Gone { reason } => *reason = change(reason),
        }
        self
    }
}
