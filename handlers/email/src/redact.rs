//! Making the relay's words fit for a reason.

use std::collections::HashMap;

use lettre::Address;
use outboxd_contract::{Confidential, Dispatch, one_line};
use outboxd_cpu::spend;

/// How much of the relay's reply is kept in a reason.
const MAX_REPLY_CHARS: usize = 300;
/// The cost of searching a reply for one address.
const SEARCH_COST: usize = 300;

/// Removes the password, the recipients' addresses and the payload's values from replies.
pub(crate) struct Redactor {
    /// The relay's host and port, with which each reason starts.
    pub(crate) relay_address: String,
    pub(crate) confidential: Confidential,
}

impl Redactor {
    /// The reason for each of `replies`. It runs inside [`Dispatch::compute`].
    pub(crate) fn reasons(
        &self,
        replies: &[String],
        to: &[Address],
        dispatch: &Dispatch,
    ) -> Vec<String> {
        // Concealing reads the whole payload, and many recipients often get the same reply.
        let mut known: HashMap<String, String> = HashMap::new();
        let mut reasons = Vec::new();
        for reply in replies {
            if spend(to.len() * SEARCH_COST).is_err() {
                break;
            }
            let mut text = self.confidential.redact(reply);
            for address in to {
                text = text.replace(&address.to_string(), "[address]");
            }
            let reason = known.entry(text).or_insert_with_key(|text| {
                let text = one_line(&dispatch.conceal(text), MAX_REPLY_CHARS);
                format!("{}: {text}", self.relay_address)
            });
            reasons.push(reason.clone());
        }
        reasons
    }
}
