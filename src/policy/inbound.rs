//! Whether an inbound webhook is from its sender, and what it is.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use outboxd_webhook::Secret;
use sha2::Sha256;

/// Each has a key for every secret that is valid now.
#[derive(Clone)]
pub(crate) enum Scheme {
    GitHub(Vec<String>),
    Stripe(Vec<String>),
    Standard(Vec<Secret>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the header {0} is missing or malformed")]
    Header(&'static str),
    #[error("the signature is not that of this source's secret")]
    Signature,
    #[error("the timestamp is too far from now")]
    Stale,
}

/// What the headers say of it. What is `None` is the body's `id` or `type`.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Labels<'a> {
    pub(crate) id: Option<&'a str>,
    pub(crate) kind: Option<&'a str>,
}

impl Scheme {
    /// `now` is in seconds since 1970. Signatures are compared in constant time.
    pub(crate) fn verify<'a>(
        &self,
        headers: impl Fn(&str) -> Option<&'a str>,
        body: &[u8],
        now: i64,
        tolerance: Duration,
    ) -> Result<Labels<'a>, Refusal> {
        let header = |name: &'static str| headers(name).ok_or(Refusal::Header(name));
        let (is_signed, timestamp, labels) = match self {
            Self::GitHub(keys) => {
                let signature = header("x-hub-signature-256")?.strip_prefix("sha256=");
                let labels = Labels {
                    id: Some(header("x-github-delivery")?),
                    kind: Some(header("x-github-event")?),
                };
                (
                    is_signed(keys, &[body], signature.into_iter()),
                    None,
                    labels,
                )
            }
            Self::Stripe(keys) => {
                let signature = header("stripe-signature")?;
                let values = |key: &'static str| {
                    signature
                        .split(',')
                        .filter_map(move |pair| pair.trim().strip_prefix(key))
                };
                let timestamp = values("t=")
                    .next()
                    .ok_or(Refusal::Header("stripe-signature"))?;
                (
                    is_signed(keys, &[timestamp.as_bytes(), b".", body], values("v1=")),
                    Some(timestamp),
                    Labels::default(),
                )
            }
            Self::Standard(secrets) => {
                // Svix sends the same under its own name.
                let header = |name: &'static str| {
                    header(name)
                        .or_else(|error| headers(&name.replace("webhook", "svix")).ok_or(error))
                };
                let (id, timestamp, signature) = (
                    header("webhook-id")?,
                    header("webhook-timestamp")?,
                    header("webhook-signature")?,
                );
                let is_signed = secrets
                    .iter()
                    .any(|secret| secret.verifies(signature, id, timestamp, body));
                (
                    is_signed,
                    Some(timestamp),
                    Labels {
                        id: Some(id),
                        kind: None,
                    },
                )
            }
        };
        let is_fresh = |timestamp: &str| {
            timestamp
                .parse()
                .is_ok_and(|sent: i64| sent.abs_diff(now) <= tolerance.as_secs())
        };
        match (is_signed, timestamp.is_none_or(is_fresh)) {
            (false, _) => Err(Refusal::Signature),
            (_, false) => Err(Refusal::Stale),
            _ => Ok(labels),
        }
    }
}

fn is_signed<'a>(
    keys: &[String],
    parts: &[&[u8]],
    signatures: impl Iterator<Item = &'a str>,
) -> bool {
    let signatures: Vec<Vec<u8>> = signatures
        .filter_map(|signature| hex::decode(signature).ok())
        .collect();
    keys.iter()
        .filter_map(|key| Hmac::<Sha256>::new_from_slice(key.as_bytes()).ok())
        .any(|mut mac| {
            parts.iter().for_each(|part| mac.update(part));
            signatures
                .iter()
                .any(|signature| mac.clone().verify_slice(signature).is_ok())
        })
}
