//! Encrypts the values that must not be stored in the database as plain text.
//!
//! A sealed value is one byte that names its format, then the nonce, then the ciphertext with its
//! tag.

use std::sync::Arc;

#[cfg(not(outboxd_quick))]
use aws_lc_rs as crypto;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use crypto::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use crypto::rand::{SecureRandom, SystemRandom};
#[cfg(outboxd_quick)]
use ring as crypto;

/// The one format so far: AES-256-GCM with a random nonce.
const FORMAT: u8 = 1;

/// The keys of a deployment. The first one seals and any of them opens, so a key can be replaced
/// without losing what it sealed.
#[derive(Clone)]
pub(crate) struct Keys(Arc<[LessSafeKey]>);

impl Keys {
    pub(crate) const VARIABLE: &str = "OUTBOXD_SECRET_KEY";

    /// Parses keys of 32 bytes in base64, with commas between them.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        match text.split(',').map(parse_key).collect() {
            Some(keys) => Ok(Self(keys)),
            None => Err(format!(
                "{} must be 32 bytes in base64; make one with: openssl rand -base64 32",
                Self::VARIABLE
            )),
        }
    }

    /// Encrypts `text`. The result opens only under the same `label`, so it cannot be moved to
    /// another row.
    pub(crate) fn seal(&self, label: &[u8], text: &str) -> Option<Vec<u8>> {
        let key = self.0.first()?;
        // "Less safe" means that the library leaves it to us never to use a nonce twice. With 96
        // random bits, a key can seal 2^32 values before a repeat becomes a concern.
        let mut nonce = [0; NONCE_LEN];
        SystemRandom::new().fill(&mut nonce).ok()?;
        let mut ciphertext = text.as_bytes().to_vec();
        let unique = Nonce::assume_unique_for_key(nonce);
        key.seal_in_place_append_tag(unique, Aad::from(label), &mut ciphertext)
            .ok()?;
        Some([&[FORMAT][..], &nonce, &ciphertext].concat())
    }

    /// Decrypts a value. Returns `None` if it is damaged, or has another key or another label.
    pub(crate) fn open(&self, label: &[u8], sealed: &[u8]) -> Option<String> {
        let rest = sealed.strip_prefix(&[FORMAT])?;
        let (nonce, ciphertext) = rest.split_first_chunk::<NONCE_LEN>()?;
        for key in self.0.iter() {
            let nonce = Nonce::assume_unique_for_key(*nonce);
            let mut buffer = ciphertext.to_vec();
            if let Ok(text) = key.open_in_place(nonce, Aad::from(label), &mut buffer) {
                return String::from_utf8(text.to_vec()).ok();
            }
        }
        None
    }
}

/// Takes either alphabet of base64, with or without padding.
fn parse_key(text: &str) -> Option<LessSafeKey> {
    let unpadded = text.trim().trim_end_matches('=');
    let standard = unpadded.replace('-', "+").replace('_', "/");
    let bytes = STANDARD_NO_PAD.decode(standard).ok()?;
    let key = UnboundKey::new(&AES_256_GCM, &bytes).ok()?;
    Some(LessSafeKey::new(key))
}

/// 32 random bytes.
pub(crate) fn random_key() -> [u8; 32] {
    let mut key = [0; 32];
    SystemRandom::new()
        .fill(&mut key)
        .expect("the system has a source of random bytes");
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(text: &str) -> Keys {
        Keys::parse(text).unwrap()
    }

    #[test]
    fn what_is_sealed_opens_only_whole_under_its_label_and_with_its_key() {
        let old = "A".repeat(43);
        let new = "B".repeat(42) + "A=";
        let sealed = keys(&old).seal(b"a", "text").unwrap();

        let both = keys(&format!("{new},{old}"));
        assert_eq!(both.open(b"a", &sealed).as_deref(), Some("text"));
        assert_ne!(keys(&old).seal(b"a", "text").unwrap(), sealed);
        assert_eq!(keys(&new).open(b"a", &sealed), None);
        assert_eq!(keys(&old).open(b"b", &sealed), None);
        assert_eq!(keys(&old).open(b"a", &sealed[..20]), None);
        assert!(Keys::parse("c2hvcnQ=").is_err());
    }

    #[test]
    fn a_value_in_the_stored_format_opens() {
        // Made by OpenSSL, with a key of zeros, a nonce of the bytes 0 to 11 and the label `a`.
        let sealed =
            hex::decode("01000102030405060708090a0bfcae4b2637996cc8f7843bb337a9fefb5f0b84fc");
        let opened = keys(&"A".repeat(43)).open(b"a", &sealed.unwrap());
        assert_eq!(opened.as_deref(), Some("text"));
    }
}
