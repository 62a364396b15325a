//! Events over HTTP: published once, and read or streamed without a gap.

use futures_util::future::join_all;
use serde_json::{Value, json};
use sqlx::Executor;

use crate::support::api::{Api, TOKENS, order};
use crate::support::{DEADLINE, Sandbox, assert_has};

const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

#[tokio::test]
async fn an_event_keeps_its_digits_and_its_request_and_is_read_in_pages() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    let body = concat!(
        r#"{"event_type": "paid", "aggregate_type": "order", "aggregate_id": 1, "#,
        r#""payload": {"a": 19.90, "b": 18446744073709551617}}"#,
    );
    let answer = api
        .token("publish")
        .header("x-request-id", "r-1")
        .header("traceparent", TRACE)
        .send("POST /v1/events", body)
        .await;
    assert_eq!(answer.json(201), json!({"event_id": "1"}));
    assert_eq!(answer.headers["x-request-id"].to_str().unwrap(), "r-1");
    let query = "SELECT request_id, traceparent FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, format!("r-1|{TRACE}"));
    assert_has(
        &api.send("GET /v1/events/1", "").await.text.replace(' ', ""),
        r#"{"a":19.90,"b":18446744073709551617}"#,
    );

    let mut caused = order(1, None);
    caused["causation_id"] = json!("1");
    let batch = api
        .post(
            "/v1/events/batch",
            json!({"events": [order(2, None), caused, order(3, Some("acme"))]}),
        )
        .await;
    assert_eq!(batch.json(201), json!({"event_ids": ["2", "3", "4"]}));
    for (path, ids, has_more) in [
        ("?limit=2", "1 2", true),
        ("?limit=2&after_event_id=2", "3 4", false),
        ("?event_types=order.*&tenant_id=acme", "4", false),
        ("/search?limit=1&before_event_id=4&since=1h", "3", true),
        (
            "/timeline?aggregate_type=order&aggregate_id=1",
            "1 3",
            false,
        ),
    ] {
        let path = format!("/v1/events{path}");
        assert_eq!(api.list(&path, "event_id").await, ids, "{path}");
        assert_eq!(api.get(&path).await["has_more"], json!(has_more), "{path}");
    }
    assert_eq!(api.list("/v1/events/3/tree", "event_id").await, "1 3");
}

#[tokio::test]
async fn a_repeated_key_gets_the_stored_response_also_in_a_race() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    let keyed = api.header("idempotency-key", "k");
    let answers = join_all((0..16).map(|_| keyed.post("/v1/events", order(1, None)))).await;
    for answer in &answers {
        assert_eq!(answer.json(201), json!({"event_id": "1"}));
    }
    let replayed = answers
        .iter()
        .filter(|answer| answer.headers.contains_key("idempotent-replayed"));
    assert_eq!(replayed.count(), 15);
    keyed
        .post("/v1/events", order(2, None))
        .await
        .problem(409, "idempotency_key_reuse");

    // Another tenant, actor or route has keys of its own, and a refusal uses none up.
    keyed
        .post("/v1/events", order(2, Some("acme")))
        .await
        .json(201);
    keyed
        .token("publish")
        .post("/v1/events", order(3, None))
        .await
        .json(201);
    let bad = json!({"event_type": "", "aggregate_type": "a", "aggregate_id": "1", "payload": {}});
    keyed
        .post("/v1/events/batch", json!({"events": [order(4, None), bad]}))
        .await
        .problem(422, "invalid_argument");
    keyed
        .post("/v1/events/batch", json!({"events": [order(5, None)]}))
        .await
        .json(201);
    assert_eq!(api.list("/v1/events", "aggregate_id").await, "1 2 3 5");
}

/// A client of the stream of server-sent events.
struct EventStream {
    response: reqwest::Response,
    /// Text that has arrived and is not parsed yet.
    buffer: String,
}

impl EventStream {
    async fn open(api: &Api, query: &str) -> Self {
        Self {
            response: api.open(&format!("GET /v1/events/stream{query}"), "").await,
            buffer: String::new(),
        }
    }

    /// The next event's id, after checking that its data has the same id.
    async fn next(&mut self) -> String {
        loop {
            if let Some((message, rest)) = self.buffer.clone().split_once("\n\n") {
                self.buffer = rest.to_owned();
                let field = |name| message.lines().find_map(|line| line.strip_prefix(name));
                let Some(data) = field("data: ") else {
                    continue;
                };
                assert_eq!(
                    serde_json::from_str::<Value>(data).unwrap()["event_id"].as_str(),
                    field("id: ")
                );
                return field("id: ").unwrap().to_owned();
            }
            let chunk = tokio::time::timeout(DEADLINE, self.response.chunk())
                .await
                .unwrap()
                .unwrap()
                .unwrap();
            self.buffer += str::from_utf8(&chunk).unwrap();
        }
    }
}

#[tokio::test]
async fn the_stream_passes_no_open_transaction_keeps_to_its_tenant_and_resumes() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    sandbox.publish("before", "{}").await;
    let mut all = EventStream::open(&api, "").await;
    let mut own = EventStream::open(&api.token("acme"), "?after_event_id=0").await;
    let mut slow = sandbox.connection().await;
    slow.execute("BEGIN; SELECT outboxd.publish('slow', 'a', '1', '{}')")
        .await
        .unwrap();
    api.post("/v1/events", order(1, Some("zenith")))
        .await
        .json(201);
    api.post("/v1/events", order(2, Some("acme")))
        .await
        .json(201);
    assert_eq!(api.list("/v1/events", "event_id").await, "1");
    slow.execute("COMMIT").await.unwrap();
    assert_eq!(all.next().await, "2");
    assert_eq!(all.next().await, "3");
    assert_eq!(all.next().await, "4");
    assert_eq!(own.next().await, "4");
    let mut resumed =
        EventStream::open(&api.header("last-event-id", "2"), "?after_event_id=0").await;
    assert_eq!(resumed.next().await, "3");
}
