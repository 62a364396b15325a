//! `outboxd check`.

use serde_json::json;

use super::output::{Format, count};
use super::{Source, Usage};

pub(super) fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    let Some(file) = &source.0 else {
        return Err(Usage(
            "there is no ./outboxd.yaml to check; name a file with --config".to_owned(),
        )
        .into());
    };
    let config = source.load_definitions()?;
    let counts = [
        ("pool", config.pools.len()),
        ("endpoint", config.endpoints.len()),
        ("connector", config.connectors.len()),
        ("template", config.email.templates.len()),
        ("flow", config.flows.len()),
        ("source", config.sources.len()),
        ("event type", config.event_types.len()),
        (
            "schedule",
            config
                .event_types
                .values()
                .filter_map(|declared| declared.schedule())
                .count(),
        ),
        ("subscription", config.subscriptions.len()),
    ];
    let mut summary = json!({"file": file.to_string_lossy()});
    counts
        .iter()
        .for_each(|(kind, number)| summary[format!("{}s", kind.replace(' ', "_"))] = json!(number));
    format.print(&summary, |_| {
        let counts: Vec<String> = counts
            .iter()
            .filter(|(_, number)| *number > 0)
            .map(|(kind, number)| count(*number, kind))
            .collect();
        let relay = if config.lacks_a_relay() {
            "\nemail.host is not set, so only `outboxd dev` takes mail."
        } else {
            ""
        };
        let filters = match config
            .subscriptions
            .iter()
            .any(|subscription| subscription.filter.is_some())
        {
            true => "\nOnly PostgreSQL can check filters: `outboxd apply --dry-run` does.",
            false => "",
        };
        format!(
            "{} is valid: {}.{filters}{relay}",
            file.display(),
            counts.join(", ")
        )
    })
}
