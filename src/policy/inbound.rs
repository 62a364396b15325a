//! Verifying the signature of an inbound webhook, and reading its id and type from its headers.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use outboxd_webhook::Secret;
use sha2::Sha256;

/// How a sender signs its requests. Each variant holds every secret that is valid at present.
#[derive(Clone)]
pub(crate) enum Scheme {
    GitHub(Vec<String>),
    Stripe(Vec<String>),
    Standard(Vec<Secret>),
}

/// Why a request is not accepted as its sender's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the header {0} is missing or malformed")]
    Header(&'static str),
    #[error("the signature is not that of this source's secret")]
    Signature,
    #[error("the timestamp is too far from now")]
    Stale,
}

/// A request's id and type, as its headers give them. Where one is `None`, the caller takes the
/// body's `id` or `type`.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Labels<'a> {
    pub(crate) id: Option<&'a str>,
    pub(crate) kind: Option<&'a str>,
}

/// What a request says of itself, once its signature has been verified.
struct Verified<'a> {
    /// When it was sent, in seconds since 1970. GitHub sends no time.
    timestamp: Option<&'a str>,
    labels: Labels<'a>,
}

impl Scheme {
    /// Checks a request's signature, and that its timestamp is within `tolerance` of `now`, which
    /// is in seconds since 1970. `headers` looks a header up. Signatures are compared in constant
    /// time.
    pub(crate) fn verify<'a>(
        &self,
        headers: impl Fn(&str) -> Option<&'a str>,
        body: &[u8],
        now: i64,
        tolerance: Duration,
    ) -> Result<Labels<'a>, Refusal> {
        let verified = match self {
            Self::GitHub(keys) => verify_github(keys, headers, body)?,
            Self::Stripe(keys) => verify_stripe(keys, headers, body)?,
            Self::Standard(secrets) => verify_standard(secrets, headers, body)?,
        };
        if let Some(timestamp) = verified.timestamp {
            let sent: i64 = timestamp.parse().map_err(|_| Refusal::Stale)?;
            if sent.abs_diff(now) > tolerance.as_secs() {
                return Err(Refusal::Stale);
            }
        }
        Ok(verified.labels)
    }
}

/// GitHub signs the body alone, and sends `sha256=HEX`.
fn verify_github<'a>(
    keys: &[String],
    headers: impl Fn(&str) -> Option<&'a str>,
    body: &[u8],
) -> Result<Verified<'a>, Refusal> {
    let require = |name: &'static str| headers(name).ok_or(Refusal::Header(name));
    let signature = require("x-hub-signature-256")?.strip_prefix("sha256=");
    let id = require("x-github-delivery")?;
    let kind = require("x-github-event")?;
    check_hex_signatures(keys, &[body], signature.into_iter())?;
    Ok(Verified {
        timestamp: None,
        labels: Labels {
            id: Some(id),
            kind: Some(kind),
        },
    })
}

/// Stripe signs `TIMESTAMP.BODY`, and sends `t=TIMESTAMP,v1=HEX` with one `v1` for each secret.
fn verify_stripe<'a>(
    keys: &[String],
    headers: impl Fn(&str) -> Option<&'a str>,
    body: &[u8],
) -> Result<Verified<'a>, Refusal> {
    const HEADER: &str = "stripe-signature";
    let header = headers(HEADER).ok_or(Refusal::Header(HEADER))?;
    let values_of = |prefix: &'static str| {
        let pairs = header.split(',').map(str::trim);
        pairs.filter_map(move |pair| pair.strip_prefix(prefix))
    };
    let timestamp = values_of("t=").next().ok_or(Refusal::Header(HEADER))?;
    let signed = [timestamp.as_bytes(), b".", body];
    check_hex_signatures(keys, &signed, values_of("v1="))?;
    Ok(Verified {
        timestamp: Some(timestamp),
        labels: Labels::default(),
    })
}

/// Standard Webhooks. Svix sends the same headers, with `svix` in their names in place of
/// `webhook`.
fn verify_standard<'a>(
    secrets: &[Secret],
    headers: impl Fn(&str) -> Option<&'a str>,
    body: &[u8],
) -> Result<Verified<'a>, Refusal> {
    let require = |name: &'static str| {
        let value = headers(name).or_else(|| headers(&name.replace("webhook", "svix")));
        value.ok_or(Refusal::Header(name))
    };
    let id = require("webhook-id")?;
    let timestamp = require("webhook-timestamp")?;
    let signature = require("webhook-signature")?;
    let verifies = |secret: &Secret| secret.verifies(signature, id, timestamp, body);
    if !secrets.iter().any(verifies) {
        return Err(Refusal::Signature);
    }
    Ok(Verified {
        timestamp: Some(timestamp),
        labels: Labels {
            id: Some(id),
            kind: None,
        },
    })
}

/// Passes if any of the signatures is the HMAC of the `signed` parts under any of the keys.
fn check_hex_signatures<'a>(
    keys: &[String],
    signed: &[&[u8]],
    signatures: impl Iterator<Item = &'a str>,
) -> Result<(), Refusal> {
    let signatures: Vec<Vec<u8>> = signatures
        .filter_map(|signature| hex::decode(signature).ok())
        .collect();
    for key in keys {
        let Ok(mut mac) = Hmac::<Sha256>::new_from_slice(key.as_bytes()) else {
            continue;
        };
        for part in signed {
            mac.update(part);
        }
        for signature in &signatures {
            if mac.clone().verify_slice(signature).is_ok() {
                return Ok(());
            }
        }
    }
    Err(Refusal::Signature)
}
