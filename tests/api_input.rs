//! Bad requests, slow clients and a database that is down get a clear answer, and harm nothing.

use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::api::{TOKENS, order};
use crate::support::cluster::Cluster;
use crate::support::flow::config;
use crate::support::{Receiver, Sandbox, assert_has, assert_lacks, eventually, hook, repository};

#[tokio::test]
async fn a_bad_request_is_refused_with_its_cause() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api().await;
    let with = |rest: &str| {
        format!(r#"{{"event_type": "a", "aggregate_type": "a", "aggregate_id": "1", {rest}}}"#)
    };
    let text = |bytes: usize| with(&format!(r#""payload": {{"a": "{}"}}"#, "x".repeat(bytes)));
    let deep = with(&format!(
        r#""payload": {{"a": {}{}}}"#,
        "[".repeat(200_000),
        "]".repeat(200_000)
    ));
    for (body, status, part) in [
        ("{\"event_type\": ".to_owned(), 400, "line 1"),
        ("[]".to_owned(), 422, "object"),
        ("{}".to_owned(), 422, "event_type"),
        (
            with(r#""payload": {}, "tenant": "t""#),
            422,
            "unknown field `tenant`",
        ),
        (with(r#""payload": []"#), 422, "payload"),
        (
            with(r#""payload": {}, "occurred_at": "soon""#),
            422,
            "occurred_at",
        ),
        (with(r#""payload": {}, "expected_seq": "5""#), 409, "seq"),
        (with(r#""payload": {"a": "\u0000"}"#), 422, "Unicode"),
        (deep, 422, "PostgreSQL"),
        (text(5 << 20), 413, "payload"),
        (text(9 << 20), 413, "8 MiB"),
    ] {
        let answer = api.send("POST /v1/events", body).await;
        assert_has(&answer.json(status).to_string(), part);
    }
    for (route, status, part) in [
        ("GET /v1/events?limit=0", 422, "limit"),
        ("GET /v1/events?after=1", 400, "unknown field `after`"),
        ("GET /v1/events?tenant_id=%00", 422, "PostgreSQL"),
        ("GET /v1/dispatches?status=ded", 422, "dead"),
        ("GET /v1/dispatches/99999999999999999999", 404, "no such"),
        ("PUT /v1/events", 405, "method"),
    ] {
        assert_has(&api.send(route, "").await.json(status).to_string(), part);
    }
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.events").await,
        "0"
    );
}

#[tokio::test]
async fn schemathesis_finds_no_server_error_and_no_answer_unlike_the_spec() {
    // Without a secret key no endpoint can be created, so none of the URLs that Schemathesis makes
    // up is ever dialled.
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::with_flow_in(
        &(config(&receiver.url()) + TOKENS),
        "steps: [{id: ask, approval: {}}]",
    )
    .await;
    sandbox.publish("go", "{}").await;
    sandbox.write(
        "schemathesis.toml",
        "[parameters]\n'path.id' = 1\n'path.name' = 'go'\n",
    );
    let (worker, http) = sandbox.listening_worker().await;
    let options = "--checks not_a_server_error,response_schema_conformance,content_type_conformance \
                   --max-examples 12 --seed 1 --phases examples,coverage,fuzzing \
                   --exclude-path /v1/events/stream --suppress-health-check all --no-color";
    let mut command = tokio::process::Command::new(repository("ops/tool"));
    command
        .current_dir(sandbox.path(""))
        .env("NO_PROXY", "*")
        .args(["schemathesis", "run", &format!("{}/openapi.json", http.url)]);
    let output = command
        .args(["-H", "Authorization: Bearer admin"])
        .args(options.split_whitespace())
        .output()
        .await
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{report}{}{}",
        String::from_utf8_lossy(&output.stderr),
        worker.stderr()
    );
    assert_has(&report, "passed");
}

#[tokio::test]
async fn clients_that_neither_send_nor_read_hold_up_nothing() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + TOKENS)).await;
    let (_worker, api) = sandbox.api().await;
    for _ in 0..12 {
        sandbox
            .publish("large", &json!({"a": "x".repeat(1 << 20)}).to_string())
            .await;
    }
    let head = "HTTP/1.1\r\nhost: a\r\nauthorization: Bearer admin\r\n";
    let mut clients = Vec::new();
    let requests = [
        format!("POST /v1/events {head}content-length: 9\r\n\r\n{{"),
        format!("GET /v1/events/stream?after_event_id=0&limit=1 {head}\r\n"),
    ];
    for request in requests.iter().cycle().take(24) {
        let address = api.url.trim_start_matches("http://");
        let mut client = TcpStream::connect(address).await.unwrap();
        client.write_all(request.as_bytes()).await.unwrap();
        clients.push(client);
    }
    api.post("/v1/events", order(1, None)).await.json(201);
    sandbox.wait_for_dispatches("status", "sent").await;
    assert_eq!(api.list("/v1/dispatches", "status").await, "sent");
}

#[tokio::test]
async fn while_the_database_is_down_writes_answer_503() {
    let cluster = Cluster::start();
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.write("outboxd.yaml", TOKENS);
    sandbox.run("migrate").await.ok();
    let (_worker, api) = sandbox.api().await;
    api.post("/v1/events", order(1, None)).await.json(201);
    cluster.down();
    for (path, body) in [
        ("/v1/events", order(2, None)),
        ("/v1/pools/events_change/pause", json!({})),
    ] {
        let answer = api.post(path, body).await;
        assert_lacks(&answer.problem(503, "unavailable"), &sandbox.name);
        assert!(answer.headers.contains_key("retry-after"));
    }
    cluster.up();
    eventually("it publishes again", async || {
        api.post("/v1/events", order(3, None)).await.status == 201
    })
    .await;
    assert_eq!(api.list("/v1/events", "aggregate_id").await, "1 3");
}

#[tokio::test]
async fn pages_that_nobody_reads_take_little_memory_and_hold_up_no_small_request() {
    let sandbox = Sandbox::new(TOKENS).await;
    let publish =
        "SELECT outboxd.publish('a', 'a', n, jsonb_build_object('text', repeat('x', 3000000)))
                   FROM generate_series(1, 3) n";
    sandbox.execute(publish).await;
    let (worker, api) = sandbox.api().await;
    api.get("/v1/events").await;
    let before = worker.resident_kilobytes();

    let mut unread = Vec::new();
    for path in ["events", "events/stream"].repeat(25) {
        let mut client = TcpStream::connect(api.url.trim_start_matches("http://"))
            .await
            .unwrap();
        let request = format!(
            "GET /v1/{path}?after_event_id=0 HTTP/1.1\r\nhost: a\r\nauthorization: Bearer read\r\n\r\n"
        );
        client.write_all(request.as_bytes()).await.unwrap();
        unread.push(client);
        // Each page is made before the next is asked for, so that none is refused for a slow database.
        api.get("/v1/events/1/tree").await;
        let reading = "SELECT count(*) FROM pg_stat_activity
                       WHERE datname = current_database() AND application_name LIKE '%reader' AND state <> 'idle'";
        sandbox.wait_for(reading, "0").await;
    }
    // All these pages together are 450 MB.
    let grown = worker.resident_kilobytes().saturating_sub(before);
    assert!(grown < 200_000, "{grown} kB");

    drop(unread);
    assert_eq!(api.list("/v1/events", "event_id").await, "1 2 3");
}
