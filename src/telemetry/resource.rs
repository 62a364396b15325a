//! How this process describes itself in its spans and metrics.

use opentelemetry::{Key, KeyValue};
use opentelemetry_sdk::Resource;

/// What `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` say, and defaults for the rest.
pub(super) fn describe_process() -> Resource {
    let from_variables = Resource::builder().build();
    let host = nix::unistd::gethostname().unwrap_or_default();
    let host = host.to_string_lossy().into_owned();
    // Without an id of its own, one worker's counters would overwrite another's.
    let instance = format!("{host}-{}", std::process::id());
    let defaults = [
        ("service.name", "outboxd".to_owned()),
        ("service.version", env!("CARGO_PKG_VERSION").to_owned()),
        ("service.instance.id", instance),
        ("host.name", host),
    ];

    let mut resource = Resource::builder();
    for (key, default) in defaults {
        // The SDK makes up a name that starts with `unknown_service` if no variable gives one.
        let is_unset = from_variables
            .get(&Key::new(key))
            .is_none_or(|value| value.as_str().starts_with("unknown_service"));
        if is_unset {
            resource = resource.with_attribute(KeyValue::new(key, default));
        }
    }
    resource.build()
}
