//! The OTLP collector of `tests/peers`.

use std::path::Path;

use serde_json::Value;

use super::{Running, eventually, python};

pub struct Collector {
    process: Running,
    scheme: &'static str,
}

impl Collector {
    /// With the files of a certificate and a key, it speaks TLS.
    pub async fn start(tls: &[&Path]) -> Self {
        let mut process =
            Running::start(tokio::process::Command::from(python("collector")).args(tls));
        process.says("}\n").await;
        Self {
            process,
            scheme: if tls.is_empty() { "http" } else { "https" },
        }
    }

    /// The variables that send both signals here, promptly. `protocol` is `http/protobuf` or `grpc`.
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

    pub fn requests(&self) -> Vec<Value> {
        let text = self.process.stdout();
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub fn spans(&self) -> Vec<Value> {
        self.items(["resourceSpans", "scopeSpans", "spans"])
    }

    pub fn metrics(&self) -> Vec<Value> {
        self.items(["resourceMetrics", "scopeMetrics", "metrics"])
    }

    pub async fn wait_for_spans(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} span(s) arrive"), async || {
            self.spans().len() >= count
        })
        .await;
        self.spans()
    }

    fn items(&self, path: [&str; 3]) -> Vec<Value> {
        let inner = |values: Vec<Value>, key| {
            values
                .iter()
                .filter_map(|value| value[key].as_array().cloned())
                .flatten()
                .collect()
        };
        path.into_iter().fold(self.requests(), inner)
    }
}
