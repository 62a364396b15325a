//! The keys that several sections have: `secret` and `ca_file`.

use outboxd_http::Trust;

use super::reader::{Field, Section};

pub(super) fn trust(section: &Section<'_>) -> Trust {
    let private = |field: &Field<'_>| {
        Trust::private(&field.file()?)
            .map_err(|error| field.report(error))
            .ok()
    };
    section.get("ca_file").and_then(private).unwrap_or_default()
}

/// An empty item is passed over, so that `["${NEW}", "${OLD:-}"]` serves before, during and after a rotation.
pub(super) fn secrets<T>(
    field: &Field<'_>,
    if_empty: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Vec<T> {
    let parse = |text: &str| (!text.is_empty()).then(|| parse(text)).transpose();
    let items: Vec<Option<Option<T>>> = field
        .items()
        .iter()
        .map(|item| item.parse_secret(parse))
        .collect();
    if items.iter().all(|item| matches!(item, Some(None))) {
        field.report(if_empty);
    }
    items.into_iter().flatten().flatten().collect()
}
