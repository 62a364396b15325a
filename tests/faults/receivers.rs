//! The HTTP and SMTP servers that every handler sends to. Each request is recorded before it is
//! answered.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// What a refusal says, before the number of the worker that it was given to.
pub const REFUSED: &str = "refused-to-";

/// One request that arrived.
pub struct Receipt {
    /// The destination's name.
    pub channel: String,
    /// The event's number, from its payload.
    pub n: i64,
    /// The id by which a receiver would drop a repeat.
    pub id: String,
    pub is_accepted: bool,
}

pub struct Receivers {
    pub http_port: u16,
    pub smtp_port: u16,
    pub receipts: Mutex<Vec<Receipt>>,
    /// While this is set, half of the requests are refused. Otherwise one in fifty is.
    pub is_flapping: AtomicBool,
    /// The requests of workers up to this number are answered.
    pub answer_up_to: watch::Sender<usize>,
    /// Chooses the requests to refuse. Without it, a request is refused exactly while `is_flapping`
    /// is set.
    pub random: Mutex<Option<fastrand::Rng>>,
}

impl Receivers {
    pub async fn start(seed: u64) -> Arc<Self> {
        let http = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let smtp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let receivers = Arc::new(Self {
            http_port: http.local_addr().unwrap().port(),
            smtp_port: smtp.local_addr().unwrap().port(),
            receipts: Mutex::default(),
            is_flapping: AtomicBool::new(false),
            answer_up_to: watch::Sender::new(usize::MAX),
            random: Mutex::new(Some(fastrand::Rng::with_seed(seed))),
        });
        let of_http = Arc::clone(&receivers);
        let of_smtp = Arc::clone(&receivers);
        let answer = async move |Path((worker, channel)), headers, body: String| {
            of_http.answer_http(worker, channel, headers, &body).await
        };
        let router = axum::Router::new().route("/{worker}/{channel}", axum::routing::post(answer));
        tokio::spawn(axum::serve(http, router).into_future());
        tokio::spawn(async move {
            while let Ok((stream, _)) = smtp.accept().await {
                tokio::spawn(Arc::clone(&of_smtp).serve_smtp(stream));
            }
        });
        receivers
    }

    pub fn count(&self) -> usize {
        self.receipts.lock().unwrap().len()
    }

    /// Records a request from the worker of this number, and answers once `answer_up_to` allows it.
    async fn answer_http(
        &self,
        worker: usize,
        channel: String,
        headers: HeaderMap,
        body: &str,
    ) -> (StatusCode, String) {
        let body: Value = serde_json::from_str(body).unwrap();
        let n = body.get("data").unwrap_or(&body)["n"].as_i64().unwrap();
        let id = headers.get("webhook-id").or(headers.get("idempotency-key"));
        let is_accepted = self.record(channel, n, id.unwrap().to_str().unwrap());

        let mut answer_up_to = self.answer_up_to.subscribe();
        drop(answer_up_to.wait_for(|last| worker <= *last).await);
        if is_accepted {
            (StatusCode::OK, String::new())
        } else {
            (
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("{REFUSED}{worker}"),
            )
        }
    }

    /// Decides whether to accept a request, records it, and returns the decision.
    fn record(&self, channel: String, n: i64, id: &str) -> bool {
        let is_flapping = self.is_flapping.load(Ordering::SeqCst);
        let one_in = if is_flapping { 2 } else { 50 };
        let is_accepted = match self.random.lock().unwrap().as_mut() {
            Some(random) => random.u8(..one_in) > 0,
            None => !is_flapping,
        };
        self.receipts.lock().unwrap().push(Receipt {
            channel,
            n,
            id: id.to_owned(),
            is_accepted,
        });
        is_accepted
    }

    async fn serve_smtp(self: Arc<Self>, stream: TcpStream) -> std::io::Result<()> {
        let (read, mut write) = stream.into_split();
        let mut lines = BufReader::new(read).lines();
        let mut n = 0;
        let mut id = String::new();
        let mut is_in_data = false;
        write.write_all(b"220 ready\r\n").await?;
        while let Some(line) = lines.next_line().await? {
            if let Some(subject) = line.strip_prefix("Subject: ") {
                n = subject.parse().unwrap();
            }
            if let Some(message_id) = line.strip_prefix("Message-ID: ") {
                id = message_id.to_owned();
            }
            let reply = match (is_in_data, line.as_str()) {
                (true, ".") if self.record("send_email".to_owned(), n, &id) => {
                    "250 taken".to_owned()
                }
                (true, ".") => format!("451 {REFUSED}someone"),
                (true, _) => continue,
                (_, "DATA") => "354 go on".to_owned(),
                _ => "250 ok".to_owned(),
            };
            is_in_data = reply.starts_with("354");
            write.write_all(format!("{reply}\r\n").as_bytes()).await?;
        }
        Ok(())
    }
}
