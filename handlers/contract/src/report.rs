//! What an attempt leaves behind, beside its verdict.

/// What a handler wants stored beside its verdict. The runtime writes it in the same transaction as
/// the attempt's outcome.
#[derive(Clone, Default)]
pub struct Report {
    /// JSON text that later attempts see as [`crate::Dispatch::progress`], and users as `result`.
    pub progress: Option<String>,
    /// Events to publish, as arguments of `publish`.
    pub events: Vec<serde_json::Value>,
    /// An event to publish only if the dispatch ends `dead`.
    pub event_if_dead: Option<serde_json::Value>,
    /// Who decides what becomes of the dispatch's row.
    pub ending: Ending,
}

/// Who decides what becomes of a row.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Ending {
    /// The runtime decides, by the verdict.
    #[default]
    ByVerdict,
    /// The handler has marked the row `sent` itself.
    Recorded,
    /// The handler was asked to stop, so this does not count as an attempt.
    Released,
}
