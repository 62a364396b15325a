//! Encrypting what must not lie in the database as it is.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

/// The first byte of what is sealed: AES-256-GCM, then its nonce, then the ciphertext with its tag.
const FORM: u8 = 1;

/// The first key seals, and any opens.
#[derive(Clone)]
pub(crate) struct Keys(Arc<[RandomizedNonceKey]>);

impl Keys {
    pub(crate) const VARIABLE: &str = "OUTBOXD_SECRET_KEY";

    /// Keys of 32 bytes in base64, with commas between them.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let key = |text: &str| {
            let text = text
                .trim()
                .trim_end_matches('=')
                .replace('-', "+")
                .replace('_', "/");
            RandomizedNonceKey::new(&AES_256_GCM, &STANDARD_NO_PAD.decode(text).ok()?).ok()
        };
        let keys = text.split(',').map(key).collect::<Option<_>>().map(Self);
        keys.ok_or_else(|| {
            format!(
                "{} must be 32 bytes in base64; make one with: openssl rand -base64 32",
                Self::VARIABLE
            )
        })
    }

    /// It opens only under the same `label`, so it cannot be moved to another row.
    pub(crate) fn seal(&self, label: &[u8], text: &str) -> Option<Vec<u8>> {
        let mut sealed = text.as_bytes().to_vec();
        let nonce = self
            .0
            .first()?
            .seal_in_place_append_tag(Aad::from(label), &mut sealed)
            .ok()?;
        Some([&[FORM][..], nonce.as_ref(), &sealed].concat())
    }

    pub(crate) fn open(&self, label: &[u8], sealed: &[u8]) -> Option<String> {
        let (nonce, sealed) = sealed
            .strip_prefix(&[FORM])?
            .split_first_chunk::<NONCE_LEN>()?;
        self.0.iter().find_map(|key| {
            let mut buffer = sealed.to_vec();
            let text = key
                .open_in_place(Nonce::from(nonce), Aad::from(label), &mut buffer)
                .ok()?;
            String::from_utf8(text.to_vec()).ok()
        })
    }
}

/// 32 random bytes.
pub(crate) fn random_key() -> [u8; 32] {
    let mut key = [0; 32];
    aws_lc_rs::rand::fill(&mut key).expect("the system has a source of random bytes");
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_sealed_opens_only_whole_under_its_label_and_with_its_key() {
        let (old, new) = ("A".repeat(43), "B".repeat(42) + "A=");
        let keys = |text: &str| Keys::parse(text).unwrap();
        let sealed = keys(&old).seal(b"a", "text").unwrap();
        assert_eq!(
            keys(&format!("{new},{old}")).open(b"a", &sealed).as_deref(),
            Some("text")
        );
        assert_ne!(keys(&old).seal(b"a", "text").unwrap(), sealed);
        let failures = [
            keys(&new).open(b"a", &sealed),
            keys(&old).open(b"b", &sealed),
            keys(&old).open(b"a", &sealed[..20]),
        ];
        assert_eq!(failures, [None, None, None]);
        assert!(Keys::parse("c2hvcnQ=").is_err());
    }
}
