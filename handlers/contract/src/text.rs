//! Making outside text safe to store and to show.

/// `text` as one line of at most `max_chars` characters, with `…` where it was cut.
///
/// Each run of white space, control characters (NUL and terminal escapes among them) and direction
/// overrides becomes one space.
pub fn one_line(text: &str, max_chars: usize) -> String {
    let words = text.split(is_blank).filter(|word| !word.is_empty());
    // A space goes before each word, and the first space is dropped.
    let mut chars = words
        .flat_map(|word| std::iter::once(' ').chain(word.chars()))
        .skip(1);
    let mut line: String = chars.by_ref().take(max_chars).collect();
    let is_cut = chars.next().is_some();
    if is_cut {
        line.pop();
        line.push('…');
    }
    line
}

fn is_blank(c: char) -> bool {
    let is_direction_override = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    c.is_control() || c.is_whitespace() || is_direction_override
}

/// An error followed by its sources, as one text. A source that the text already has is left out.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut source = error.source();
    while let Some(cause) = source {
        let message = cause.to_string();
        if !text.contains(&message) {
            text = format!("{text}: {message}");
        }
        source = cause.source();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::one_line;

    #[test]
    fn control_characters_become_single_spaces() {
        assert_eq!(
            one_line("\n a\0\0b\r\n\u{1b}[31mc\u{202e} ", 80),
            "a b [31mc"
        );
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(one_line("ééééé", 5), "ééééé");
        assert_eq!(one_line("éééééé", 5), "éééé…");
    }
}
