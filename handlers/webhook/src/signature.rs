//! Standard Webhooks `v1` signatures.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use outboxd_http::header::{HeaderMap, HeaderName, HeaderValue};
use sha2::Sha256;

const ID: HeaderName = HeaderName::from_static("webhook-id");
const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
/// The headers that [`add_headers`] sets.
pub(crate) const HEADERS: [HeaderName; 3] = [ID, TIMESTAMP, SIGNATURE];

/// The length of one signature in the header, with its version and the space before it.
const SIGNATURE_BYTES: usize = 48;
const MIN_KEY_BYTES: usize = 16;

/// A signing key, written `whsec_` and then base64.
#[derive(Clone)]
pub struct Secret {
    /// An HMAC that has been given the key and nothing else.
    keyed: Hmac<Sha256>,
    /// The key in base64. It is kept so that it can be removed from a response that quotes it.
    pub(crate) encoded: String,
}

/// Why a text is not a signing key. The message never quotes the text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SecretError {
    /// The prefix is missing.
    #[error("it does not start with whsec_")]
    Prefix,
    /// The key is not base64.
    #[error("what follows whsec_ is not base64")]
    Encoding,
    /// The key could be guessed.
    #[error("its key is under {MIN_KEY_BYTES} bytes")]
    Short,
}

impl FromStr for Secret {
    type Err = SecretError;

    fn from_str(text: &str) -> Result<Self, SecretError> {
        let padded = text
            .trim()
            .strip_prefix("whsec_")
            .ok_or(SecretError::Prefix)?;
        let encoded = padded.trim_end_matches('=');
        let key = STANDARD_NO_PAD
            .decode(encoded)
            .map_err(|_| SecretError::Encoding)?;
        if key.len() < MIN_KEY_BYTES {
            return Err(SecretError::Short);
        }
        let keyed = Hmac::new_from_slice(&key).map_err(|_| SecretError::Short)?;
        Ok(Self {
            keyed,
            encoded: encoded.to_owned(),
        })
    }
}

impl Secret {
    /// Whether any signature in a `webhook-signature` header was made with this key. Each signature
    /// is compared in constant time.
    pub fn verifies(&self, header: &str, id: &str, timestamp: &str, body: &[u8]) -> bool {
        let mac = self.mac(id, timestamp, body);
        let mut signatures = header
            .split_whitespace()
            .filter_map(|entry| entry.strip_prefix("v1,"))
            .filter_map(|encoded| STANDARD.decode(encoded).ok());
        signatures.any(|signature| mac.clone().verify_slice(&signature).is_ok())
    }

    /// The HMAC of `ID.TIMESTAMP.BODY`.
    fn mac(&self, id: &str, timestamp: &str, body: &[u8]) -> Hmac<Sha256> {
        let mut mac = self.keyed.clone();
        for part in [id.as_bytes(), b".", timestamp.as_bytes(), b".", body] {
            mac.update(part);
        }
        mac
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

/// Signs a request. `timestamp` is in seconds since 1970.
pub(crate) fn add_headers(
    headers: &mut HeaderMap,
    secrets: &[Secret],
    id: String,
    timestamp: u64,
    body: &[u8],
) {
    let timestamp = timestamp.to_string();
    let signature = sign(secrets, &id, &timestamp, body);
    for (name, text) in [(ID, id), (TIMESTAMP, timestamp), (SIGNATURE, signature)] {
        let value = HeaderValue::try_from(text).expect("hex, digits and base64 fit a header");
        headers.insert(name, value);
    }
}

/// The value of `webhook-signature`. It has a signature for each secret, so that a receiver that
/// holds any one of the secrets can verify the request.
fn sign(secrets: &[Secret], id: &str, timestamp: &str, body: &[u8]) -> String {
    let mut header = String::with_capacity(SIGNATURE_BYTES * secrets.len());
    for secret in secrets {
        if !header.is_empty() {
            header.push(' ');
        }
        header.push_str("v1,");
        let signature = secret.mac(id, timestamp, body).finalize().into_bytes();
        STANDARD.encode_string(signature, &mut header);
    }
    header
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_equals_the_standard_webhooks_test_vector() {
        let secret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw".parse().unwrap();
        let header = sign(
            &[secret],
            "msg_p5jXN8AQM9LWM0D4loKWxJek",
            "1614265330",
            br#"{"test": 2432232314}"#,
        );
        assert_eq!(header, "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }

    #[test]
    fn a_bad_secret_is_told_apart_by_its_cause() {
        let error = |text: &str| text.parse::<Secret>().unwrap_err();
        assert_eq!(
            error("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"),
            SecretError::Prefix
        );
        assert_eq!(error("whsec_not base64!"), SecretError::Encoding);
        assert_eq!(error("whsec_c2hvcnQ="), SecretError::Short);
    }
}
