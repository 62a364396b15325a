//! Addresses and header text. Whatever a user wrote stays text: it can neither end a header nor
//! add a recipient.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use lettre::message::header::{HeaderName, HeaderValue};

/// Bytes of text per encoded word, which keeps a line within 76 characters.
const WORD_BYTES: usize = 39;
/// A line holds at most 998 characters, and cannot be folded inside a word.
const LONGEST_WORD: usize = 900;
/// A longer name is sent as encoded words, which can be folded. A quoted name stays on one line,
/// and its escapes may double its length.
const LONGEST_QUOTED_NAME: usize = LONGEST_WORD / 3;
/// The headers that outboxd sets itself.
const OWN_HEADERS: [&str; 12] = [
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
    "content-type",
    "content-transfer-encoding",
];

/// An address, with or without a name.
#[derive(Clone)]
pub struct Mailbox {
    name: String,
    pub(crate) address: Address,
}

impl Mailbox {
    /// Parses `ann@example.com` or `Ann <ann@example.com>`. The error does not quote the text.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let Some((name, address)) = split_name_and_address(text) else {
            return Self::new("", text);
        };
        if let Some(quoted) = inside_quotes(name.trim()) {
            return Self::new(&quoted.replace("\\\"", "\""), address);
        }
        if name.contains(">,") {
            return Err("it holds several addresses; give them as a list");
        }
        Self::new(name, address)
    }

    pub(crate) fn new(name: &str, address: &str) -> Result<Self, &'static str> {
        const INVALID: &str = "it is not one valid email address; give several as a list";
        let is_special =
            |c: char| c.is_whitespace() || c.is_control() || "\"(),:;<>[\\]".contains(c);
        let address = address.trim();
        if address.contains(is_special) {
            return Err(INVALID);
        }
        let (user, domain) = address.split_once('@').ok_or(INVALID)?;
        let domain = if domain.is_ascii() {
            domain.to_owned()
        } else {
            // This gives the domain's ASCII form, in Punycode.
            url::Host::parse(domain).map_err(|_| INVALID)?.to_string()
        };
        Ok(Self {
            name: flatten(name),
            address: Address::new(user, domain).map_err(|_| INVALID)?,
        })
    }

    /// The mailbox as it stands in a header.
    fn encoded(&self) -> String {
        let Self { name, address } = self;
        if name.is_empty() {
            address.to_string()
        } else if is_plain(name) && name.len() < LONGEST_QUOTED_NAME {
            let escaped = name.replace('\\', "\\\\").replace('"', "\\\"");
            format!("\"{escaped}\" <{address}>")
        } else {
            format!("{}\r\n <{address}>", encoded_words(name))
        }
    }
}

fn split_name_and_address(text: &str) -> Option<(&str, &str)> {
    text.strip_suffix('>')?.rsplit_once('<')
}

fn inside_quotes(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"')
}

/// A header that lists mailboxes, such as `To`.
pub(crate) fn of_mailboxes(name: &'static str, mailboxes: &[Mailbox]) -> HeaderValue {
    // lettre sends the encoded form. It needs the plain form too, because it parses `From` again.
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

/// A header of free text, such as `Subject`.
pub(crate) fn of_text(name: HeaderName, text: &str) -> HeaderValue {
    let text = flatten(text);
    if is_plain(&text) {
        return HeaderValue::new(name, text);
    }
    let encoded = encoded_words(&text);
    HeaderValue::dangerous_new_pre_encoded(name, text, encoded)
}

/// Checks that a mail may have an extra header of this name.
pub fn check_header_name(name: &str) -> Result<(), &'static str> {
    extra_name(name).map(drop)
}

/// The name of an extra header, or why a mail may not have it.
pub(crate) fn extra_name(name: &str) -> Result<HeaderName, &'static str> {
    const INVALID: &str = "a header's name is up to 76 letters, digits and -";
    if OWN_HEADERS.contains(&name.to_lowercase().as_str()) {
        return Err("outboxd sets this header itself");
    }
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    if !name.bytes().all(is_allowed) {
        return Err(INVALID);
    }
    HeaderName::new_from_ascii(name.to_owned()).map_err(|_| INVALID)
}

/// Replaces each run of line breaks and other control characters with one space.
pub(crate) fn flatten(text: &str) -> String {
    let is_break = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    let pieces: Vec<&str> = text
        .split(is_break)
        .map(str::trim)
        .filter(|piece| !piece.is_empty())
        .collect();
    pieces.join(" ")
}

/// Whether text can stand in a header without encoding. Text with `=?` cannot, because a mail
/// reader would take it for an encoded word and decode it.
fn is_plain(text: &str) -> bool {
    text.is_ascii()
        && !text.contains("=?")
        && text.split(' ').all(|word| word.len() <= LONGEST_WORD)
}

/// Text as the encoded words of RFC 2047, one on each line.
fn encoded_words(text: &str) -> String {
    let mut words = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let end = rest.floor_char_boundary(WORD_BYTES);
        words.push(format!("=?utf-8?b?{}?=", STANDARD.encode(&rest[..end])));
        rest = &rest[end..];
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
