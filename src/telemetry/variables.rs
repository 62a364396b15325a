//! Reads the `OTEL_*` variables as their specification says. An empty variable counts as unset. So
//! does one whose choice or number is not understood, after a warning.
//!
//! The SDK reads most of the variables itself. These functions are for the others.

/// What OpenTelemetry calls a kind of telemetry.
#[derive(Clone, Copy)]
pub(super) enum Signal {
    Traces,
    Metrics,
}

impl Signal {
    /// The signal as the names of variables spell it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Traces => "TRACES",
            Self::Metrics => "METRICS",
        }
    }
}

/// A variable that is set.
#[cfg_attr(outboxd_quick, allow(dead_code, reason = "only `otlp` reads it"))]
pub(super) struct Variable {
    pub(super) name: String,
    pub(super) value: String,
}

/// The variable's trimmed value, unless that is empty.
pub(super) fn raw(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    match value.trim() {
        "" => None,
        trimmed => Some(trimmed.to_owned()),
    }
}

/// The variable's value, unless it is one that [`warn_of_ignored`] warns of.
pub(super) fn understood(name: &str) -> Option<String> {
    raw(name).filter(|value| check(name, value).is_ok())
}

/// The signal's own `OTEL_EXPORTER_OTLP_*` variable that ends in `key`, or else the one that all
/// signals share.
pub(super) fn exporter_setting(signal: Signal, key: &str) -> Option<Variable> {
    let own = format!("OTEL_EXPORTER_OTLP_{}_{key}", signal.name());
    let shared = format!("OTEL_EXPORTER_OTLP_{key}");
    for name in [own, shared] {
        if let Some(value) = understood(&name) {
            return Some(Variable { name, value });
        }
    }
    None
}

/// Whether to export the signal over OTLP: if its exporter is named, whether that is `otlp`, and
/// otherwise whether it has an endpoint.
pub(super) fn is_exported(signal: Signal) -> bool {
    if understood("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return false;
    }
    match understood(&format!("OTEL_{}_EXPORTER", signal.name())) {
        Some(exporters) => lists_otlp(&exporters.to_lowercase()),
        None => exporter_setting(signal, "ENDPOINT").is_some(),
    }
}

/// Logs a warning for each `OTEL_*` variable whose value is not understood.
pub(crate) fn warn_of_ignored() {
    for (name, _) in std::env::vars_os() {
        if let Some(name) = name.to_str()
            && let Some(value) = raw(name)
            && let Err(expected) = check(name, &value)
        {
            tracing::warn!("{name}: the value is ignored; expected {expected}");
        }
    }
}

/// Checks a variable's value. The error says what was expected.
fn check(name: &str, value: &str) -> Result<(), &'static str> {
    let Some(name) = name.strip_prefix("OTEL_") else {
        return Ok(());
    };
    let value = value.to_lowercase();
    let value = value.as_str();
    let is_protocol = name.starts_with("EXPORTER_OTLP_") && name.ends_with("_PROTOCOL");
    let is_duration = ["_TIMEOUT", "_INTERVAL", "_DELAY"]
        .iter()
        .any(|end| name.ends_with(end));
    match name {
        "TRACES_EXPORTER" if value != "none" && !lists_otlp(value) => Err("otlp or none"),
        // `prometheus` changes nothing, because /metrics is served whenever there is a listener.
        "METRICS_EXPORTER" if !matches!(value, "none" | "prometheus") && !lists_otlp(value) => {
            Err("otlp, prometheus or none")
        }
        "TRACES_SAMPLER" if !is_sampler(value) => {
            Err("always_on, always_off or traceidratio, with or without parentbased_ before it")
        }
        "TRACES_SAMPLER_ARG" if !is_ratio(value) => Err("a number from 0 to 1"),
        _ if is_protocol && !matches!(value, "http/protobuf" | "http/json" | "grpc") => {
            Err("http/protobuf, http/json or grpc")
        }
        _ if is_duration && value.parse::<u64>().is_err() => Err("a number of milliseconds"),
        _ => Ok(()),
    }
}

fn lists_otlp(exporters: &str) -> bool {
    exporters.split(',').any(|name| name.trim() == "otlp")
}

fn is_sampler(name: &str) -> bool {
    let root = name.strip_prefix("parentbased_").unwrap_or(name);
    matches!(root, "always_on" | "always_off" | "traceidratio")
}

fn is_ratio(text: &str) -> bool {
    text.parse()
        .is_ok_and(|ratio: f64| (0.0..=1.0).contains(&ratio))
}
