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
/// Lets endpoints that are made through the API point at loopback.
pub const LOOPBACK: &str = "network: {allow_private: [127.0.0.0/8]}\n";
/// The `OUTBOXD_SECRET_KEY` that seals endpoints that are made through the API.
pub const KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

/// An HTTP client that uses no proxy and keeps no idle connection.
pub static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .pool_max_idle_per_host(0)
        .build()
        .unwrap()
});

/// A client of one worker's API, with the headers that it sends in every request.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    headers: Vec<(String, String)>,
}

/// A response whose whole body has been read.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Sandbox {
    /// Starts a worker that has only a worker's grants, and returns it with an `admin` client.
    pub async fn api(&self) -> (Running, Api) {
        let url = self.role("worker").await;
        self.api_at(&url).await
    }

    /// Starts a worker on the database at `url`, and returns it with an `admin` client.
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
    /// A copy of this client that sends another bearer token.
    pub fn token(&self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// A copy of this client that sends this header, in place of any earlier one of that name.
    pub fn header(&self, name: &str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.retain(|(other, _)| other != name);
        api.headers.push((name.to_owned(), value.to_owned()));
        api
    }

    /// Sends a request and leaves the response's body unread. `route` is a method and a path, as in
    /// `GET /v1/pools`.
    pub async fn open(&self, route: &str, body: impl Into<Vec<u8>>) -> reqwest::Response {
        let (method, path) = route.split_once(' ').unwrap();
        let url = format!("{}{path}", self.url);
        let mut request = CLIENT.request(method.parse().unwrap(), url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        request.body(body.into()).send().await.unwrap()
    }

    /// Sends a request, as `open` does, and reads the whole response.
    pub async fn send(&self, route: &str, body: impl Into<Vec<u8>>) -> Answer {
        let response = self.open(route, body).await;
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }

    /// Posts JSON to `path`.
    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.send(&format!("POST {path}"), body.to_string()).await
    }

    /// The JSON at `path`, which must answer 200.
    pub async fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}"), "").await.json(200)
    }

    /// One field of each row of a list, with spaces between.
    pub async fn list(&self, path: &str, field: &str) -> String {
        let page = self.get(path).await;
        let rows = rows_of(&page).unwrap();
        let text = |row: &Value| match &row[field] {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        rows.iter().map(text).collect::<Vec<_>>().join(" ")
    }

    /// Creates an endpoint, and a subscription of the same name to `order.*`. Returns the
    /// endpoint's secret.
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
    /// Checks the status, and returns the body as JSON.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// Checks that the response is a problem with this status and code, and returns its detail.
    #[track_caller]
    pub fn problem(&self, status: u16, code: &str) -> String {
        let problem = self.json(status);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(problem["code"], code, "{problem}");
        problem["detail"].as_str().unwrap().to_owned()
    }
}

/// The rows of a page of a list, which are its first field that is an array.
pub fn rows_of(page: &Value) -> Option<&Vec<Value>> {
    page.as_object().unwrap().values().find_map(Value::as_array)
}

/// The request body that publishes `order.created` for order `id`.
pub fn order(id: u32, tenant: Option<&str>) -> Value {
    json!({
        "event_type": "order.created",
        "aggregate_type": "order",
        "aggregate_id": id,
        "payload": {"n": id},
        "tenant_id": tenant,
    })
}
