//! Where the `OTEL_EXPORTER_OTLP_*` variables say that a signal goes, and how it is protected on
//! the way. No error quotes an endpoint, which may hold a key.

use std::time::Duration;

use opentelemetry_otlp::Protocol;
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};
use url::Url;

use crate::telemetry::error::Error;
use crate::telemetry::variables::{Signal, Variable, exporter_setting};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

type Pem = Vec<u8>;

/// What this process shows to a collector that asks for a client's certificate.
struct ClientIdentity {
    certificate: Pem,
    key: Pem,
}

/// The receiver of one signal.
pub(super) struct Collector {
    signal: Signal,
    pub(super) protocol: Protocol,
    /// `None` for the SDK's default, which is on localhost and has no TLS.
    endpoint: Option<Url>,
}

impl Collector {
    pub(super) fn from_variables(signal: Signal) -> Result<Self, Error> {
        let protocol = read_protocol(signal);
        let endpoint = read_endpoint(signal, protocol)?;
        Ok(Self {
            signal,
            protocol,
            endpoint,
        })
    }

    /// The host and the port, which are safe to log.
    pub(super) fn address(&self) -> String {
        let Some(url) = &self.endpoint else {
            return "localhost".to_owned();
        };
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(0);
        format!("{host}:{port}")
    }

    /// The TLS settings for gRPC, or `None` if the endpoint is not `https`.
    pub(super) fn grpc_tls(&self) -> Result<Option<ClientTlsConfig>, Error> {
        let mut tls = match self.read_file("CERTIFICATE")? {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_enabled_roots(),
        };
        if let Some(ClientIdentity { certificate, key }) = self.identity()? {
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        match &self.endpoint {
            Some(url) if url.scheme() == "https" => Ok(Some(tls)),
            _ => Ok(None),
        }
    }

    pub(super) fn http_client(&self) -> Result<reqwest::blocking::Client, Error> {
        let authority = self.read_file("CERTIFICATE")?;
        let identity = self.identity()?;
        let timeout = exporter_setting(self.signal, "TIMEOUT")
            .and_then(|millis| millis.value.parse().ok())
            .map_or(DEFAULT_TIMEOUT, Duration::from_millis);
        // A blocking client cannot be made on a thread of the async runtime.
        let thread = std::thread::spawn(move || build_http_client(timeout, authority, identity));
        match thread.join() {
            Ok(Ok(client)) => Ok(client),
            _ => Err(self.unusable()),
        }
    }

    /// The error when a library refuses the settings. The library's own error may quote them.
    pub(super) fn unusable(&self) -> Error {
        let signal = self.signal.name().to_lowercase();
        Error(format!(
            "{signal} cannot be exported: check the endpoint, certificates and compression in \
             OTEL_EXPORTER_OTLP_*"
        ))
    }

    fn identity(&self) -> Result<Option<ClientIdentity>, Error> {
        let certificate = self.read_file("CLIENT_CERTIFICATE")?;
        let key = self.read_file("CLIENT_KEY")?;
        match (certificate, key) {
            (Some(certificate), Some(key)) => Ok(Some(ClientIdentity { certificate, key })),
            _ => Ok(None),
        }
    }

    /// Reads the file that the setting `key` names, if that is set.
    fn read_file(&self, key: &str) -> Result<Option<Pem>, Error> {
        let Some(Variable { name, value: path }) = exporter_setting(self.signal, key) else {
            return Ok(None);
        };
        match std::fs::read(&path) {
            Ok(pem) => Ok(Some(pem)),
            Err(error) => Err(Error(format!("{name}: {path} cannot be read: {error}"))),
        }
    }
}

fn read_protocol(signal: Signal) -> Protocol {
    let name = exporter_setting(signal, "PROTOCOL").map(|name| name.value.to_lowercase());
    match name.as_deref() {
        Some("grpc") => Protocol::Grpc,
        Some("http/json") => Protocol::HttpJson,
        _ => Protocol::HttpBinary,
    }
}

fn read_endpoint(signal: Signal, protocol: Protocol) -> Result<Option<Url>, Error> {
    let Some(Variable { name, mut value }) = exporter_setting(signal, "ENDPOINT") else {
        return Ok(None);
    };
    // A gRPC endpoint may be only a host and a port.
    if protocol == Protocol::Grpc && !value.contains("://") {
        let is_insecure = exporter_setting(signal, "INSECURE")
            .is_some_and(|insecure| insecure.value.eq_ignore_ascii_case("true"));
        let scheme = if is_insecure { "http" } else { "https" };
        value = format!("{scheme}://{value}");
    }
    match Url::parse(&value) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Some(url)),
        _ => Err(Error(format!(
            "{name}: expected a URL such as http://localhost:4318"
        ))),
    }
}

fn build_http_client(
    timeout: Duration,
    authority: Option<Pem>,
    identity: Option<ClientIdentity>,
) -> reqwest::Result<reqwest::blocking::Client> {
    let mut builder = reqwest::blocking::Client::builder().timeout(timeout);
    if let Some(pem) = authority {
        builder = builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(&pem)?);
    }
    if let Some(ClientIdentity { certificate, key }) = identity {
        let pem = [certificate, key].join(&b'\n');
        builder = builder.identity(reqwest::Identity::from_pem(&pem)?);
    }
    builder.build()
}
