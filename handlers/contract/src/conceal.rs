//! Removing a payload's values from text that may quote them, such as an error response.

use std::collections::HashMap;
use std::ops::Range;

use outboxd_cpu::{PARSE_BYTE, spend};

use crate::unescape::unescape;

/// What stands in place of the removed words.
const MARK: &str = "[payload]";
/// Longer text is cut to this length first.
const MAX_CHARS: usize = 2000;
/// A value of one word that is shorter than this is too common to tell from the text around it.
const SHORTEST_VALUE: usize = 3;
/// A word of this length is distinctive enough to be removed wherever it stands. Words are compared
/// by this many characters, so a long word is found even if the text has cut it short.
const LONG_WORD: usize = 8;

/// Replaces with `[payload]` whatever `text` quotes from the values in these JSON documents:
///
/// - a value that is a single word,
/// - two words that stand next to each other in a value,
/// - a long word from any value.
///
/// Case and punctuation do not count.
pub fn conceal<'a>(text: &str, documents: impl IntoIterator<Item = &'a str>) -> String {
    let text: String = text.chars().take(MAX_CHARS).collect();
    let text = unescape(&text);
    let spans: Vec<Range<usize>> = words(&text).collect();
    if spans.is_empty() {
        return text.into_owned();
    }

    let mut search = Search::new(spans.iter().map(|span| &text[span.clone()]));
    for document in documents {
        if spend(document.len() * PARSE_BYTE).is_err() {
            return String::new();
        }
        for value in values(document) {
            search.read_value(&unescape(value));
        }
    }
    let is_quoted = search.quoted_words();

    let mut concealed = String::new();
    let mut copied_to = 0;
    for (index, span) in spans.iter().enumerate() {
        if !is_quoted[index] {
            continue;
        }
        // Several quoted words in a row share one mark.
        if index == 0 || !is_quoted[index - 1] {
            concealed += &text[copied_to..span.start];
            concealed += MARK;
        }
        copied_to = span.end;
    }
    concealed + &text[copied_to..]
}

/// The search for a text's words in the values. It reads each word of the text and of the values
/// once, so its cost stays linear however often a word recurs.
struct Search {
    /// The id of each distinct word of the text. An id is the index of the word's first occurrence.
    ids: HashMap<Stem, usize>,
    /// The text, as the id of each word.
    text: Vec<usize>,
    /// By id, whether the word alone quotes a value.
    found_words: Vec<bool>,
    /// For each two adjacent words of the text, whether they are adjacent in some value too.
    found_pairs: HashMap<[usize; 2], bool>,
}

impl Search {
    fn new<'t>(words: impl Iterator<Item = &'t str>) -> Self {
        let mut ids = HashMap::new();
        let text: Vec<usize> = words
            .enumerate()
            .map(|(index, word)| *ids.entry(stem(word)).or_insert(index))
            .collect();
        let pairs = text.windows(2).map(|pair| [pair[0], pair[1]]);
        Self {
            ids,
            found_words: vec![false; text.len()],
            found_pairs: pairs.map(|pair| (pair, false)).collect(),
            text,
        }
    }

    fn read_value(&mut self, value: &str) {
        let is_one_word = words(value).nth(1).is_none();
        let shortest = if is_one_word {
            SHORTEST_VALUE
        } else {
            LONG_WORD
        };
        let mut previous_id = None;
        for span in words(value) {
            let word = &value[span];
            let Some(&id) = self.ids.get(&stem(word)) else {
                previous_id = None;
                continue;
            };
            if word.chars().count() >= shortest {
                self.found_words[id] = true;
            }
            if let Some(previous_id) = previous_id
                && let Some(is_found) = self.found_pairs.get_mut(&[previous_id, id])
            {
                *is_found = true;
            }
            previous_id = Some(id);
        }
    }

    /// For each word of the text, whether it quotes a value.
    fn quoted_words(&self) -> Vec<bool> {
        let mut is_quoted: Vec<bool> = self.text.iter().map(|id| self.found_words[*id]).collect();
        for (index, pair) in self.text.windows(2).enumerate() {
            if self.found_pairs[pair] {
                is_quoted[index] = true;
                is_quoted[index + 1] = true;
            }
        }
        is_quoted
    }
}

