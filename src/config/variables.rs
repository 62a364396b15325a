//! `${NAME}` and `${NAME:-default}`. They are expanded after parsing, so a variable's value can
//! never become YAML.

/// Looks up an environment variable.
pub(crate) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The process's environment.
pub(crate) fn process_environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

/// Why a text could not be expanded.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The variable of this name is unset or empty, and has no default.
    Unset(String),
    Malformed,
}

/// Replaces each reference to a variable. `$${` stands for a literal `${`.
pub(crate) fn expand(text: &str, environment: Environment<'_>) -> Result<String, Failure> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.push_str(before);
            expanded.push_str("${");
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or(Failure::Malformed)?;
        expanded.push_str(before);
        expanded.push_str(&resolve(reference, environment)?);
        rest = after;
    }
    expanded.push_str(rest);
    Ok(expanded)
}

/// The value of `NAME` or `NAME:-default`.
fn resolve(reference: &str, environment: Environment<'_>) -> Result<String, Failure> {
    let (name, default) = match reference.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (reference, None),
    };
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !is_name || reference.contains("${") {
        return Err(Failure::Malformed);
    }
    // As in a shell, an empty variable takes the default. With no default it counts as unset,
    // because it is more often a mistake than a value.
    let value = environment(name).filter(|value| !value.is_empty());
    let value = value.or_else(|| default.map(str::to_owned));
    value.ok_or_else(|| Failure::Unset(name.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(text: &str) -> Result<String, Failure> {
        expand(text, &|name| match name {
            "A" => Some("${B}".to_owned()),
            "EMPTY" => Some(String::new()),
            _ => None,
        })
    }

    #[test]
    fn variables_and_defaults_are_expanded_once() {
        assert_eq!(
            expanded("$.x ${A} ${B:-b:-c} ${EMPTY:-e}${B:-} $${A}").unwrap(),
            "$.x ${B} b:-c e ${A}"
        );
    }

    #[test]
    fn unset_and_malformed_references_are_refused() {
        assert_eq!(expanded("${B}"), Err(Failure::Unset("B".into())));
        for text in ["${A", "${}", "${A B}", "${A:x}", "${B:-${A}}"] {
            assert_eq!(expanded(text), Err(Failure::Malformed), "{text}");
        }
    }
}
