//! The email handler of outboxd: the task `send_email`.

mod compose;
mod connect;
mod draft;
mod header;
mod progress;
mod session;
mod target;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
pub use connect::{Authorities, Relay, Tls};
use draft::Draft;
pub use draft::{ATTACHMENT_FIELDS, Attachment, Template};
pub use header::{Mailbox, check_header_name};
use outboxd_contract::{Attempt, Confidential, Dispatch, Handler, Report, Verdict, one_line};
use progress::Progress;
use serde_json::{Value, json};
use session::{Connections, Letter};
pub use target::FIELDS;
use target::Targets;

/// The `aggregate_type` and `source` of the events that tell of a mail.
const AGGREGATE: &str = "email";
const SOURCE: &str = "outboxd";

/// All but the relay.
#[derive(Clone, Default)]
pub struct Settings {
    /// The sender of a mail that names none.
    pub from: Option<Mailbox>,
    /// For all of one attempt.
    pub timeout: Duration,
    /// Whether to publish `email.sent` and `email.failed`.
    pub has_events: bool,
    /// By name.
    pub templates: HashMap<String, Template>,
}

/// Sends mail through one relay.
pub struct Mailer {
    settings: Settings,
    connections: Connections,
    targets: Targets,
    /// The relay's host and port.
    address: String,
    confidential: Confidential,
}

impl Mailer {
    /// It connects when it first has mail.
    pub fn new(relay: Relay, settings: Settings) -> Self {
        let mut confidential = Confidential::default();
        if let Some((username, password)) = &relay.login {
            confidential.extend([
                password,
                &STANDARD.encode(password),
                &STANDARD.encode(format!("\0{username}\0{password}")),
            ]);
        }
        let address = format!("{}:{}", relay.host, relay.port);
        Self {
            connections: Connections::new(relay, domain(&settings)),
            targets: Targets::default(),
            settings,
            address,
            confidential,
        }
    }

    async fn send(&self, dispatch: &Dispatch, progress: &mut Progress) -> Result<Verdict, Verdict> {
        let target = self.targets.of(dispatch).map_err(Verdict::rejected)?;
        let draft = Draft::new(&target, dispatch, &self.settings.templates).map_err(|reason| {
            // A subscription's template exists, so this worker is older than the subscription.
            match dispatch.is_checked
                && target
                    .fixed_template()
                    .is_some_and(|name| !self.settings.templates.contains_key(&name))
            {
                true => Verdict::retry(format!("{reason}; restart this worker")),
                false => Verdict::rejected(reason),
            }
        })?;
        let from = draft.from.as_ref().or(self.settings.from.as_ref());
        let from = from
            .ok_or_else(|| Verdict::rejected("from: set email.from, or give the mail a `from`"))?;
        let message =
            compose::compose(&draft, from, &progress.message_id).map_err(Verdict::rejected)?;

        let mut seen = HashSet::new();
        let (places, to): (Vec<_>, Vec<_>) = draft
            .recipients()
            .map(|(key, index, mailbox)| ((key, index), &mailbox.address))
            .filter(|(_, address)| {
                !progress.is_settled(address)
                    && seen.insert(address.to_string().to_ascii_lowercase())
            })
            .unzip();
        let clean = |text: &str| {
            let text = to.iter().fold(self.confidential.redact(text), |text, to| {
                text.replace(&to.to_string(), "[address]")
            });
            format!(
                "{}: {}",
                self.address,
                one_line(&dispatch.conceal(&text), 300)
            )
        };
        let letter = Letter {
            from: &from.address,
            is_usual_sender: draft.from.is_none(),
            to: &to,
            message: &message,
        };
        let replies = match to.is_empty() {
            true => Vec::new(),
            false => {
                let limit = self.settings.timeout;
                let replies = tokio::time::timeout(limit, self.connections.send(&letter)).await;
                let replies = replies
                    .unwrap_or_else(|_| Err(Verdict::retry(format!("no reply within {limit:?}"))));
                replies.map_err(|verdict| verdict.map_reason(clean))?
            }
        };

        let mut deferred = Vec::new();
        for (((key, index), address), reply) in places.iter().zip(&to).zip(replies) {
            let Err(failure) = reply else {
                progress.accepted.push(address.to_string());
                continue;
            };
            let reason = format!("{key}[{index}]: {}", clean(&failure.to_string()));
            match failure.is_permanent() {
                true => drop(progress.refused.insert(address.to_string(), reason)),
                false => deferred.push(reason),
            }
        }
        let reasons = deferred
            .iter()
            .chain(progress.refused.values())
            .map(String::as_str)
            .collect::<Vec<_>>()
            .join("; ");
        Ok(match (deferred.is_empty(), progress.refused.is_empty()) {
            (true, true) => Verdict::Delivered {
                result: serde_json::to_string(progress).ok(),
            },
            (true, false) => Verdict::rejected(reasons),
            (false, _) => Verdict::retry(reasons),
        })
    }

    async fn send_and_report(&self, dispatch: &Dispatch) -> Verdict {
        let mut progress = Progress::of(dispatch, domain(&self.settings));
        let known = progress.accepted.len();
        let (Ok(verdict) | Err(verdict)) = self.send(dispatch, &mut progress).await;

        let mut report = Report::default();
        let error = match &verdict {
            Verdict::Retry { reason, .. } | Verdict::Rejected { reason } => {
                Some(one_line(reason, 1000))
            }
            _ => None,
        };
        if error.is_some() {
            report.progress = serde_json::to_string(&progress).ok();
        }
        // A mail about such an event tells of nothing, or a subscription to `*` would never end.
        let cause = &dispatch.event;
        if self.settings.has_events
            && (&*cause.aggregate_type, cause.source.as_deref()) != (AGGREGATE, Some(SOURCE))
        {
            let Progress {
                message_id,
                accepted,
                refused,
            } = &progress;
            let (id, recipients, refused) = (
                dispatch.id.to_string(),
                &accepted[known..],
                Vec::from_iter(refused.keys()),
            );
            let sent =
                json!({"dispatch_id": id, "message_id": message_id, "recipients": recipients});
            report
                .events
                .extend((!recipients.is_empty()).then(|| event(dispatch, "email.sent", &sent)));
            let failed = json!({"dispatch_id": id, "message_id": message_id, "accepted": accepted, "refused": refused, "error": error});
            report.event_if_dead = error
                .is_some()
                .then(|| event(dispatch, "email.failed", &failed));
        }
        if error.is_some() || !report.events.is_empty() {
            dispatch.report(report);
        }
        verdict
    }
}

fn domain(settings: &Settings) -> &str {
    settings
        .from
        .as_ref()
        .map_or("outboxd.invalid", |from| from.address.domain())
}

/// Each mail is an aggregate of its own, so publishing waits for no application's lock.
fn event(dispatch: &Dispatch, event_type: &str, payload: &Value) -> Value {
    let cause = &dispatch.event;
    json!({
        "event_type": event_type, "aggregate_type": AGGREGATE, "aggregate_id": dispatch.message_id(), "payload": payload,
        "source": SOURCE, "tenant_id": cause.tenant_id, "causation_id": cause.event_id,
        "correlation_id": cause.correlation_id, "traceparent": dispatch.traceparent,
    })
}

impl Handler for Mailer {
    fn attempt<'a>(&'a self, dispatch: &'a Dispatch) -> Attempt<'a> {
        Box::pin(self.send_and_report(dispatch))
    }
}
