//! Each broker gets every message, through cuts and wrong passwords, and a bad message fails alone.

use std::collections::HashSet;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, PASSWORD};
use crate::support::{
    CuttingProxy, Receiver, Running, Sandbox, assert_has, assert_lacks, endpoints,
};

const COUNT: usize = 600;
const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

/// A configuration that sends `order.*` to one connector, `out`, which has these keys and retries
/// quickly. `subscription` is more keys for the subscription.
pub fn connector(keys: &str, subscription: &str) -> String {
    format!(
        "\
retry: {{max_attempts: 1000, initial: 300ms, multiplier: 1}}
connectors:
  out: {{{keys}, breaker: false}}
subscriptions:
  - {{name: orders, events: order.*, connector: out, {subscription}}}
"
    )
}

/// A message as it was read back from a broker.
struct Received {
    body: Vec<u8>,
    dispatch_id: Option<String>,
    event_type: Option<String>,
    traceparent: Option<String>,
}

impl Received {
    /// `header` looks up one of the message's headers by name.
    fn new(body: &[u8], header: impl Fn(&str) -> Option<String>) -> Self {
        Self {
            body: body.to_vec(),
            dispatch_id: header("dispatch_id"),
            event_type: header("event_type"),
            traceparent: header("traceparent"),
        }
    }
}

async fn publish_traced(sandbox: &Sandbox) {
    sandbox
        .execute(&format!(
            "SELECT outboxd.publish(
                 'order.paid', 'order', 'x', '{{\"n\": 1.10}}',
                 traceparent => '{TRACEPARENT}')"
        ))
        .await;
}

