//! Who has the mail, and who will not get it. It is kept in the dispatch's row from one attempt to the next.

use std::collections::BTreeMap;

use lettre::Address;
use outboxd_contract::Dispatch;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    pub(crate) message_id: String,
    pub(crate) accepted: Vec<String>,
    /// With the reason. A server's 5xx is final until an operator retries the dispatch.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) refused: BTreeMap<String, String>,
}

impl Progress {
    pub(crate) fn of(dispatch: &Dispatch, domain: &str) -> Self {
        let mut progress: Self = dispatch
            .progress
            .as_deref()
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default();
        if progress.message_id.is_empty() {
            progress.message_id = format!("<{}@{domain}>", dispatch.message_id());
        }
        if dispatch.attempt == 1 {
            progress.refused.clear();
        }
        progress
    }

    pub(crate) fn is_settled(&self, address: &Address) -> bool {
        self.accepted
            .iter()
            .chain(self.refused.keys())
            .any(|known| known.eq_ignore_ascii_case(address.as_ref()))
    }
}
