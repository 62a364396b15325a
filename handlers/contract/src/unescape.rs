//! Undoing the escapes of JSON, HTML and URLs. A destination that echoes a secret or a value may
//! have escaped it, so text is brought to one spelling before it is searched.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// How many layers of escaping are undone. A URL inside JSON inside JSON has three.
const MAX_LAYERS: usize = 4;

/// Undoes every escape in `text`. What only looks like the start of an escape stays as it is.
pub(crate) fn unescape(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for _ in 0..MAX_LAYERS {
        if !text.contains(['%', '\\', '&']) {
            break;
        }
        let plain = one_layer(&text);
        if plain == text {
            break;
        }
        text = Cow::Owned(plain);
    }
    text
}

fn one_layer(text: &str) -> String {
    let text = percent_decode_str(text).decode_utf8_lossy();
    let mut plain = String::with_capacity(text.len());
    let mut rest = &*text;
    while let Some(start) = rest.find(['\\', '&']) {
        plain.push_str(&rest[..start]);
        let after = &rest[start + 1..];
        let (character, length) = if rest[start..].starts_with('&') {
            html_entity(after).unwrap_or(('&', 0))
        } else {
            json_escape(after).unwrap_or(('\\', 0))
        };
        plain.push(character);
        rest = &after[length..];
    }
    plain + rest
}

/// Reads the text after a backslash. Returns the character meant, and the number of bytes read.
fn json_escape(text: &str) -> Option<(char, usize)> {
    match text.chars().next()? {
        'n' | 'r' | 't' => Some((' ', 1)),
        literal @ ('\\' | '/' | '"' | '\'') => Some((literal, 1)),
        'u' => unicode_escape(text),
        _ => None,
    }
}

/// Reads `u00e9`, or a surrogate pair such as `ud83d\ude00`. Half of a pair becomes a space.
fn unicode_escape(text: &str) -> Option<(char, usize)> {
    let unit_at = |start: usize| u16::from_str_radix(text.get(start..start + 4)?, 16).ok();
    let first = unit_at(1)?;
    let second = match text.get(5..7) {
        Some(r"\u") => unit_at(7),
        _ => None,
    };
    let units = std::iter::once(first).chain(second);
    let character = char::decode_utf16(units).next()?.unwrap_or(' ');
    let is_pair = character.len_utf16() == 2;
    let length = if is_pair { 11 } else { 5 };
    Some((character, length))
}

/// Reads the text after an ampersand. Returns the character meant, and the number of bytes read.
fn html_entity(text: &str) -> Option<(char, usize)> {
    let semicolon = text.bytes().take(10).position(|byte| byte == b';')?;
    let character = match &text[..semicolon] {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "apos" => '\'',
        name => {
            let number = name.strip_prefix('#')?;
            let code = match number.strip_prefix(['x', 'X']) {
                Some(hex) => u32::from_str_radix(hex, 16),
                None => number.parse(),
            };
            char::from_u32(code.ok()?)?
        }
    };
    Some((character, semicolon + 1))
}

#[cfg(test)]
mod tests {
    use super::unescape;

    #[test]
    fn every_escaping_comes_to_the_same_text() {
        for escaped in [
            r"a\u0027/\ud83d\ude00",
            r"a&#39;\\\/&#x1F600;",
            "a%2527%2F%F0%9F%98%80",
            "a&amp;apos;/😀",
        ] {
            assert_eq!(unescape(escaped), "a'/😀");
        }
        assert_eq!(unescape(r"50% R&D; \x &#é; \u12"), r"50% R&D; \x &#é; \u12");
    }
}
