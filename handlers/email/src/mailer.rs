//! One attempt at a mail, from its dispatch to its verdict.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict, one_line};

use crate::compose::compose;
use crate::connect::Relay;
use crate::draft::{Draft, Recipient, Template};
use crate::header::Mailbox;
use crate::progress::Progress;
use crate::report::Outcome;
use crate::session::{Connections, Replies, Submission};
use crate::target::Targets;

/// How much of the relay's reply is kept in a reason.
const MAX_REPLY_CHARS: usize = 300;

/// The settings for mail, other than those of the relay.
#[derive(Clone, Default)]
pub struct Settings {
    /// The sender of a mail that names none.
    pub from: Option<Mailbox>,
    /// The time limit for all of one attempt's exchange with the relay.
    pub timeout: Duration,
    /// Whether to publish `email.sent` and `email.failed`.
    pub has_events: bool,
    /// The folders under `templates/`, by name.
    pub templates: HashMap<String, Template>,
}

impl Settings {
    /// The domain to give in `EHLO` and in message ids.
    fn domain(&self) -> &str {
        match &self.from {
            Some(from) => from.address.domain(),
            None => "outboxd.invalid",
        }
    }
}

/// Sends mail through one relay.
pub struct Mailer {
    settings: Settings,
    connections: Connections,
    targets: Targets,
    /// The relay's host and port.
    relay_address: String,
    confidential: Confidential,
}

impl Handler for Mailer {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.send_and_report(dispatch))
    }
}

impl Mailer {
    /// The mailer does not connect until it has a mail to send.
    pub fn new(relay: Relay, settings: Settings) -> Self {
        let mut confidential = Confidential::default();
        if let Some((username, password)) = &relay.login {
            // The relay may echo the password in the form in which either mechanism sent it.
            let as_login = STANDARD.encode(password);
            let as_plain = STANDARD.encode(format!("\0{username}\0{password}"));
            confidential.extend([password, &as_login, &as_plain]);
        }
        let relay_address = format!("{}:{}", relay.host, relay.port);
        Self {
            connections: Connections::new(relay, settings.domain()),
            targets: Targets::default(),
            settings,
            relay_address,
            confidential,
        }
    }

    async fn send_and_report(&self, dispatch: &Dispatch) -> Verdict {
        let mut progress = Progress::of(dispatch, self.settings.domain());
        let accepted_before = progress.accepted.len();
        let (Ok(verdict) | Err(verdict)) = self.send(dispatch, &mut progress).await;

        let outcome = Outcome {
            dispatch,
            verdict: &verdict,
            progress: &progress,
            newly_accepted: &progress.accepted[accepted_before..],
        };
        if let Some(report) = outcome.report(self.settings.has_events) {
            dispatch.report(report);
        }
        verdict
    }

    /// Sends the mail to the recipients who are left, and adds their answers to `progress`. An
    /// `Err` is the verdict of an attempt that ended before there were any answers.
    async fn send(&self, dispatch: &Dispatch, progress: &mut Progress) -> Result<Verdict, Verdict> {
        let draft = self.draft(dispatch)?;
        let Some(from) = draft.from.as_ref().or(self.settings.from.as_ref()) else {
            return Err(Verdict::rejected(
                "from: set email.from, or give the mail a `from`",
            ));
        };
        let message = compose(&draft, from, &progress.message_id).map_err(Verdict::rejected)?;

        let recipients = recipients_left(&draft, progress);
        let to: Vec<&Address> = recipients
            .iter()
            .map(|recipient| recipient.address)
            .collect();
        let submission = Submission {
            from: &from.address,
            has_default_sender: draft.from.is_none(),
            to: &to,
            message: &message,
        };
        let redact = |text: &str| self.redact(text, &to, dispatch);
        let replies = self.submit(&submission).await;
        let replies = replies.map_err(|verdict| verdict.map_reason(redact))?;

        let mut deferred = Vec::new();
        for (recipient, reply) in recipients.iter().zip(replies) {
            let Err(failure) = reply else {
                progress.accepted.push(recipient.address.to_string());
                continue;
            };
            let cause = redact(&failure.to_string());
            let reason = format!("{}[{}]: {cause}", recipient.field, recipient.index);
            if failure.is_permanent() {
                progress
                    .refused
                    .insert(recipient.address.to_string(), reason);
            } else {
                deferred.push(reason);
            }
        }
        Ok(verdict_of(progress, &deferred))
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

    async fn submit(&self, submission: &Submission<'_>) -> Result<Replies, Verdict> {
        if submission.to.is_empty() {
            return Ok(Replies::new());
        }
        let limit = self.settings.timeout;
        match tokio::time::timeout(limit, self.connections.send(submission)).await {
            Ok(replies) => replies,
            Err(_) => Err(Verdict::retry(format!("no reply within {limit:?}"))),
        }
    }

    /// Makes the relay's words fit for a reason, by removing the password, the recipients'
    /// addresses and the payload's values.
    fn redact(&self, text: &str, to: &[&Address], dispatch: &Dispatch) -> String {
        let mut text = self.confidential.redact(text);
        for address in to {
            text = text.replace(&address.to_string(), "[address]");
        }
        let text = one_line(&dispatch.conceal(&text), MAX_REPLY_CHARS);
        format!("{}: {text}", self.relay_address)
    }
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

/// A mail is retried while any recipient is deferred. After that it is delivered, unless a
/// recipient was refused. `deferred` has the reason for each deferred recipient.
fn verdict_of(progress: &Progress, deferred: &[String]) -> Verdict {
    let reasons = deferred.iter().chain(progress.refused.values());
    let reasons: Vec<&str> = reasons.map(String::as_str).collect();
    if !deferred.is_empty() {
        Verdict::retry(reasons.join("; "))
    } else if !progress.refused.is_empty() {
        Verdict::rejected(reasons.join("; "))
    } else {
        Verdict::Delivered {
            result: serde_json::to_string(progress).ok(),
        }
    }
}
