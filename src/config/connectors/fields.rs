//! Readers of the values that several kinds of connector have.

use outboxd_connector::Address;
use outboxd_template::{Escape, Text, is_template};

use crate::config::reader::{Field, Section};
use crate::config::shape;

/// Reads the required URL under `key`, which must have one of `schemes`.
pub(super) fn address(section: &Section<'_>, key: &str, schemes: &[&str]) -> Option<Address> {
    let field = section.require(key, &format!("it is {}://HOST", schemes[0]))?;
    field.parse_secret(|text| Address::parse(text, schemes))
}

/// Reads a template. If it has nothing to fill in, its text must pass `check` now. Otherwise only
/// the connector can check it, as it renders it for each message.
pub(super) fn template(
    field: &Field<'_>,
    check: fn(&str) -> Result<(), &'static str>,
) -> Option<Text> {
    let text = shape::text(field, Escape::None)?;
    if !is_template(text.source()) {
        field.parse(|_| check(text.source()).map_err(str::to_owned))?;
    }
    Some(text)
}

/// The template for a key that is left out.
pub(super) fn default_template(source: &str) -> Option<Text> {
    Text::compile(source, Escape::None).ok()
}
