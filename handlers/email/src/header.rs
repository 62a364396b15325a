//! Addresses and header text. Whatever a user wrote stays text: it can neither end a header nor add a recipient.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use lettre::message::header::{HeaderName, HeaderValue};

/// Bytes of text per encoded word, which keeps a line within 76 characters.
const WORD_BYTES: usize = 39;
/// A line holds at most 998 characters, and cannot be folded inside a word.
const LONGEST_WORD: usize = 900;
const OWN_HEADERS: [&str; 10] = [
    "from",
    "sender",
    "to",
    "cc",
    "bcc",
    "reply-to",
    "subject",
    "date",
    "message-id",
    "mime-version",
];

/// An address, with or without a name.
#[derive(Clone)]
pub struct Mailbox {
    name: String,
    pub(crate) address: Address,
}

impl Mailbox {
    /// `ann@example.com` or `Ann <ann@example.com>`. The error does not quote it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let Some((name, address)) = text
            .strip_suffix('>')
            .and_then(|text| text.rsplit_once('<'))
        else {
            return Self::new("", text);
        };
        let quoted = name
            .trim()
            .strip_prefix('"')
            .and_then(|name| name.strip_suffix('"'));
        if quoted.is_none() && name.contains(">,") {
            return Err("it holds several addresses; give them as a list");
        }
        Self::new(
            &quoted.map_or_else(|| name.to_owned(), |name| name.replace("\\\"", "\"")),
            address,
        )
    }

    pub(crate) fn new(name: &str, address: &str) -> Result<Self, &'static str> {
        const INVALID: &str = "it is not one valid email address; give several as a list";
        let is_special =
            |c: char| c.is_whitespace() || c.is_control() || "\"(),:;<>[\\]".contains(c);
        let address = address.trim();
        let (user, domain) = address
            .split_once('@')
            .filter(|_| !address.contains(is_special))
            .ok_or(INVALID)?;
        let domain = match domain.is_ascii() {
            true => domain.to_owned(),
            false => url::Host::parse(domain).map_err(|_| INVALID)?.to_string(),
        };
        Ok(Self {
            name: flatten(name),
            address: Address::new(user, domain).map_err(|_| INVALID)?,
        })
    }

    fn encoded(&self) -> String {
        match &*self.name {
            "" => self.address.to_string(),
            name if is_plain(name) && name.len() < LONGEST_WORD / 3 => {
                format!(
                    "\"{}\" <{}>",
                    name.replace('\\', "\\\\").replace('"', "\\\""),
                    self.address
                )
            }
            name => format!("{}\r\n <{}>", encoded_words(name), self.address),
        }
    }
}

pub(crate) fn of_mailboxes(name: &'static str, mailboxes: &[Mailbox]) -> HeaderValue {
    // lettre reads the plain form of `From` back, and sends the encoded one.
    let plain: Vec<String> = mailboxes
        .iter()
        .map(|mailbox| mailbox.address.to_string())
        .collect();
    let encoded: Vec<String> = mailboxes.iter().map(Mailbox::encoded).collect();
    HeaderValue::dangerous_new_pre_encoded(
        HeaderName::new_from_ascii_str(name),
        plain.join(", "),
        encoded.join(",\r\n "),
    )
}

pub(crate) fn of_text(name: HeaderName, text: &str) -> HeaderValue {
    let text = flatten(text);
    match is_plain(&text) {
        true => HeaderValue::new(name, text),
        false => HeaderValue::dangerous_new_pre_encoded(name, text.clone(), encoded_words(&text)),
    }
}

/// Whether a mail may have an extra header of this name.
pub fn check_header_name(name: &str) -> Result<(), &'static str> {
    extra_name(name).map(drop)
}

pub(crate) fn extra_name(name: &str) -> Result<HeaderName, &'static str> {
    const INVALID: &str = "a header's name is up to 76 letters, digits and -";
    let lower = name.to_lowercase();
    if OWN_HEADERS.contains(&&*lower)
        || ["content-type", "content-transfer-encoding"].contains(&&*lower)
    {
        return Err("outboxd sets this header itself");
    } else if !name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        return Err(INVALID);
    }
    HeaderName::new_from_ascii(name.to_owned()).map_err(|_| INVALID)
}

/// Each run of line breaks and other control characters becomes a space.
pub(crate) fn flatten(text: &str) -> String {
    let pieces = text.split(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'));
    pieces
        .map(str::trim)
        .filter(|piece| !piece.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}

/// A reader would decode text that looks like an encoded word.
fn is_plain(text: &str) -> bool {
    text.is_ascii()
        && !text.contains("=?")
        && text.split(' ').all(|word| word.len() <= LONGEST_WORD)
}

/// RFC 2047.
fn encoded_words(mut text: &str) -> String {
    let mut words = Vec::new();
    while !text.is_empty() {
        let word;
        (word, text) = text.split_at(text.floor_char_boundary(WORD_BYTES));
        words.push(format!("=?utf-8?b?{}?=", STANDARD.encode(word)));
    }
    words.join("\r\n ")
}

#[cfg(test)]
mod tests {
    use super::Mailbox;

    #[test]
    fn a_mailbox_is_one_address_whatever_its_name_holds() {
        for (text, expected) in [
            (" ann@example.com\n", "ann@example.com"),
            (
                "Doe, Ann <ann+a@bücher.example>",
                "\"Doe, Ann\" <ann+a@xn--bcher-kva.example>",
            ),
            ("\"A \\\"B\\\"\" <a@b.c>", "\"A \\\"B\\\"\" <a@b.c>"),
            (
                "x <y@z.c>\r\nBcc: y <a@b.c>",
                "\"x <y@z.c> Bcc: y\" <a@b.c>",
            ),
        ] {
            assert_eq!(Mailbox::parse(text).unwrap().encoded(), expected);
        }
        for text in [
            "",
            "ann",
            "a@b.c, d@e.f",
            "A <a@b.c>, D <d@e.f>",
            "\"a b\"@c.d",
            "a@b.c\r\nDATA",
            "a@b@c",
            "a@",
        ] {
            assert!(Mailbox::parse(text).is_err(), "{text}");
        }
    }
}
