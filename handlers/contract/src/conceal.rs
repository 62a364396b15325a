//! Striking a payload's values out of text that may quote them.

use std::collections::HashMap;
use std::ops::Range;

use crate::unescape::unescape;

const MARK: &str = "[payload]";
/// Longer text is cut first.
const MAX_CHARS: usize = 2000;
/// A value of one word that is shorter than this is too common to tell from the text around it.
const SHORTEST_VALUE: usize = 3;
/// A word this long is known by its start, even alone or cut short.
const LONG_WORD: usize = 8;

/// `text` without whatever it has of the values in these JSON documents: any value of one word, any two words
/// that stand together in a value, and any long word. Case and punctuation do not count.
pub fn conceal<'a>(text: &str, documents: impl IntoIterator<Item = &'a str>) -> String {
    let text: String = text.chars().take(MAX_CHARS).collect();
    let text = unescape(&text);
    let spans: Vec<Range<usize>> = words(&text).collect();
    if spans.is_empty() {
        return text.into_owned();
    }
    let is_struck = find(spans.iter().map(|span| &text[span.clone()]), documents);

    let (mut concealed, mut copied) = (String::new(), 0);
    for (place, span) in spans
        .iter()
        .enumerate()
        .filter(|(place, _)| is_struck[*place])
    {
        if place == 0 || !is_struck[place - 1] {
            concealed.extend([&text[copied..span.start], MARK]);
        }
        copied = span.end;
    }
    concealed + &text[copied..]
}

/// Which words of the text the documents have. It reads each word of either once, however often it recurs.
fn find<'t, 'a>(
    text: impl Iterator<Item = &'t str>,
    documents: impl IntoIterator<Item = &'a str>,
) -> Vec<bool> {
    let mut ids: HashMap<Stem, usize> = HashMap::new();
    let text: Vec<usize> = text
        .enumerate()
        .map(|(place, word)| *ids.entry(stem(word)).or_insert(place))
        .collect();
    let mut pairs: HashMap<[usize; 2], bool> = text
        .windows(2)
        .map(|pair| ([pair[0], pair[1]], false))
        .collect();
    let mut singles = vec![false; text.len()];

    for value in documents.into_iter().flat_map(values).map(unescape) {
        let shortest = if words(&value).nth(1).is_none() {
            SHORTEST_VALUE
        } else {
            LONG_WORD
        };
        let mut previous = None;
        for word in words(&value).map(|span| &value[span]) {
            let id = ids.get(&stem(word)).copied();
            if let Some(id) = id {
                singles[id] |= word.chars().nth(shortest - 1).is_some();
                if let Some(is_found) = previous.and_then(|previous| pairs.get_mut(&[previous, id]))
                {
                    *is_found = true;
                }
            }
            previous = id;
        }
    }

    let mut is_struck: Vec<bool> = text.iter().map(|id| singles[*id]).collect();
    for (place, _) in text.windows(2).enumerate().filter(|(_, pair)| pairs[*pair]) {
        is_struck[place..=place + 1].fill(true);
    }
    is_struck
}

type Stem = [char; LONG_WORD];

fn stem(word: &str) -> Stem {
    let mut letters = word.chars().flat_map(char::to_lowercase);
    std::array::from_fn(|_| letters.next().unwrap_or_default())
}

/// Runs of letters and digits. In the scripts of East Asia, which have no spaces, each character is a word.
fn words(text: &str) -> impl Iterator<Item = Range<usize>> {
    let joins = |c: char| c.is_alphanumeric() && c < '\u{2e80}';
    let mut chars = text.char_indices().peekable();
    std::iter::from_fn(move || {
        let (start, first) = chars.find(|(_, c)| c.is_alphanumeric())?;
        while joins(first) && chars.next_if(|(_, c)| joins(*c)).is_some() {}
        Some(start..chars.peek().map_or(text.len(), |(end, _)| *end))
    })
}

/// The strings and numbers of a JSON document, as written, without its keys.
fn values(json: &str) -> impl Iterator<Item = &str> {
    let mut rest = json;
    std::iter::from_fn(move || {
        loop {
            rest = &rest[rest.find(|c: char| c == '"' || c.is_ascii_digit())?..];
            let Some(string) = rest.strip_prefix('"') else {
                let (number, after) =
                    rest.split_at(rest.find([',', '}', ']']).unwrap_or(rest.len()));
                rest = after;
                return Some(number);
            };
            let mut is_escaped = false;
            let end = string.find(|c| {
                let ends = c == '"' && !is_escaped;
                is_escaped = c == '\\' && !is_escaped;
                ends
            })?;
            rest = string[end + 1..].trim_start();
            if !rest.starts_with(':') {
                return Some(&string[..end]);
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::conceal;

    const PAYLOAD: &str = r#"{"email": "ann@example.com", "card": 4242424242424242, "price": 19.90, "n": 1,
        "name": "Zoë \"Z\" Müller", "note": "leave it\nat the door", "city": "東京都", "tags": ["vip"],
        "next": "to%3Dbob%40mail.test"}"#;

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
