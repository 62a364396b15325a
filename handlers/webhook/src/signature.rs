//! Standard Webhooks `v1` signatures.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

const MIN_KEY_BYTES: usize = 16;

/// A signing key, written `whsec_` and then base64.
#[derive(Clone)]
pub struct Secret {
    keyed: Hmac<Sha256>,
    /// Kept so that it can be struck from a response that quotes it.
    pub(crate) encoded: String,
}

/// Why a text is no signing key. It never quotes the text.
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
        let encoded = text
            .trim()
            .strip_prefix("whsec_")
            .ok_or(SecretError::Prefix)?
            .trim_end_matches('=');
        let key = STANDARD_NO_PAD
            .decode(encoded)
            .map_err(|_| SecretError::Encoding)?;
        let keyed = Hmac::new_from_slice(&key)
            .ok()
            .filter(|_| key.len() >= MIN_KEY_BYTES)
            .ok_or(SecretError::Short)?;
        Ok(Self {
            keyed,
            encoded: encoded.to_owned(),
        })
    }
}

impl Secret {
    /// Whether any signature in a `webhook-signature` header is this key's. Each is compared in constant time.
    pub fn verifies(&self, header: &str, id: &str, timestamp: &str, body: &[u8]) -> bool {
        let mac = self.over(id, timestamp, body);
        let mut signatures = header
            .split_whitespace()
            .filter_map(|one| STANDARD.decode(one.strip_prefix("v1,")?).ok());
        signatures.any(|signature| mac.clone().verify_slice(&signature).is_ok())
    }

    fn over(&self, id: &str, timestamp: &str, body: &[u8]) -> Hmac<Sha256> {
        let mut mac = self.keyed.clone();
        [id.as_bytes(), b".", timestamp.as_bytes(), b".", body]
            .iter()
            .for_each(|part| mac.update(part));
        mac
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

/// The value of `webhook-signature`: a signature per secret, so that a receiver may hold any one of them.
pub(crate) fn sign(secrets: &[Secret], id: &str, timestamp: &str, body: &[u8]) -> String {
    let mut header = String::with_capacity(48 * secrets.len());
    for secret in secrets {
        header.push_str(if header.is_empty() { "v1," } else { " v1," });
        STANDARD.encode_string(
            secret.over(id, timestamp, body).finalize().into_bytes(),
            &mut header,
        );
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
