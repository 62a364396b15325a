//! `outboxd migrate`.

use serde_json::json;

use super::Source;
use super::output::Format;
use crate::store::schema::{self, VERSION};

pub(super) async fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    let before = schema::migrate(&source.database_url()?).await?;
    format.print(
        &json!({"from": before, "to": before.max(VERSION)}),
        |_| match before {
            0 => format!("Created the outboxd schema, at version {VERSION}."),
            ..VERSION => format!("Upgraded the schema from version {before} to {VERSION}."),
            VERSION => format!("The schema is up to date, at version {VERSION}."),
            _ => format!(
                "The schema is at version {before}, from a newer outboxd; nothing was changed."
            ),
        },
    )
}
