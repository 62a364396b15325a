//! One attempt at a mail, from its dispatch to its verdict.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Verdict};
use outboxd_cpu::SKIM_BYTE;

use crate::connect::Relay;
use crate::draft::Template;
use crate::header::Mailbox;
use crate::prepare::{Prepared, Preparer};
use crate::progress::Progress;
use crate::redact::Redactor;
use crate::report::Outcome;
use crate::session::{Connections, Replies, Submission};
use crate::target::Targets;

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
    pub(crate) fn domain(&self) -> &str {
        match &self.from {
            Some(from) => from.address.domain(),
            None => "outboxd.invalid",
        }
    }
}

/// Sends mail through one relay.
pub struct Mailer {
    preparer: Arc<Preparer>,
    connections: Connections,
    redactor: Arc<Redactor>,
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
            preparer: Arc::new(Preparer {
                settings,
                targets: Targets::default(),
            }),
            redactor: Arc::new(Redactor {
                relay_address,
                confidential,
            }),
        }
    }

    async fn send_and_report(&self, dispatch: &Dispatch) -> Verdict {
        let settings = &self.preparer.settings;
        let mut progress = Progress::of(dispatch, settings.domain());
        let accepted_before = progress.accepted.len();
        let (Ok(verdict) | Err(verdict)) = self.send(dispatch, &mut progress).await;

        let outcome = Outcome {
            dispatch,
            verdict: &verdict,
            progress: &progress,
            newly_accepted: &progress.accepted[accepted_before..],
        };
        if let Some(report) = outcome.report(settings.has_events) {
            dispatch.report(report);
        }
        verdict
    }

    /// Sends the mail to the recipients who are left, and adds their answers to `progress`. An
    /// `Err` is the verdict of an attempt that ended before there were any answers.
    async fn send(&self, dispatch: &Dispatch, progress: &mut Progress) -> Result<Verdict, Verdict> {
        let preparer = Arc::clone(&self.preparer);
        let cost = dispatch.target.len() * SKIM_BYTE;
        let preparing = dispatch.compute(cost, move |dispatch| preparer.prepare(dispatch));
        let Prepared { submission, labels } = preparing.await?;

        let replies = match self.submit(&submission).await {
            Ok(replies) => replies,
            Err(verdict) => return Err(self.redact_verdict(verdict, &submission, dispatch).await),
        };
        let mut failures = Vec::new();
        for reply in &replies {
            if let Err(failure) = reply {
                failures.push(failure.to_string());
            }
        }
        let causes = self.redact_replies(failures, &submission, dispatch).await;
        let mut causes = causes.into_iter();

        let mut deferred = Vec::new();
        for ((address, label), reply) in submission.to.iter().zip(labels).zip(replies) {
            let Err(failure) = reply else {
                progress.accepted.push(address.to_string());
                continue;
            };
            let reason = format!("{label}: {}", causes.next().unwrap_or_default());
            if failure.is_permanent() {
                progress.refused.insert(address.to_string(), reason);
            } else {
                deferred.push(reason);
            }
        }
        Ok(verdict_of(progress, &deferred))
    }

    async fn submit(&self, submission: &Submission) -> Result<Replies, Verdict> {
        if submission.to.is_empty() {
            return Ok(Replies::new());
        }
        let limit = self.preparer.settings.timeout;
        match tokio::time::timeout(limit, self.connections.send(submission)).await {
            Ok(replies) => replies,
            Err(_) => Err(Verdict::retry(format!("no reply within {limit:?}"))),
        }
    }

    async fn redact_replies(
        &self,
        replies: Vec<String>,
        submission: &Submission,
        dispatch: &Dispatch,
    ) -> Vec<String> {
        let redactor = Arc::clone(&self.redactor);
        let to = Arc::clone(&submission.to);
        let redact = move |dispatch: &Dispatch| redactor.reasons(&replies, &to, dispatch);
        dispatch.compute(0, redact).await
    }

    async fn redact_verdict(
        &self,
        verdict: Verdict,
        submission: &Submission,
        dispatch: &Dispatch,
    ) -> Verdict {
        let redactor = Arc::clone(&self.redactor);
        let to = Arc::clone(&submission.to);
        let redacting = dispatch.compute(0, move |dispatch| {
            let redact = |text: &str| redactor.reasons(&[text.to_owned()], &to, dispatch).concat();
            verdict.clone().map_reason(redact)
        });
        redacting.await
    }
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
