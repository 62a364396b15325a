//! Making outside text safe to store and to show.

/// `text` as one line of at most `max_chars` characters, with `…` where it was cut.
///
/// Each run of white space, control characters (NUL and terminal escapes among them) and direction
/// overrides becomes one space.
pub fn one_line(text: &str, max_chars: usize) -> String {
    let blank = |c: char| {
        c.is_control()
            || c.is_whitespace()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let words = text.split(blank).filter(|word| !word.is_empty());
    let mut chars = words
        .flat_map(|word| std::iter::once(' ').chain(word.chars()))
        .skip(1);
    let mut line: String = chars.by_ref().take(max_chars).collect();
    if chars.next().is_some() {
        line.pop();
        line.push('…');
    }
    line
}

/// An error and its sources, as one text.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let causes =
        std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string);
    causes.fold(error.to_string(), |text, cause| {
        if text.contains(&cause) {
            text
        } else {
            format!("{text}: {cause}")
        }
    })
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
