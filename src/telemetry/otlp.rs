//! What the `OTEL_*` variables ask for. The SDK reads most of them itself; these are the
//! others. No error quotes an endpoint, which may hold a key.

use std::time::Duration;

use opentelemetry::{Key, KeyValue};
use opentelemetry_otlp::Protocol;
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::Sampler;

use super::Error;
use super::variables::understood;

type Pem = Vec<u8>;

/// Where one signal goes.
pub(super) struct Collector {
    /// `TRACES` or `METRICS`.
    signal: &'static str,
    pub(super) protocol: Protocol,
    /// Host and port.
    pub(super) address: String,
    has_tls: bool,
}

impl Collector {
    /// `None` unless an endpoint is set, or the exporter is asked for by name.
    pub(super) fn from_environment(signal: &'static str) -> Result<Option<Self>, Error> {
        let (exporter, endpoint) = (
            format!("OTEL_{signal}_EXPORTER"),
            setting(signal, "ENDPOINT"),
        );
        let is_wanted = match understood(&exporter).map(|names| names.to_lowercase()) {
            _ if understood("OTEL_SDK_DISABLED")
                .is_some_and(|value| value.eq_ignore_ascii_case("true")) =>
            {
                false
            }
            None => endpoint.is_some(),
            Some(names) => names.split(',').any(|name| name.trim() == "otlp"),
        };
        if !is_wanted {
            return Ok(None);
        }
        let protocol = match setting(signal, "PROTOCOL")
            .map(|(_, value)| value.to_lowercase())
            .as_deref()
        {
            Some("grpc") => Protocol::Grpc,
            Some("http/json") => Protocol::HttpJson,
            _ => Protocol::HttpBinary,
        };
        let Some((name, mut endpoint)) = endpoint else {
            return Ok(Some(Self {
                signal,
                protocol,
                address: "localhost".to_owned(),
                has_tls: false,
            }));
        };
        if protocol == Protocol::Grpc && !endpoint.contains("://") {
            let is_insecure = setting(signal, "INSECURE")
                .is_some_and(|(_, value)| value.eq_ignore_ascii_case("true"));
            endpoint.insert_str(0, if is_insecure { "http://" } else { "https://" });
        }
        let url = url::Url::parse(&endpoint)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            Error(format!(
                "{name}: expected a URL such as http://localhost:4318"
            ))
        })?;
        let address = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or(0)
        );
        Ok(Some(Self {
            signal,
            protocol,
            address,
            has_tls: url.scheme() == "https",
        }))
    }

    pub(super) fn grpc_tls(&self) -> Result<Option<ClientTlsConfig>, Error> {
        let tls = match self.file("CERTIFICATE")? {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_enabled_roots(),
        };
        let identity = self
            .identity()?
            .map(|(certificate, key)| Identity::from_pem(certificate, key));
        Ok(self
            .has_tls
            .then(|| identity.into_iter().fold(tls, ClientTlsConfig::identity)))
    }

    pub(super) fn http_client(&self) -> Result<reqwest::blocking::Client, Error> {
        let (authority, identity) = (self.file("CERTIFICATE")?, self.identity()?);
        let millis = setting(self.signal, "TIMEOUT")
            .and_then(|(_, millis)| millis.parse().ok())
            .unwrap_or(10_000);
        let build = move || {
            let mut client =
                reqwest::blocking::Client::builder().timeout(Duration::from_millis(millis));
            if let Some(pem) = authority {
                client = client.tls_certs_only(reqwest::Certificate::from_pem_bundle(&pem)?);
            }
            if let Some((certificate, key)) = identity {
                client = client.identity(reqwest::Identity::from_pem(
                    &[certificate, key].join(&b'\n'),
                )?);
            }
            client.build()
        };
        // A blocking client cannot be made on an async thread.
        std::thread::spawn(build)
            .join()
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| self.unusable())
    }

    pub(super) fn unusable(&self) -> Error {
        let signal = self.signal.to_lowercase();
        Error(format!(
            "{signal} cannot be exported: check the endpoint, certificates and compression in OTEL_EXPORTER_OTLP_*"
        ))
    }

    fn identity(&self) -> Result<Option<(Pem, Pem)>, Error> {
        Ok(self
            .file("CLIENT_CERTIFICATE")?
            .zip(self.file("CLIENT_KEY")?))
    }

    fn file(&self, key: &str) -> Result<Option<Pem>, Error> {
        let read = |(name, path)| {
            std::fs::read(&path)
                .map_err(|error| Error(format!("{name}: {path} cannot be read: {error}")))
        };
        setting(self.signal, key).map(read).transpose()
    }
}

/// The name and value of the signal's own variable, or else of the shared one.
fn setting(signal: &str, key: &str) -> Option<(String, String)> {
    let names = [
        format!("OTEL_EXPORTER_OTLP_{signal}_{key}"),
        format!("OTEL_EXPORTER_OTLP_{key}"),
    ];
    names
        .into_iter()
        .find_map(|name| understood(&name).map(|value| (name, value)))
}

pub(super) fn sampler() -> Sampler {
    let name = understood("OTEL_TRACES_SAMPLER")
        .unwrap_or("parentbased_always_on".to_owned())
        .to_lowercase();
    let root = match name.strip_prefix("parentbased_").unwrap_or(&name) {
        "always_off" => Sampler::AlwaysOff,
        "traceidratio" => Sampler::TraceIdRatioBased(
            understood("OTEL_TRACES_SAMPLER_ARG")
                .and_then(|ratio| ratio.parse().ok())
                .unwrap_or(1.0),
        ),
        _ => Sampler::AlwaysOn,
    };
    if name.starts_with("parentbased_") {
        Sampler::ParentBased(Box::new(root))
    } else {
        root
    }
}

/// What the variables say of this process, and defaults for the rest.
pub(super) fn resource() -> Resource {
    let given = Resource::builder().build();
    let host = nix::unistd::gethostname()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let defaults = [
        ("service.name", "outboxd".to_owned()),
        ("service.version", env!("CARGO_PKG_VERSION").to_owned()),
        // Without it, the counters of two workers would overwrite each other.
        (
            "service.instance.id",
            format!("{host}-{}", std::process::id()),
        ),
        ("host.name", host),
    ];
    let is_unset = |key: &'static str| {
        given
            .get(&Key::new(key))
            .is_none_or(|value| value.as_str().starts_with("unknown_service"))
    };
    let defaults = defaults
        .into_iter()
        .filter(|(key, _)| is_unset(key))
        .map(|(key, value)| KeyValue::new(key, value));
    Resource::builder().with_attributes(defaults).build()
}
