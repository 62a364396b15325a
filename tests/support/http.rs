//! A client of a worker's HTTP listener.

use super::{Running, eventually};

/// A client for the routes that need no token: probes and metrics.
pub struct Http {
    pub url: String,
}

impl Http {
    /// Reads the address from the log of a worker that was given `--listen 127.0.0.1:0`.
    pub async fn of(worker: &mut Running) -> Self {
        worker.says("listening on ").await;
        let log = worker.stderr();
        let after_label = log.split("listening on ").nth(1).unwrap();
        let url = after_label.split(['\n', '"']).next().unwrap();
        Self {
            url: url.to_owned(),
        }
    }

    /// The status and the body of `path`.
    pub async fn get(&self, path: &str) -> (u16, String) {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        let response = client
            .get(format!("{}{path}", self.url))
            .send()
            .await
            .unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// Waits until `path` answers with this status and a body that contains `part`.
    pub async fn wait_for(&self, path: &str, status: u16, part: &str) {
        eventually(&format!("{path} gives {status} and `{part}`"), async || {
            let (actual, body) = self.get(path).await;
            actual == status && body.contains(part)
        })
        .await;
    }

    /// Waits for a page of metrics that has every one of these lines.
    pub async fn wait_for_metrics(&self, lines: &[&str]) -> String {
        let mut page = String::new();
        let mut shown = Vec::new();
        eventually("the metrics are as expected", async || {
            page = self.get("/metrics").await.1;
            let missing: Vec<&str> = lines
                .iter()
                .copied()
                .filter(|line| !page.lines().any(|have| have == *line))
                .collect();
            if missing != shown {
                println!("missing: {missing:?}");
            }
            shown = missing;
            shown.is_empty()
        })
        .await;
        page
    }
}

/// The value of one series, named with its labels, on a page of metrics.
#[track_caller]
pub fn metric(page: &str, series: &str) -> f64 {
    let value = page
        .lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value
        .unwrap_or_else(|| panic!("{series} is not in:\n{page}"))
        .parse()
        .unwrap()
}
