//! `outboxd check`.

use serde_json::json;

use super::output::{Format, count};
use super::{Source, Usage};

pub(super) fn run(source: &Source, format: Format) -> anyhow::Result<()> {
    let Some(file) = &source.0 else {
        return Err(Usage("there is no ./outboxd.yaml to check; name a file with --config".to_owned()).into());
    };
    let config = source.load()?;
    let (pools, endpoints, subscriptions) = (config.pools.len(), config.endpoints.len(), config.subscriptions.len());
    let summary =
        json!({"file": file.to_string_lossy(), "pools": pools, "endpoints": endpoints, "subscriptions": subscriptions});
    format.print(&summary, |_| {
        let counts = [count(pools, "pool"), count(endpoints, "endpoint"), count(subscriptions, "subscription")];
        let filters = match config.subscriptions.iter().any(|subscription| subscription.filter.is_some()) {
            true => "\nOnly PostgreSQL can check filters: `outboxd apply --dry-run` does.",
            false => "",
        };
        format!("{} is valid: {}.{filters}", file.display(), counts.join(", "))
    })
}
