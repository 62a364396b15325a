//! The keys that several sections have: `secret` and `ca_file`.

use outboxd_http::Trust;

use super::reader::{Field, Section};

/// The authorities in `ca_file`, or the system's if the key is missing.
pub(super) fn trust(section: &Section<'_>) -> Trust {
    let private = section.get("ca_file").and_then(private_authorities);
    private.unwrap_or_default()
}

fn private_authorities(field: &Field<'_>) -> Option<Trust> {
    let pem = field.file()?;
    let trust = Trust::private(&pem);
    trust.map_err(|error| field.report(error)).ok()
}

/// Reads a secret, or a list of them. An empty item is skipped, so that `["${NEW}", "${OLD:-}"]`
/// serves before, during and after a rotation. If every item is empty, `if_empty` is reported.
pub(super) fn secrets<T>(
    field: &Field<'_>,
    if_empty: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Vec<T> {
    let items = field.items();
    let mut secrets = Vec::new();
    let mut empty_items = 0;
    for item in &items {
        item.parse_secret(|text| {
            if text.is_empty() {
                empty_items += 1;
            } else {
                secrets.push(parse(text)?);
            }
            Ok(())
        });
    }
    if empty_items == items.len() {
        field.report(if_empty);
    }
    secrets
}