/// Checks that the broker has exactly the dispatches that are `sent`, and the traced order whole.
async fn assert_all_arrived(sandbox: &Sandbox, seen: &[Received]) {
    let ids: HashSet<&str> = seen
        .iter()
        .filter_map(|message| message.dispatch_id.as_deref())
        .collect();
    let sent = sandbox
        .text(
            "SELECT 'msg_' || replace(uid::text, '-', '')
             FROM outboxd.outbox_dispatches
             WHERE status = 'sent'",
        )
        .await;
    assert!(ids.len() > COUNT);
    assert_eq!(ids, sent.lines().collect());
    let traced = seen
        .iter()
        .find(|message| message.event_type.as_deref() == Some("order.paid"))
        .unwrap();
    let body: Value = serde_json::from_slice(&traced.body).unwrap();
    assert_eq!(
        body["aggregate"],
        json!({"type": "order", "id": "x", "seq": 1})
    );
    assert!(traced.body.ends_with(br#""data":{"n": 1.10}}"#), "{body}");
    assert_eq!(traced.traceparent.as_deref(), Some(TRACEPARENT));
}

/// Publishes a traced order to a worker that has a wrong password, and then delivers it and a
/// backlog through cut connections. In `keys`, LOGIN stands for the password and PORT for the port.
async fn deliver_through_faults(server: &Daemon, keys: &str) -> (Sandbox, Running) {
    let proxy = CuttingProxy::to(server.port).await;
    let keys = keys
        .replace("LOGIN", &format!("${{BROKER_PASSWORD:-{PASSWORD}}}"))
        .replace("PORT", &proxy.port.to_string());
    let sandbox = Sandbox::new(&connector(&format!("{keys}, timeout: 6s"), "")).await;
    publish_traced(&sandbox).await;
    let worker = sandbox
        .worker_with([("BROKER_PASSWORD", "wrong-password")])
        .await;
    sandbox
        .wait_for_dispatches("last_error IS NOT NULL", "t")
        .await;
    let log = worker.end(Signal::SIGTERM).await.stderr;
    assert_has(&log, "spends no attempt");
    assert_lacks(&log, "wrong-password");
    assert_eq!(sandbox.dispatches("status, attempts").await, "queued|0");
    let worker = proxy.drain_through_cuts(&sandbox, COUNT, 100_000).await;
    (sandbox, worker)
}

/// Publishes `bad` between two good events, and returns its error once it has failed and they are
/// sent.
async fn fails_alone(sandbox: &Sandbox, bad: &str, status: &str) -> String {
    let good = "SELECT outboxd.publish('order.created', 'order', 'good', '{}');";
    sandbox
        .execute(&format!("{good} SELECT outboxd.publish({bad}); {good}"))
        .await;
    let last = "FROM (SELECT * FROM outboxd.outbox_dispatches ORDER BY id DESC LIMIT 3) last";
    sandbox
        .wait_for(
            &format!("SELECT status, last_error IS NULL {last}"),
            &format!("sent|t\n{status}|f\nsent|t"),
        )
        .await;
    sandbox
        .text(&format!("SELECT max(last_error) {last}"))
        .await
}

const HUGE: &str = "'order.created', 'order', 'big', jsonb_build_object('a', repeat('x', 1100000))";

#[tokio::test]
async fn redis() {
    let server = Daemon::redis().await;
    let keys = "kind: redis, url: 'redis://:LOGIN@127.0.0.1:PORT', \
                stream: '{{ payload.stream | default(\"orders\") }}'";
    let (sandbox, _worker) = deliver_through_faults(&server, keys).await;
    let client =
        redis::Client::open(format!("redis://:{PASSWORD}@127.0.0.1:{}", server.port)).unwrap();
    let mut client = client.get_connection().unwrap();
    redis::cmd("SET")
        .arg(("taken", 1))
        .exec(&mut client)
        .unwrap();
    let error = fails_alone(
        &sandbox,
        r#"'order.created', 'order', '1', '{"stream": "taken"}'"#,
        "queued",
    )
    .await;
    assert_has(&error, "WRONGTYPE");

    let entries: Vec<(String, std::collections::HashMap<String, String>)> = redis::cmd("XRANGE")
        .arg(("orders", "-", "+"))
        .query(&mut client)
        .unwrap();
    let mut seen = Vec::new();
    for (_, fields) in &entries {
        let header = |name: &str| fields.get(name).cloned();
        seen.push(Received::new(fields["body"].as_bytes(), header));
    }
    assert_all_arrived(&sandbox, &seen).await;
}

#[tokio::test]
async fn nats() {
    use async_nats::jetstream::{self, stream};

    let server = Daemon::nats().await;
    let client = async_nats::ConnectOptions::with_user_and_password("shop".into(), PASSWORD.into());
    let context = jetstream::new(
        client
            .connect(format!("127.0.0.1:{}", server.port))
            .await
            .unwrap(),
    );
    let settings = stream::Config {
        name: "orders".into(),
        subjects: vec!["shop.>".into()],
        ..Default::default()
    };
    let mut stream = context.create_stream(settings).await.unwrap();
    let keys = "kind: nats, url: 'nats://shop:LOGIN@127.0.0.1:PORT', \
                subject: '{{ payload.to | default(\"shop\") }}.{{ event.event_type }}'";
    let (sandbox, _worker) = deliver_through_faults(&server, keys).await;
    assert_has(&fails_alone(&sandbox, HUGE, "dead").await, "max_payload");
    let error = fails_alone(
        &sandbox,
        r#"'order.created', 'order', '1', '{"to": "a b"}'"#,
        "dead",
    )
    .await;
    assert_has(&error, "subject: ");
    let error = fails_alone(
        &sandbox,
        r#"'order.created', 'order', '1', '{"to": "elsewhere"}'"#,
        "queued",
    )
    .await;
    assert_has(&error, "no JetStream stream");

    let mut seen = Vec::new();
    for sequence in 1..=stream.info().await.unwrap().state.messages {
        let message = stream.get_raw_message(sequence).await.unwrap();
        let header = |name: &str| message.headers.get(name).map(ToString::to_string);
        seen.push(Received::new(&message.payload, header));
    }
    assert_all_arrived(&sandbox, &seen).await;
    assert_eq!(
        seen.len(),
        COUNT + 7,
        "the stream drops the repeats that a cut causes"
    );
}

#[tokio::test]
async fn amqp() {
    use lapin::options::{BasicGetOptions, QueueDeclareOptions};

    let server = Daemon::rabbitmq().await;
    let url = format!("amqp://shop:{PASSWORD}@127.0.0.1:{}", server.port);
    let broker = lapin::Connection::connect(&url, lapin::ConnectionProperties::default())
        .await
        .unwrap();
    let channel = broker.create_channel().await.unwrap();
    channel
        .queue_declare(
            "orders".into(),
            QueueDeclareOptions::durable(),
            Default::default(),
        )
        .await
        .unwrap();
    let keys = "kind: amqp, url: 'amqp://shop:LOGIN@127.0.0.1:PORT', \
                routing_key: '{{ payload.to | default(\"orders\") }}'";
    let (sandbox, _worker) = deliver_through_faults(&server, keys).await;
    assert_has(&fails_alone(&sandbox, HUGE, "dead").await, "message size");
    let error = fails_alone(
        &sandbox,
        r#"'order.created', 'order', '1', '{"to": "nowhere"}'"#,
        "queued",
    )
    .await;
    assert_has(&error, "unroutable");

    let mut seen = Vec::new();
    while let Some(message) = channel
        .basic_get("orders".into(), BasicGetOptions { no_ack: true })
        .await
        .unwrap()
    {
        assert_eq!(message.properties.delivery_mode(), &Some(2));
        let headers = message.properties.headers().as_ref().unwrap().inner();
        let header = |name: &str| Some(headers.get(name)?.as_long_string()?.to_string());
        seen.push(Received::new(&message.data, header));
    }
    assert_all_arrived(&sandbox, &seen).await;
}

#[cfg(not(feature = "kafka"))]
#[test]
#[ignore = "needs --features kafka"]
fn kafka() {
    panic!("needs --features kafka");
}

#[cfg(feature = "kafka")]
#[tokio::test]
async fn kafka() {
    use outboxd_connector::kafka::rdkafka::consumer::{Consumer, StreamConsumer};
    use outboxd_connector::kafka::rdkafka::message::Headers;
    use outboxd_connector::kafka::rdkafka::mocking::MockCluster;
    use outboxd_connector::kafka::rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic("orders", 2, 1).unwrap();
    let keys = format!(
        "kind: kafka, brokers: '{}', topic: orders, timeout: 2s, rate: 300/s",
        cluster.bootstrap_servers()
    );
    let sandbox = Sandbox::new(&connector(&keys, "")).await;
    publish_traced(&sandbox).await;
    sandbox.publish_orders(COUNT).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT bool_or(status = 'sent') FROM outboxd.outbox_dispatches",
            "t",
        )
        .await;
    cluster.broker_down(1).unwrap();
    sandbox
        .wait_for("SELECT count(*) > 0 FROM outboxd.dispatch_attempts", "t")
        .await;
    cluster.broker_up(1).unwrap();
    sandbox.wait_until_all_sent().await;
    assert_has(&fails_alone(&sandbox, HUGE, "dead").await, "too large");

    let consumer: StreamConsumer = ClientConfig::new()
        .set("bootstrap.servers", cluster.bootstrap_servers())
        .set("group.id", "test")
        .create()
        .unwrap();
    let mut partitions = TopicPartitionList::new();
    let mut total = 0;
    for partition in 0..2 {
        partitions
            .add_partition_offset("orders", partition, Offset::Beginning)
            .unwrap();
        let (_, high) = consumer
            .fetch_watermarks("orders", partition, crate::support::DEADLINE)
            .unwrap();
        total += high;
    }
    consumer.assign(&partitions).unwrap();
    let mut seen = Vec::new();
    for _ in 0..total {
        let message = consumer.recv().await.unwrap();
        let body: Value = serde_json::from_slice(message.payload().unwrap()).unwrap();
        assert_eq!(
            message.key(),
            body["aggregate"]["id"].as_str().map(str::as_bytes)
        );
        let header = |name: &str| {
            let header = message
                .headers()?
                .iter()
                .find(|header| header.key == name)?;
            String::from_utf8(header.value?.to_vec()).ok()
        };
        seen.push(Received::new(message.payload().unwrap(), header));
    }
    assert_all_arrived(&sandbox, &seen).await;
}

#[tokio::test]
async fn brokers_that_hang_from_the_start_stop_nothing_else() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let receiver = Receiver::accepting().await;
    let at = silent.local_addr().unwrap();
    let mut config = endpoints([("web", receiver.url(), "")]);
    let kinds = [
        ("redis", "stream: a"),
        ("nats", "subject: a"),
        ("amqp", "routing_key: a"),
        ("postgres", "table: a, key: n"),
    ];
    for (kind, _) in kinds {
        config += &format!("  - {{name: {kind}, events: web, connector: {kind}}}\n");
    }
    config += "connectors:\n";
    for (kind, keys) in kinds {
        config +=
            &format!("  {kind}: {{kind: {kind}, url: '{kind}://{at}', timeout: 1h, {keys}}}\n");
    }
    let sandbox = Sandbox::new(&(config + "worker: {shutdown_grace: 8s}")).await;
    sandbox.publish_series(20, "'web'", "n", "NULL").await;
    let worker = sandbox.worker().await;
    receiver.wait_for(20).await;
    sandbox
        .wait_for(
            "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'processing'",
            "80",
        )
        .await;
    worker.end(Signal::SIGTERM).await.ok();
    let query = "SELECT count(*), max(attempts)
                 FROM outboxd.outbox_dispatches
                 WHERE status = 'queued'";
    assert_eq!(sandbox.text(query).await, "80|0");
}