/// The start of a word in lower case, padded with NULs.
type Stem = [char; LONG_WORD];

fn stem(word: &str) -> Stem {
    let mut letters = word.chars().flat_map(char::to_lowercase);
    std::array::from_fn(|_| letters.next().unwrap_or_default())
}

/// Where the words of a text are. A word is a run of letters and digits. The scripts of East Asia
/// have no spaces, so each of their characters is a word.
fn words(text: &str) -> impl Iterator<Item = Range<usize>> {
    const FIRST_EAST_ASIAN: char = '\u{2e80}';
    let can_join = |c: char| c.is_alphanumeric() && c < FIRST_EAST_ASIAN;
    let mut chars = text.char_indices().peekable();
    std::iter::from_fn(move || {
        let (start, first) = chars.find(|(_, c)| c.is_alphanumeric())?;
        if can_join(first) {
            while chars.next_if(|(_, c)| can_join(*c)).is_some() {}
        }
        let end = chars.peek().map_or(text.len(), |(index, _)| *index);
        Some(start..end)
    })
}

/// The strings and numbers of a JSON document, as they are written. Keys are left out.
fn values(json: &str) -> impl Iterator<Item = &str> {
    let mut rest = json;
    std::iter::from_fn(move || {
        loop {
            let start = rest.find(|c: char| c == '"' || c.is_ascii_digit())?;
            rest = &rest[start..];
            let Some(string) = rest.strip_prefix('"') else {
                let end = rest.find([',', '}', ']']).unwrap_or(rest.len());
                let number = &rest[..end];
                rest = &rest[end..];
                return Some(number);
            };
            let end = closing_quote(string)?;
            rest = string[end + 1..].trim_start();
            let is_key = rest.starts_with(':');
            if !is_key {
                return Some(&string[..end]);
            }
        }
    })
}

/// The index of the first quote that no backslash escapes.
fn closing_quote(text: &str) -> Option<usize> {
    let mut is_escaped = false;
    for (index, byte) in text.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return Some(index);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::conceal;

    const PAYLOAD: &str = r#"{"email": "ann@example.com", "card": 4242424242424242,
        "price": 19.90, "n": 1, "name": "Zoë \"Z\" Müller", "note": "leave it\nat the door",
        "city": "東京都", "tags": ["vip"], "next": "to%3Dbob%40mail.test"}"#;

    #[test]
    fn values_go_and_the_explanation_stays() {
        for (text, expected) in [
            ("email ANN@example.com is taken", "email [payload] is taken"),
            (
                "card 4242424242… was declined (try 1 of 3)",
                "card [payload]… was declined (try 1 of 3)",
            ),
            (
                r#"{"name":"Zo\u00eb \"Z\" M\u00fcller","price":19.90}"#,
                r#"{"name":"[payload]","price":[payload]}"#,
            ),
            (r"bad note: leave it\nat the door.", "bad note: [payload]."),
            (
                "住所東京都は無効, no vip",
                "住所[payload]は無効, no [payload]",
            ),
            ("cannot go to%3Dbob%40mail.test", "cannot go [payload]"),
            (
                "Zo&#235; &quot;Z&quot; is unknown",
                "[payload]\" is unknown",
            ),
            ("the server is at its limit", "the server is at its limit"),
        ] {
            assert_eq!(conceal(text, [PAYLOAD]), expected);
        }
    }

    #[test]
    fn broken_text_and_broken_json_cause_no_panic() {
        for broken in [
            "",
            "\\",
            "\\u",
            "\\u00é9",
            "\\ud83d",
            "\"",
            "{\"a\": \"é\\",
            "1",
        ] {
            assert!(!conceal(broken, [broken]).contains("[payload]"), "{broken}");
        }
    }
}
