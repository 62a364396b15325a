//! A client of a worker's HTTP listener.

use super::{Running, eventually};

pub struct Http {
    pub url: String,
}

impl Http {
    /// Of a worker that was given `--listen 127.0.0.1:0`.
    pub async fn of(worker: &mut Running) -> Self {
        worker.says("listening on ").await;
        let log = worker.stderr();
        Self {
            url: log
                .split("listening on ")
                .nth(1)
                .unwrap()
                .split(['\n', '"'])
                .next()
                .unwrap()
                .to_owned(),
        }
    }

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

    pub async fn wait_for(&self, path: &str, status: u16, part: &str) {
        eventually(&format!("{path} gives {status} and `{part}`"), async || {
            let answer = self.get(path).await;
            answer.0 == status && answer.1.contains(part)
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
