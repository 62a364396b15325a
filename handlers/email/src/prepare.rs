//! All that is worked out for a mail before the relay is asked.

use std::collections::HashSet;

use outboxd_contract::{Dispatch, Verdict};
use outboxd_cpu::{ENCODE_BYTE, TooHeavy, spend};

use crate::compose::compose;
use crate::draft::{Draft, Recipient};
use crate::mailer::Settings;
use crate::progress::Progress;
use crate::session::{Submission, as_data};
use crate::target::Targets;

/// The cost of comparing two addresses.
const COMPARE_COST: usize = 10;

/// A mail that is ready to send.
pub(crate) struct Prepared {
    pub(crate) submission: Submission,
    /// How a reason names each of the submission's recipients, such as `cc[2]`.
    pub(crate) labels: Vec<String>,
}

/// Turns dispatches into messages.
pub(crate) struct Preparer {
    pub(crate) settings: Settings,
    pub(crate) targets: Targets,
}

impl Preparer {
    /// The mail for the recipients who are left. It runs inside [`Dispatch::compute`].
    pub(crate) fn prepare(&self, dispatch: &Dispatch) -> Result<Prepared, Verdict> {
        let draft = self.draft(dispatch)?;
        let Some(from) = draft.from.as_ref().or(self.settings.from.as_ref()) else {
            return Err(Verdict::rejected(
                "from: set email.from, or give the mail a `from`",
            ));
        };
        let progress = Progress::of(dispatch, self.settings.domain());
        spend_on_composing(&draft, &progress).map_err(|error| Verdict::retry(error.to_string()))?;
        let message = compose(&draft, from, &progress.message_id).map_err(Verdict::rejected)?;

        let mut to = Vec::new();
        let mut labels = Vec::new();
        for recipient in recipients_left(&draft, &progress) {
            to.push(recipient.address.clone());
            labels.push(format!("{}[{}]", recipient.field, recipient.index));
        }
        let submission = Submission {
            from: from.address.clone(),
            has_default_sender: draft.from.is_none(),
            to: to.into(),
            is_ascii: message.is_ascii(),
            data: as_data(&message),
        };
        Ok(Prepared { submission, labels })
    }

    fn draft(&self, dispatch: &Dispatch) -> Result<Draft, Verdict> {
        let target = self.targets.of(dispatch).map_err(Verdict::rejected)?;
        let templates = &self.settings.templates;
        Draft::new(&target, dispatch, templates).map_err(|reason| {
            // The template that a subscription names existed when the subscription was checked. If
            // this worker lacks it, the worker was started before the template was added.
            let name = target.fixed_template();
            let lacks_template = name.is_some_and(|name| !templates.contains_key(&name));
            if dispatch.is_checked && lacks_template {
                Verdict::retry(format!("{reason}; restart this worker"))
            } else {
                Verdict::rejected(reason)
            }
        })
    }
}

fn spend_on_composing(draft: &Draft, progress: &Progress) -> Result<(), TooHeavy> {
    let settled = progress.accepted.len() + progress.refused.len();
    spend(draft.recipients().count() * settled * COMPARE_COST)?;
    spend(draft.content_bytes() * ENCODE_BYTE)
}

/// The recipients for whom the relay has given no final answer. An address that the mail has twice
/// is listed once.
fn recipients_left<'a>(draft: &'a Draft, progress: &Progress) -> Vec<Recipient<'a>> {
    let mut seen = HashSet::new();
    let mut left = Vec::new();
    for recipient in draft.recipients() {
        if progress.is_settled(recipient.address) {
            continue;
        }
        let is_new = seen.insert(recipient.address.to_string().to_ascii_lowercase());
        if is_new {
            left.push(recipient);
        }
    }
    left
}
