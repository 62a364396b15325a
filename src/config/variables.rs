//! `${NAME}` and `${NAME:-default}`. They are expanded after parsing, so a value can never become YAML.

/// Looks up an environment variable.
pub(crate) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The process's environment.
pub(crate) fn process_environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Unset(String),
    Malformed,
}

pub(crate) fn expand(text: &str, environment: Environment<'_>) -> Result<String, Failure> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (inside, after) = after.split_once('}').ok_or(Failure::Malformed)?;
        let (name, default) = inside
            .split_once(":-")
            .map_or((inside, None), |(name, default)| (name, Some(default)));
        let is_name =
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_name || inside.contains("${") {
            return Err(Failure::Malformed);
        }
        // As in a shell, an empty variable takes the default. Without one, empty is a slip more often than a value.
        let value = environment(name).filter(|value| !value.is_empty());
        expanded.extend([
            before,
            value
                .as_deref()
                .or(default)
                .ok_or_else(|| Failure::Unset(name.to_owned()))?,
        ]);
        rest = after;
    }
    expanded.push_str(rest);
    Ok(expanded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(text: &str) -> Result<String, Failure> {
        expand(text, &|name| {
            [("A", "${B}"), ("EMPTY", "")]
                .iter()
                .find(|set| set.0 == name)
                .map(|set| set.1.to_owned())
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
