//! The one way in which setting up telemetry can fail.

/// An environment variable is wrong. The text names the variable.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(pub(super) String);
