//! A worker that serves the API, with a token of each kind, and a client of it.

use std::sync::LazyLock;

use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use super::{Http, Running, Sandbox};

/// Each token is its own name. `acme` and `zenith` are admins of those tenants.
pub const TOKENS: &str = "http:
  trace_url: 'http://127.0.0.1:1/trace/{trace_id}'
  tokens:
    - {token: admin, name: admin, role: admin}
    - {token: publish, name: publish, role: publish}
    - {token: read, name: read, role: read}
    - {token: acme, name: acme, role: admin, tenant: acme}
    - {token: zenith, name: zenith, role: admin, tenant: zenith}
";
pub const LOOPBACK: &str = "network: {allow_private: [127.0.0.0/8]}\n";
pub const KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

pub static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .pool_max_idle_per_host(0)
        .build()
        .unwrap()
});

#[derive(Clone)]
pub struct Api {
    pub url: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Sandbox {
    /// It has only the grants of a worker. The client is `admin`.
    pub async fn api(&self) -> (Running, Api) {
        let url = self.role("worker").await;
        self.api_at(&url).await
    }

    pub async fn api_at(&self, url: &str) -> (Running, Api) {
        let variables = [
            ("OUTBOXD_LISTEN", "127.0.0.1:0"),
            ("OUTBOXD_SECRET_KEY", KEY),
            ("DATABASE_URL", url),
        ];
        let mut worker = self.worker_with(variables).await;
        let api = Api {
            url: Http::of(&mut worker).await.url,
            headers: Vec::new(),
        };
        (worker, api.token("admin"))
    }
}

impl Api {
    pub fn token(&self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn header(&self, name: &str, value: &str) -> Self {
        let others = self
            .headers
            .iter()
            .filter(|(other, _)| other != name)
            .cloned();
        Self {
            url: self.url.clone(),
            headers: others
                .chain([(name.to_owned(), value.to_owned())])
                .collect(),
        }
    }

    /// `route` is a method and a path, as in `GET /v1/pools`.
    pub async fn open(&self, route: &str, body: impl Into<Vec<u8>>) -> reqwest::Response {
        let (method, path) = route.split_once(' ').unwrap();
        let request = CLIENT
            .request(method.parse().unwrap(), format!("{}{path}", self.url))
            .body(body.into());
        self.headers
            .iter()
            .fold(request, |request, (name, value)| {
                request.header(name, value)
            })
            .send()
            .await
            .unwrap()
    }

    pub async fn send(&self, route: &str, body: impl Into<Vec<u8>>) -> Answer {
        let response = self.open(route, body).await;
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.send(&format!("POST {path}"), body.to_string()).await
    }

    pub async fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}"), "").await.json(200)
    }

    /// One field of each row of a list, with spaces between.
    pub async fn list(&self, path: &str, field: &str) -> String {
        let page = self.get(path).await;
        let rows = page
            .as_object()
            .unwrap()
            .values()
            .find_map(Value::as_array)
            .unwrap();
        let text = |row: &Value| {
            row[field]
                .as_str()
                .map_or(row[field].to_string(), str::to_owned)
        };
        rows.iter().map(text).collect::<Vec<_>>().join(" ")
    }

    /// An endpoint, and a subscription of the same name to `order.*`. Gives the secret.
    pub async fn subscribe(&self, name: &str, url: &str) -> String {
        let endpoint = self
            .post("/v1/endpoints", json!({"name": name, "url": url}))
            .await
            .json(201);
        self.post(
            "/v1/subscriptions",
            json!({"name": name, "events": "order.*", "webhook": name}),
        )
        .await
        .json(201);
        endpoint["secret"].as_str().unwrap().to_owned()
    }
}

impl Answer {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// Checks that it is this problem, and gives its detail.
    #[track_caller]
    pub fn problem(&self, status: u16, code: &str) -> String {
        let problem = self.json(status);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(problem["code"], code, "{problem}");
        problem["detail"].as_str().unwrap().to_owned()
    }
}

pub fn order(id: u32, tenant: Option<&str>) -> Value {
    json!({
        "event_type": "order.created",
        "aggregate_type": "order",
        "aggregate_id": id,
        "payload": {"n": id},
        "tenant_id": tenant,
    })
}
