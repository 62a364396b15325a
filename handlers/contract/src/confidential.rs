//! Removing a destination's secrets from what it answers.

use outboxd_cpu::{ENCODE_BYTE, PARSE_BYTE, spend};
use serde_json::value::RawValue;

use crate::dispatch::Dispatch;
use crate::text::one_line;
use crate::unescape::unescape;

/// A secret with fewer bytes than this is not searched for, because it would match by chance.
const SHORTEST_SECRET: usize = 6;
/// How much of an error response is kept.
const EXCERPT_CHARS: usize = 300;
/// JSON is not stored as `jsonb` if one of its numbers is this long, or if its exponents add up to
/// `MAX_EXPONENT_DIGITS`.
const MAX_NUMBER_BYTES: usize = 1000;
const MAX_EXPONENT_DIGITS: usize = 15_000;

/// The secrets that must not reach `last_error` or `result`, even if a destination echoes them.
#[derive(Clone, Default)]
pub struct Confidential {
    /// Unescaped. The longest comes first, because one secret may contain another.
    secrets: Vec<String>,
}

impl<S: AsRef<str>> Extend<S> for Confidential {
    fn extend<I: IntoIterator<Item = S>>(&mut self, secrets: I) {
        for secret in secrets {
            let secret = unescape(secret.as_ref());
            if secret.len() >= SHORTEST_SECRET {
                self.secrets.push(secret.into_owned());
            }
        }
        self.secrets
            .sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    }
}

impl Confidential {
    /// The start of an error response, on one line, with no secret and nothing of the payload.
    pub fn excerpt(&self, body: &[u8], dispatch: &Dispatch) -> String {
        let redacted = self.redact(&String::from_utf8_lossy(body));
        let concealed = dispatch.conceal(&one_line(&redacted, usize::MAX));
        one_line(&concealed, EXCERPT_CHARS)
    }

    /// The `result` of an HTTP request that succeeded, as JSON text.
    ///
    /// The result of a flow's step also has the response's body. `whole_body` is `None` if the body
    /// was cut short, and the result then says so.
    pub fn result(&self, status: u16, whole_body: Option<&[u8]>, dispatch: &Dispatch) -> String {
        if dispatch.step.is_none() {
            return format!(r#"{{"status":{status}}}"#);
        }
        let Some(body) = whole_body else {
            return format!(
                r#"{{"status":{status},"body_dropped":"it is too large or too slow"}}"#
            );
        };
        if spend(body.len() * PARSE_BYTE).is_err() {
            return String::new();
        }
        let json = as_json(self.redact_body(body));
        format!(r#"{{"status":{status},"body":{json}}}"#)
    }

    /// Unescapes `text`, and puts `[redacted]` in place of each secret.
    pub fn redact(&self, text: &str) -> String {
        if spend(text.len() * (ENCODE_BYTE + self.secrets.len())).is_err() {
            return String::new();
        }
        self.replace_secrets(unescape(text).into_owned())
    }

    /// A body as text, without secrets, and without NULs, which PostgreSQL cannot store.
    fn redact_body(&self, body: &[u8]) -> String {
        const BYTE_ORDER_MARK: char = '\u{feff}';
        let text = String::from_utf8_lossy(body);
        let text = text.trim_start_matches(BYTE_ORDER_MARK).replace('\0', "");
        let text = self.replace_secrets(text);

        // Unescaping changes the body, and may leave it no longer JSON. So the unescaped text is
        // used only if it reveals a secret that the first pass missed.
        let redacted = self.redact(&text);
        if redacted == unescape(&text) {
            text
        } else {
            redacted.replace('\0', "")
        }
    }

    fn replace_secrets(&self, mut text: String) -> String {
        for secret in &self.secrets {
            text = text.replace(secret, "[redacted]");
        }
        text
    }
}

/// JSON that can be stored stays as it is. An empty body is `null`, and all else becomes a string.
fn as_json(body: String) -> String {
    match serde_json::from_str::<&RawValue>(&body) {
        Ok(json) if is_storable(&body) => json.get().to_owned(),
        _ if body.is_empty() => "null".to_owned(),
        _ => serde_json::Value::from(body).to_string(),
    }
}

/// Whether PostgreSQL takes this JSON as `jsonb`, and gives back text of about the same size.
fn is_storable(json: &str) -> bool {
    if !has_modest_numbers(json) || json.contains(r"\u0000") {
        return false;
    }
    // A full parse refuses half of a surrogate pair, and JSON that is nested too deep.
    serde_json::from_str::<serde_json::Value>(json).is_ok()
}

/// PostgreSQL writes an exponent out as digits, so a few bytes such as `1e9999` can become many.
fn has_modest_numbers(json: &str) -> bool {
    // Once the escaped quotes are gone, every second piece between quotes is outside the strings.
    let json = json.replace(r"\\", "").replace(r#"\""#, "");
    let outside_strings = json.split('"').step_by(2);
    let tokens = outside_strings.flat_map(|text| text.split([',', ':', '[', ']', '}']));
    let numbers = tokens.filter(|token| token.contains(|c: char| c.is_ascii_digit()));

    let mut exponent_digits = 0;
    for number in numbers.map(str::trim) {
        if number.len() >= MAX_NUMBER_BYTES {
            return false;
        }
        if let Some((_, exponent)) = number.split_once(['e', 'E']) {
            let Ok(exponent) = exponent.parse::<i16>() else {
                return false;
            };
            exponent_digits += usize::from(exponent.unsigned_abs());
        }
    }
    exponent_digits < MAX_EXPONENT_DIGITS
}
