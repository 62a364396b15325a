//! Webhook receivers: wiremock for most tests, and a bare socket where a test must decide when, and
//! how badly, to answer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use wiremock::matchers::any;
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::{DEADLINE, eventually};

/// A request that a receiver got. The names of its headers are in lower case.
#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

impl Request {
    /// The `webhook-id`, which is the same in every attempt at one dispatch.
    pub fn id(&self) -> &str {
        &self.headers["webhook-id"]
    }

    /// The body as JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// An HTTP server that answers by a rule, and keeps every request.
pub struct Receiver {
    server: MockServer,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Receiver {
    /// Answers every request with 200.
    pub async fn accepting() -> Self {
        Self::answering(|_, _| ResponseTemplate::new(200)).await
    }

    /// Answers with these statuses in order, and then with the last for ever.
    pub async fn with_statuses(statuses: &'static [u16]) -> Self {
        Self::answering(|before, _| ResponseTemplate::new(statuses[before.min(statuses.len() - 1)]))
            .await
    }

    /// Answers with what `answer` returns, which is given the number of earlier requests and the
    /// request.
    pub async fn answering(
        answer: impl Fn(usize, &Request) -> ResponseTemplate + Send + Sync + 'static,
    ) -> Self {
        let server = MockServer::builder()
            .disable_request_recording()
            .start()
            .await;
        let requests: Arc<Mutex<Vec<Request>>> = Arc::default();
        let log = Arc::clone(&requests);
        let respond = move |request: &wiremock::Request| {
            let headers = request
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
            let body = String::from_utf8(request.body.clone()).unwrap();
            let request = Request {
                path: request.url.path().to_owned(),
                headers: headers.collect(),
                body,
            };
            let mut log = log.lock().unwrap();
            let response = answer(log.len(), &request);
            log.push(request);
            response
        };
        Mock::given(any())
            .respond_with(respond)
            .mount(&server)
            .await;
        Self { server, requests }
    }

    /// The server's URL, without a path.
    pub fn url(&self) -> String {
        self.server.uri()
    }

    /// The address on which the server listens.
    pub fn address(&self) -> std::net::SocketAddr {
        *self.server.address()
    }

    /// How many requests have arrived.
    pub fn count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }

    /// The requests so far, in the order of their arrival.
    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    /// Waits for at least `count` requests, and returns all that have arrived.
    pub async fn wait_for(&self, count: usize) -> Vec<Request> {
        eventually(&format!("{count} request(s) arrive"), async || {
            self.count() >= count
        })
        .await;
        self.requests()
    }
}

/// A receiver that answers nothing until the test does.
pub struct Manual(TcpListener);

/// A request that waits for its answer. Dropping it closes the connection.
pub struct Call {
    pub request: Request,
    pub stream: TcpStream,
}

impl Manual {
    /// Listens on a free loopback port.
    pub async fn start() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    /// The receiver's URL, without a path.
    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// Waits for the next connection, and reads its request.
    pub async fn next(&self) -> Call {
        let (stream, _) = tokio::time::timeout(DEADLINE, self.0.accept())
            .await
            .expect("a request arrives")
            .unwrap();
        let mut stream = BufReader::new(stream);
        let mut request = read_head(&mut stream).await;
        let length = request.headers["content-length"].parse().unwrap();
        (&mut stream)
            .take(length)
            .read_to_string(&mut request.body)
            .await
            .unwrap();
        Call {
            request,
            stream: stream.into_inner(),
        }
    }

    /// Whether a connection waits to be accepted. If one does, this closes it.
    pub fn has_caller(&self) -> bool {
        futures_util::FutureExt::now_or_never(self.0.accept()).is_some()
    }
}

/// Reads a request's first line and headers, and leaves its body unread.
pub async fn read_head(stream: &mut (impl AsyncBufRead + Unpin)) -> Request {
    let mut lines = stream.lines();
    let request_line = lines.next_line().await.unwrap().unwrap();
    let path = request_line.split(' ').nth(1).unwrap().to_owned();
    let mut headers = BTreeMap::new();
    while let Some((name, value)) = lines.next_line().await.unwrap().unwrap().split_once(": ") {
        headers.insert(name.to_lowercase(), value.to_owned());
    }
    Request {
        path,
        headers,
        body: String::new(),
    }
}

impl Call {
    /// Answers with this status and no body, and closes the connection.
    pub async fn answer(mut self, status: u16) {
        let response =
            format!("HTTP/1.1 {status} X\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        self.stream.write_all(response.as_bytes()).await.unwrap();
    }
}
