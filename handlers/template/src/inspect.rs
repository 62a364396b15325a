//! What the configuration needs to know in order to check a template without running it.

use std::collections::BTreeSet;

use minijinja::{Environment, ErrorKind};
use outboxd_contract::{Event, one_line};

use crate::depth::Depth;
use crate::engine::environment;
use crate::error::Error;
use crate::json::members;
use crate::syntax::split_name;

/// The variables that a template reads, as dotted paths, or why it does not compile.
pub fn variables(source: &str) -> Result<BTreeSet<String>, Error> {
    Depth::of_template(source)?.with_room(|| read_variables(source))?
}

fn read_variables(source: &str) -> Result<BTreeSet<String>, Error> {
    let environment = environment();
    let template = environment
        .template_from_str(source)
        .map_err(|error| Error::in_template(source, &error))?;
    if let Some(name) = unknown_filter(&environment, source) {
        let quoted = one_line(source, 80);
        return Err(Error(format!("`{quoted}`: there is no filter `{name}`")));
    }
    let is_built_in = |path: &str| {
        let root = path.split('.').next();
        environment.globals().any(|(name, _)| root == Some(name))
    };
    let paths = template.undeclared_variables(true).into_iter();
    Ok(paths.filter(|path| !is_built_in(path)).collect())
}

/// The fields that templates see under `event`.
pub fn event_fields() -> Vec<String> {
    let event = serde_json::to_string(&Event::default()).unwrap_or_default();
    let fields = members(&event).unwrap_or_default();
    fields.into_iter().map(|(name, _)| name).collect()
}

/// The first filter in a template that does not exist. The engine would notice it only when the
/// template runs. This search does not parse the template, so it passes over what it cannot be sure
/// of.
fn unknown_filter<'a>(environment: &Environment<'_>, source: &'a str) -> Option<&'a str> {
    // Inside a `raw` block, what looks like a tag is plain text.
    if source.contains("endraw") {
        return None;
    }
    let expressions = insides_of_tags(source, "{{", "}}");
    let statements = insides_of_tags(source, "{%", "%}");
    expressions
        .chain(statements)
        .filter(|code| has_simple_strings(code))
        .flat_map(filter_names)
        .find(|name| !is_filter(environment, name))
}

fn insides_of_tags<'a>(
    source: &'a str,
    open: &'static str,
    close: &'static str,
) -> impl Iterator<Item = &'a str> {
    let after_each_opening = source.split(open).skip(1);
    after_each_opening.filter_map(move |rest| Some(rest.split_once(close)?.0))
}

/// Whether splitting at quotes tells the strings from the rest. With an escape, or with both kinds
/// of quotes, it does not.
fn has_simple_strings(code: &str) -> bool {
    let has_both_quotes = code.contains('"') && code.contains('\'');
    !has_both_quotes && !code.contains('\\')
}

/// The name after each `|` that is outside the strings.
fn filter_names(code: &str) -> impl Iterator<Item = &str> {
    let outside_strings = code.split(['"', '\'']).step_by(2);
    let after_each_bar = outside_strings.flat_map(|code| code.split('|').skip(1));
    after_each_bar.filter_map(|rest| Some(split_name(rest.trim_start())?.0))
}

/// The engine does not list its filters, so this tries the filter out.
fn is_filter(environment: &Environment<'_>, name: &str) -> bool {
    match environment.render_str(&format!("{{{{ 1 | {name} }}}}"), ()) {
        Ok(_) => true,
        Err(error) => error.kind() != ErrorKind::UnknownFilter,
    }
}
