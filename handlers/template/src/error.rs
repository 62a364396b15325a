//! The messages of templates that fail.

use minijinja::ErrorKind;
use outboxd_contract::one_line;
use outboxd_cpu::TooHeavy;

use crate::syntax::split_name;

/// The most characters of a template that a message quotes.
const MAX_QUOTED_CHARS: usize = 200;

/// Why a template cannot be compiled or filled in. It quotes the template, never the event's data.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

impl Error {
    /// Restates an error of the engine. The engine's detail may quote the event's data, so it is
    /// shown only for the kinds of error that are about the template's own text.
    pub(crate) fn in_template(source: &str, error: &minijinja::Error) -> Self {
        let place = place(source, error);
        let message = match (error.kind(), error.detail()) {
            (ErrorKind::UndefinedError, _) => format!("{place} uses a value that is missing"),
            (
                ErrorKind::SyntaxError | ErrorKind::UnknownFilter | ErrorKind::UnknownTest,
                Some(detail),
            ) => format!("{place}: {detail}{}", advice(source, detail)),
            (kind, _) => format!("{place}: {kind}"),
        };
        Self(message)
    }

    /// The template needs a value at one of these paths, and there is none.
    pub(crate) fn missing(paths: &[impl AsRef<str>]) -> Self {
        let paths: Vec<&str> = paths.iter().map(AsRef::as_ref).collect();
        let is_in_event = |path: &&str| matches!(split_name(path), Some(("event" | "payload", _)));
        let listed = paths.join("` or `");
        if paths.iter().all(is_in_event) {
            Self(format!("the event has no `{listed}`"))
        } else {
            Self(format!("there is no `{listed}`"))
        }
    }

    pub(crate) fn too_large() -> Self {
        Self("the result is over 8 MiB".to_owned())
    }
}

impl From<TooHeavy> for Error {
    fn from(error: TooHeavy) -> Self {
        Self(error.to_string())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self(format!("invalid JSON: {error}"))
    }
}

/// The line of the template that an error is in, or the whole template if that is not known.
pub(crate) fn line_of<'a>(source: &'a str, error: &minijinja::Error) -> &'a str {
    let index = error.line().and_then(|number| number.checked_sub(1));
    let line = index.and_then(|index| source.lines().nth(index));
    line.unwrap_or(source)
}

/// A template as a message quotes it. Of a template with several lines, only the line at fault.
fn place(source: &str, error: &minijinja::Error) -> String {
    let has_several_lines = source.trim_end().contains('\n');
    match error.line() {
        Some(number) if has_several_lines => {
            let line = one_line(line_of(source, error), MAX_QUOTED_CHARS);
            format!("line {number}, `{line}`")
        }
        _ => format!("`{}`", one_line(source, MAX_QUOTED_CHARS)),
    }
}

/// What to add to a syntax error that looks like a common mistake, such as the syntax of another
/// language. It is empty for any other error.
fn advice(source: &str, detail: &str) -> String {
    if detail.starts_with("unexpected `=`") {
        return "; compare with ==".to_owned();
    }
    if !detail.starts_with("unexpected character") {
        return String::new();
    }
    if let Some(character) = source.chars().find(|c| is_invisible(*c)) {
        format!("; it holds the invisible U+{:04X}", u32::from(character))
    } else if source.contains(['&', '!']) {
        "; write `and`, `or` and `not`".to_owned()
    } else if source.contains("$.") {
        "; a path starts with `payload.`".to_owned()
    } else {
        String::new()
    }
}

/// A character that looks like a space, or like nothing, and that the engine does not accept.
fn is_invisible(c: char) -> bool {
    let has_no_width = matches!(c, '\u{200b}' | '\u{feff}');
    has_no_width || (c.is_whitespace() && !c.is_ascii())
}
