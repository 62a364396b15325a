//! The far side of every handler. Each request is written down before it is answered.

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

pub struct Receipt {
    /// The destination's name.
    pub channel: String,
    /// From the event's payload.
    pub n: i64,
    /// What a receiver drops repeats by.
    pub id: String,
    pub is_accepted: bool,
}

pub struct Receivers {
    pub ports: [u16; 2],
    pub receipts: Mutex<Vec<Receipt>>,
    /// Then every other request is refused, and else one in fifty.
    pub is_flapping: AtomicBool,
    /// The requests of workers up to this number are answered.
    pub answer_up_to: watch::Sender<usize>,
    pub random: Mutex<Option<fastrand::Rng>>,
}

impl Receivers {
    pub async fn start(seed: u64) -> Arc<Self> {
        let http = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let smtp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let receivers = Arc::new(Self {
            ports: [&http, &smtp].map(|listener| listener.local_addr().unwrap().port()),
            receipts: Mutex::default(),
            is_flapping: AtomicBool::new(false),
            answer_up_to: watch::Sender::new(usize::MAX),
            random: Mutex::new(Some(fastrand::Rng::with_seed(seed))),
        });
        let of_http = Arc::clone(&receivers);
        let of_smtp = Arc::clone(&receivers);
        let answer = async move |Path((worker, channel)): Path<(usize, String)>,
                                 headers: HeaderMap,
                                 body: String| {
            let body: Value = serde_json::from_str(&body).unwrap();
            let id = headers
                .get("webhook-id")
                .or(headers.get("idempotency-key"))
                .unwrap()
                .to_str()
                .unwrap();
            let is_accepted = of_http.record(
                channel,
                body.get("data").unwrap_or(&body)["n"].as_i64().unwrap(),
                id,
            );
            drop(
                of_http
                    .answer_up_to
                    .subscribe()
                    .wait_for(|last| worker <= *last)
                    .await,
            );
            if is_accepted {
                (StatusCode::OK, String::new())
            } else {
                (
                    StatusCode::INTERNAL_SERVER_ERROR,
                    format!("{REFUSED}{worker}"),
                )
            }
        };
        tokio::spawn(
            axum::serve(
                http,
                axum::Router::new().route("/{worker}/{channel}", axum::routing::post(answer)),
            )
            .into_future(),
        );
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

    /// With no random, it refuses just while it is flapping.
    fn record(&self, channel: String, n: i64, id: &str) -> bool {
        let is_flapping = self.is_flapping.load(Ordering::SeqCst);
        let one_in = if is_flapping { 2 } else { 50 };
        let is_accepted = self
            .random
            .lock()
            .unwrap()
            .as_mut()
            .map_or(!is_flapping, |random| random.u8(..one_in) > 0);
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
            n = line
                .strip_prefix("Subject: ")
                .map_or(n, |subject| subject.parse().unwrap());
            id = line.strip_prefix("Message-ID: ").map_or(id, str::to_owned);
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
