//! The OTLP collector of `tests/peers`.

use std::path::Path;

use serde_json::Value;

use super::{Running, eventually, python};

/// A running collector, which prints a line of JSON for each request that it gets.
pub struct Collector {
    process: Running,
    scheme: &'static str,
}

impl Collector {
    /// Starts a collector. It speaks TLS if `tls` holds the files of a certificate and a key.
    pub async fn start(tls: &[&Path]) -> Self {
        let mut process =
            Running::start(tokio::process::Command::from(python("collector")).args(tls));
        process.says("}\n").await;
        Self {
            process,
            scheme: if tls.is_empty() { "http" } else { "https" },
        }
    }

    /// The variables that make a worker send its spans and metrics here with little delay.
    /// `protocol` is `http/protobuf` or `grpc`.
    pub fn variables(&self, protocol: &str) -> [(&'static str, String); 4] {
        let port = &self.requests()[0][protocol.split('/').next().unwrap()];
        [
            (
                "OTEL_EXPORTER_OTLP_ENDPOINT",
                format!("{}://127.0.0.1:{port}", self.scheme),
            ),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.to_owned()),
            ("OTEL_BSP_SCHEDULE_DELAY", "50".to_owned()),
            ("OTEL_METRIC_EXPORT_INTERVAL", "300".to_owned()),
        ]
    }

    /// Every whole line that the collector has printed: first its ports, and then the requests.
    pub fn requests(&self) -> Vec<Value> {
        let text = self.process.stdout();
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Every span that has arrived.
    pub fn spans(&self) -> Vec<Value> {
        self.items(["resourceSpans", "scopeSpans", "spans"])
    }

    /// Every metric that has arrived, once for each export.
    pub fn metrics(&self) -> Vec<Value> {
        self.items(["resourceMetrics", "scopeMetrics", "metrics"])
    }

    /// Waits for at least `count` spans, and returns all that have arrived.
    pub async fn wait_for_spans(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} span(s) arrive"), async || {
            self.spans().len() >= count
        })
        .await;
        self.spans()
    }

    /// Descends through the arrays under these three keys of each request, and returns the
    /// innermost items.
    fn items(&self, path: [&str; 3]) -> Vec<Value> {
        let mut items = self.requests();
        for key in path {
            let arrays = items.iter().filter_map(|item| item[key].as_array());
            items = arrays.flatten().cloned().collect();
        }
        items
    }
}
