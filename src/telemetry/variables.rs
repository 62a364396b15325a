//! Reading `OTEL_*` variables as the specification has it: an empty one is unset, and so, after a warning, is one
//! whose choice or number is not understood.

pub(super) fn raw(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

pub(super) fn understood(name: &str) -> Option<String> {
    raw(name).filter(|value| expectation(name, value).is_none())
}

pub(crate) fn warn_of_ignored() {
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if let Some(expected) = raw(&name).and_then(|value| expectation(&name, &value)) {
            tracing::warn!("{name}: the value is ignored; expected {expected}");
        }
    }
}

/// What the value should have been, if it is not that.
fn expectation(name: &str, value: &str) -> Option<&'static str> {
    let (name, value) = (name.strip_prefix("OTEL_")?, value.to_lowercase());
    let is_exporter = |other: &str| {
        value == other || value == "none" || value.split(',').any(|name| name.trim() == "otlp")
    };
    let (is_understood, expected) = match name {
        "TRACES_EXPORTER" => (is_exporter("otlp"), "otlp or none"),
        // /metrics is there whenever there is a listener.
        "METRICS_EXPORTER" => (is_exporter("prometheus"), "otlp, prometheus or none"),
        "TRACES_SAMPLER" => (
            matches!(
                value.strip_prefix("parentbased_").unwrap_or(&value),
                "always_on" | "always_off" | "traceidratio"
            ),
            "always_on, always_off or traceidratio, with or without parentbased_ before it",
        ),
        "TRACES_SAMPLER_ARG" => (
            value
                .parse()
                .is_ok_and(|ratio: f64| (0.0..=1.0).contains(&ratio)),
            "a number from 0 to 1",
        ),
        _ if name.starts_with("EXPORTER_OTLP_") && name.ends_with("_PROTOCOL") => (
            matches!(&*value, "http/protobuf" | "http/json" | "grpc"),
            "http/protobuf, http/json or grpc",
        ),
        _ if ["_TIMEOUT", "_INTERVAL", "_DELAY"]
            .iter()
            .any(|end| name.ends_with(end)) =>
        {
            (value.parse::<u64>().is_ok(), "a number of milliseconds")
        }
        _ => return None,
    };
    (!is_understood).then_some(expected)
}
