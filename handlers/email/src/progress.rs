//! Which recipients the relay has accepted, and which it has refused.

use std::collections::BTreeMap;

use lettre::Address;
use outboxd_contract::Dispatch;
use serde::{Deserialize, Serialize};

/// This is kept as JSON in the dispatch's row from one attempt to the next, and is the dispatch's
/// `result` in the end.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    /// The `Message-ID`, which every attempt repeats.
    pub(crate) message_id: String,
    pub(crate) accepted: Vec<String>,
    /// The reason for each refused address. A 5xx reply is final until an operator retries the
    /// dispatch.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) refused: BTreeMap<String, String>,
}

impl Progress {
    /// What the dispatch's earlier attempts have left. `domain` is for a new message id.
    pub(crate) fn of(dispatch: &Dispatch, domain: &str) -> Self {
        let mut progress: Self = match &dispatch.progress {
            Some(json) => serde_json::from_str(json).unwrap_or_default(),
            None => Self::default(),
        };
        if progress.message_id.is_empty() {
            progress.message_id = format!("<{}@{domain}>", dispatch.message_id());
        }
        // An operator's retry starts the count of attempts again.
        if dispatch.attempt == 1 {
            progress.refused.clear();
        }
        progress
    }

    /// Whether the relay has given its final answer for this address.
    pub(crate) fn is_settled(&self, address: &Address) -> bool {
        self.accepted
            .iter()
            .chain(self.refused.keys())
            .any(|known| known.eq_ignore_ascii_case(address.as_ref()))
    }
}
