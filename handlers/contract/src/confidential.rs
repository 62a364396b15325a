//! Striking a destination's secrets out of what it answers.

use serde_json::value::RawValue;

use crate::unescape::unescape;
use crate::{Dispatch, one_line};

/// A secret shorter than this is not searched for: it would match by chance.
const SHORTEST: usize = 6;
/// How much of an error response is kept, in characters.
const EXCERPT: usize = 300;

/// What must not reach `last_error`, should a destination echo it.
#[derive(Clone, Default)]
pub struct Confidential {
    /// Longest first, as one may hold another.
    secrets: Vec<String>,
}

impl<S: AsRef<str>> Extend<S> for Confidential {
    fn extend<I: IntoIterator<Item = S>>(&mut self, secrets: I) {
        let secrets = secrets
            .into_iter()
            .map(|secret| unescape(secret.as_ref()).into_owned());
        self.secrets
            .extend(secrets.filter(|secret| secret.len() >= SHORTEST));
        self.secrets
            .sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    }
}

impl Confidential {
    /// The start of an error response, on one line, with no secret and nothing of the payload.
    pub fn excerpt(&self, body: &[u8], dispatch: &Dispatch) -> String {
        let body = self.redact(&String::from_utf8_lossy(body));
        one_line(&dispatch.conceal(&one_line(&body, usize::MAX)), EXCERPT)
    }

    /// The `result` of a request that worked. A flow's step also gets the body, as JSON if it is that, unless it was cut short.
    pub fn result(&self, status: u16, whole_body: Option<&[u8]>, dispatch: &Dispatch) -> String {
        let body = match (&dispatch.step, whole_body) {
            (None, _) => return format!(r#"{{"status":{status}}}"#),
            (_, None) => {
                return format!(
                    r#"{{"status":{status},"body_dropped":"it is too large or too slow"}}"#
                );
            }
            (_, Some(body)) => body,
        };
        let text = String::from_utf8_lossy(body);
        // PostgreSQL cannot store a NUL.
        let text = text.trim_start_matches('\u{feff}').replace('\0', "");
        let mut text = self
            .secrets
            .iter()
            .fold(text, |text, secret| text.replace(secret, "[redacted]"));
        let redacted = self.redact(&text);
        if redacted != unescape(&text) {
            text = redacted.replace('\0', "");
        }
        let json = match serde_json::from_str::<&RawValue>(&text) {
            Ok(json) if is_storable(&text) => json.get().to_owned(),
            _ if text.is_empty() => "null".to_owned(),
            _ => serde_json::Value::from(text).to_string(),
        };
        format!(r#"{{"status":{status},"body":{json}}}"#)
    }

    /// `text`, unescaped, with `[redacted]` for each secret.
    pub fn redact(&self, text: &str) -> String {
        self.secrets
            .iter()
            .fold(unescape(text).into_owned(), |text, secret| {
                text.replace(secret, "[redacted]")
            })
    }
}

/// Whether PostgreSQL takes this JSON as `jsonb`, and gives back about as much. It writes exponents out as digits.
fn is_storable(json: &str) -> bool {
    let outside_strings = json.replace("\\\\", "").replace("\\\"", "");
    let numbers = outside_strings
        .split('"')
        .step_by(2)
        .flat_map(|text| text.split([',', ':', '[', ']', '}']));
    let exponents = numbers
        .filter(|word| word.contains(|c: char| c.is_ascii_digit()))
        .map(|number| {
            let exponent = number
                .trim()
                .split_once(['e', 'E'])
                .map_or(Ok(0), |(_, exponent)| exponent.parse::<i16>());
            exponent
                .ok()
                .filter(|_| number.trim().len() < 1000)
                .map(|exponent| usize::from(exponent.unsigned_abs()))
        });
    exponents.sum::<Option<usize>>().is_some_and(|digits| digits < 15_000)
        && !json.contains("\\u0000")
        // This refuses half a surrogate pair, and what is nested too deep.
        && serde_json::from_str::<serde_json::Value>(json).is_ok()
}
