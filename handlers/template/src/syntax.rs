//! What can be told of a template from its text alone.

/// Whether text has anything to fill in.
pub fn is_template(text: &str) -> bool {
    ["{{", "{%", "{#"].iter().any(|mark| text.contains(mark))
}

/// The expression inside `{{ }}`, if the template consists of nothing else.
pub fn lone_expression(source: &str) -> Option<&str> {
    let inside = source.strip_prefix("{{")?.strip_suffix("}}")?;
    let has_more_braces = inside.contains("{{") || inside.contains("}}");
    // As in `{{- name -}}`, where the marks control white space and are no part of the expression.
    let has_control_mark = inside.starts_with(['-', '+']) || inside.ends_with(['-', '+']);
    if has_more_braces || has_control_mark {
        return None;
    }
    Some(inside.trim())
}

/// Splits text into the name that it starts with and the rest. `None` if it starts with no name.
pub(crate) fn split_name(text: &str) -> Option<(&str, &str)> {
    let is_of_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let end = text.find(|c| !is_of_name(c)).unwrap_or(text.len());
    if end == 0 {
        return None;
    }
    Some(text.split_at(end))
}
