//! `outboxd check`.

use std::path::Path;

use serde_json::json;

use super::output::{Format, count};
use super::{Source, Usage};
use crate::config::Config;

pub(super) fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    let Some(file) = &source.0 else {
        let message = "there is no ./outboxd.yaml to check; name a file with --config";
        return Err(Usage(message.to_owned()).into());
    };
    let config = source.load_definitions()?;
    let mut summary = json!({"file": file.to_string_lossy()});
    for (kind, number) in counts(&config) {
        let key = format!("{}s", kind.replace(' ', "_"));
        summary[key] = json!(number);
    }
    format.print(&summary, |_| describe(file, &config))
}

/// How many definitions of each kind there are.
fn counts(config: &Config) -> Vec<(&'static str, usize)> {
    let event_types = config.event_types.values();
    let schedules = event_types.filter_map(|declared| declared.schedule());
    vec![
        ("pool", config.pools.len()),
        ("endpoint", config.endpoints.len()),
        ("connector", config.connectors.len()),
        ("template", config.email.templates.len()),
        ("flow", config.flows.len()),
        ("source", config.sources.len()),
        ("event type", config.event_types.len()),
        ("schedule", schedules.count()),
        ("subscription", config.subscriptions.len()),
    ]
}

fn describe(file: &Path, config: &Config) -> String {
    let mut contents = Vec::new();
    for (kind, number) in counts(config) {
        if number > 0 {
            contents.push(count(number, kind));
        }
    }
    let mut text = format!("{} is valid: {}.", file.display(), contents.join(", "));
    let mut subscriptions = config.subscriptions.iter();
    if subscriptions.any(|subscription| subscription.filter.is_some()) {
        text.push_str("\nOnly PostgreSQL can check filters: `outboxd apply --dry-run` does.");
    }
    if config.lacks_a_relay() {
        text.push_str("\nemail.host is not set, so only `outboxd dev` takes mail.");
    }
    text
}
