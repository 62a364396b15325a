//! A connector of `kind: postgres`.

use outboxd_connector::postgres::Postgres;
use outboxd_postgres::ConnectionString;

use crate::config::model::ConnectorSettings;
use crate::config::reader::Section;

pub(super) fn read(section: &Section<'_>) -> Option<ConnectorSettings> {
    let url = section
        .require("url", "it is postgres://HOST")
        .and_then(|field| field.parse_secret(ConnectionString::parse));
    let table = section
        .require("table", "it is TABLE or SCHEMA.TABLE")
        .and_then(|field| field.parse(name));
    let version_column = section.parse("version_column", name);
    let key = read_key(section, version_column.as_ref());
    Some(ConnectorSettings::Other(Box::new(Postgres {
        url: url?,
        table: table?,
        key: key?,
        version_column,
    })))
}

fn read_key(section: &Section<'_>, version_column: Option<&String>) -> Option<Vec<String>> {
    let hint = "it lists the columns of a unique index, such as [id]";
    let field = section.require("key", hint)?;
    let items = field.items();
    let key: Vec<String> = items.iter().filter_map(|item| item.parse(name)).collect();
    let has_version_column = version_column.is_some_and(|column| key.contains(column));
    if items.is_empty() || has_version_column {
        field.report("it needs at least one column, and cannot hold the version_column");
    }
    Some(key)
}

/// Parses the name of a column, a table, or a table with its schema.
fn name(text: &str) -> Result<String, String> {
    let fits = |part: &str| (1..=63).contains(&part.len());
    if text.contains('\0') || !text.splitn(2, '.').all(fits) {
        return Err("a name is 1 to 63 bytes".to_owned());
    }
    Ok(text.to_owned())
}
