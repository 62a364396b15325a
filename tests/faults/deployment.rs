//! The system under test: its configuration, its workers and its publishers.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool};
use tokio::time::timeout;

use super::checker::{self, Published, Report};
use super::receivers::Receivers;
use crate::support::{Running, SECRET, Sandbox, eventually};

pub const LEASE: Duration = Duration::from_secs(3);
const FLOW: &str = r#"{name: f, steps: [
    {id: first, webhook: first},
    {id: both, parallel: [
        {id: hear, wait_for: {event: halfway, match: {n: "{{ payload.n }}"}}},
        {id: nap, sleep: 20ms},
        {id: tell, publish: {type: halfway, payload: {n: "{{ payload.n }}"}}}]},
    {id: last, webhook: last}]}"#;

/// Whether the subscription that gets every order asks for them in order.
#[derive(PartialEq)]
pub enum Delivery {
    Ordered,
    Unordered,
}

/// A database with its receivers, and what its publishers and workers have done so far.
pub struct Deployment {
    pub sandbox: Sandbox,
    pub receivers: Arc<Receivers>,
    pub published: Mutex<Published>,
    /// The name of every worker so far. A worker's number is its index here.
    pub names: Mutex<Vec<String>>,
}

impl Deployment {
    pub async fn new(sandbox: Sandbox, seed: u64, delivery: Delivery) -> Self {
        let receivers = Receivers::start(seed).await;
        let http = receivers.http_port;
        let smtp = receivers.smtp_port;
        let is_ordered = delivery == Delivery::Ordered;
        let breaker = json!({"probe_interval": "1s"});
        let url = |name: &str| format!("http://127.0.0.1:{http}/${{NUMBER:-0}}/{name}");
        let hook =
            |name| json!({"url": url(name), "secret": SECRET, "timeout": "1h", "breaker": breaker});
        let config = json!({
            "worker": {"lease": format!("{LEASE:?}")},
            "retry": {"initial": "10ms", "max": "200ms", "max_attempts": 1000},
            "endpoints": {
                "ordered": hook("ordered"),
                "first": hook("first"),
                "last": hook("last"),
            },
            "connectors": {"push": {"kind": "http", "url": url("push"), "breaker": breaker}},
            "email": {
                "host": "127.0.0.1",
                "port": smtp,
                "tls": "none",
                "from": "a@example.com",
                "breaker": breaker,
            },
            "subscriptions": [
                {
                    "name": "ordered",
                    "events": "order.*",
                    "webhook": "ordered",
                    "ordered": is_ordered,
                },
                {"name": "push", "events": "order.push", "connector": "push"},
                {
                    "name": "mail",
                    "events": "order.mail",
                    "email": {"to": "b@example.com", "subject": "{{ payload.n }}", "text": "t"},
                },
                {"name": "flow", "events": "order.flow", "flow": "f"},
            ],
        });
        sandbox.write("flows/f.yaml", FLOW);
        sandbox.run("migrate").await.ok();
        sandbox.apply(&config.to_string()).await;
        Self {
            sandbox,
            receivers,
            published: Mutex::default(),
            names: Mutex::default(),
        }
    }

    pub async fn worker(&self) -> Running {
        let number = self.names.lock().unwrap().len().to_string();
        let worker = self.sandbox.worker_with([("NUMBER", number)]).await;
        let log = worker.stderr();
        let (before, _) = log.split_once(" is running").unwrap();
        let name = before.rsplit(' ').next().unwrap().to_owned();
        self.names.lock().unwrap().push(name);
        worker
    }

    /// Each event is tried once, in a transaction that may be rolled back on purpose, or cut short.
    pub async fn publish(&self, numbers: Range<i64>, keys: u32, mut random: Rng) {
        let numbers = Vec::from_iter(numbers);
        let mut connection = None;
        for batch in numbers.chunks((numbers.len() / 40).clamp(1, 50)) {
            let event = |n: &i64| {
                let kind = ["push", "push", "mail", "flow"]
                    .get(random.usize(..20))
                    .unwrap_or(&"plain");
                let key = random.u32(..keys);
                json!({
                    "event_type": format!("order.{kind}"),
                    "aggregate_type": "order",
                    "aggregate_id": key,
                    "tenant_id": key % 3,
                    "payload": {"n": n},
                })
            };
            let events = batch.iter().map(event).collect::<Value>();
            let commits = random.u8(..10) > 0;
            let end = if commits { "COMMIT" } else { "ROLLBACK" };
            let sql = format!(
                "BEGIN; SELECT outboxd.publish_many('{events}'); SELECT pg_sleep(0.005); {end}"
            );
            eventually("a publisher connects", async || {
                if connection.is_none() {
                    connection = timeout(LEASE, PgConnection::connect(&self.sandbox.url))
                        .await
                        .ok()
                        .and_then(Result::ok);
                }
                connection.is_some()
            })
            .await;
            let outcome = timeout(
                LEASE,
                connection.as_mut().unwrap().execute(AssertSqlSafe(sql)),
            )
            .await;
            let mut published = self.published.lock().unwrap();
            match outcome {
                Ok(Ok(_)) if commits => published.committed.extend(batch),
                Ok(Ok(_)) => published.rolled_back.extend(batch),
                _ => connection = None,
            }
        }
    }

    pub async fn wait_for_backlog(&self, at_most: i64) {
        let left = "SELECT count(*)
                        + (SELECT count(*) FROM outboxd.run_summary WHERE status <> 'completed')
                    FROM outboxd.dispatch_queue";
        let ask = async || {
            sqlx::query_scalar::<_, i64>(left)
                .fetch_one(&mut PgConnection::connect(&self.sandbox.url).await?)
                .await
        };
        eventually("the backlog drains", async || {
            ask().await.is_ok_and(|left| left <= at_most)
        })
        .await;
    }

    /// Waits until nothing is left to deliver, and compares what was received with what was
    /// published.
    pub async fn report(&mut self) -> Report {
        self.wait_for_backlog(0).await;
        self.sandbox.db = PgPool::connect(&self.sandbox.url).await.unwrap();
        let receipts = std::mem::take(&mut *self.receivers.receipts.lock().unwrap());
        checker::check(
            &self.sandbox,
            self.published.get_mut().unwrap(),
            &receipts,
            self.names.get_mut().unwrap(),
        )
        .await
    }
}
