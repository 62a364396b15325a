//! One spelling for text that may have been escaped for JSON, HTML or a URL on its way back to us.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Layers of escaping that are undone, as in a URL inside JSON inside JSON.
const LAYERS: usize = 4;

pub(crate) fn unescape(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for _ in 0..LAYERS {
        if !text.contains(['%', '\\', '&']) {
            break;
        }
        let plain = one_layer(&percent_decode_str(&text).decode_utf8_lossy());
        if plain == text {
            break;
        }
        text = Cow::Owned(plain);
    }
    text
}

fn one_layer(mut rest: &str) -> String {
    let mut plain = String::with_capacity(rest.len());
    while let Some(start) = rest.find(['\\', '&']) {
        plain.push_str(&rest[..start]);
        let after = &rest[start + 1..];
        let (character, length) = if rest[start..].starts_with('&') {
            html(after).unwrap_or(('&', 0))
        } else {
            json(after).unwrap_or(('\\', 0))
        };
        plain.push(character);
        rest = &after[length..];
    }
    plain + rest
}

/// The character that follows a backslash, and the length of its escape.
fn json(text: &str) -> Option<(char, usize)> {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 4)?, 16).ok();
    match text.chars().next()? {
        'n' | 'r' | 't' => Some((' ', 1)),
        literal @ ('\\' | '/' | '"' | '\'') => Some((literal, 1)),
        'u' => {
            let second = unit(7).filter(|_| text.get(5..7) == Some("\\u"));
            let character = char::decode_utf16([unit(1)?].into_iter().chain(second))
                .next()?
                .unwrap_or(' ');
            Some((character, if character.len_utf16() == 2 { 11 } else { 5 }))
        }
        _ => None,
    }
}

/// The same, after an ampersand.
fn html(text: &str) -> Option<(char, usize)> {
    let name = &text[..text.bytes().take(10).position(|byte| byte == b';')?];
    let character = match name {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "apos" => '\'',
        _ => {
            let number = name.strip_prefix('#')?;
            let (digits, radix) = number
                .strip_prefix(['x', 'X'])
                .map_or((number, 10), |digits| (digits, 16));
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
        }
    };
    Some((character, name.len() + 1))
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
