//! The system under test: its configuration, its workers and its publishers.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::checker::{self, Published, Report};
use super::receivers::Receivers;
use super::side_effects::{Broker, start_task_worker};
use super::silence::wait_for_silent_stall;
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
    broker: Broker,
    _task_worker: JoinSet<()>,
    /// Its one task ends if work stands still and nothing says so.
    silent_stall: JoinSet<()>,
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
        let broker = Broker::start().await;
        let worker = json!({"lease": format!("{LEASE:?}")});
        let retry = json!({"initial": "10ms", "max": "200ms", "max_attempts": 1000});
        let tasks = json!({"book": {"timeout": "3s", "breaker": breaker}});
        let config = json!({
            "worker": worker,
            "retry": retry,
            "http": {"tokens": [{"token": "admin", "role": "admin"}]},
            "endpoints": {
                "ordered": hook("ordered"),
                "first": hook("first"),
                "last": hook("last"),
            },
            "connectors": {
                "push": {"kind": "http", "url": url("push"), "breaker": breaker},
                "broker": broker.connector(),
            },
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
                {"name": "broker", "events": "order.broker", "connector": "broker"},
                {"name": "book", "events": "order.book", "task": "book"},
                {"name": "flow", "events": "order.flow", "flow": "f"},
            ],
        });
        sandbox.write("flows/f.yaml", FLOW);
        sandbox.run("migrate").await.ok();
        sandbox.apply(&config.to_string()).await;
        sandbox.execute("CREATE TABLE booked (n bigint)").await;
        sandbox
            .administer("CREATE PUBLICATION cdc FOR ALL TABLES")
            .await;
        let settings = format!("worker: {worker}\nretry: {retry}\ntasks: {tasks}");
        let mut deployment = Self {
            _task_worker: start_task_worker(&sandbox, &settings),
            sandbox,
            receivers,
            published: Mutex::default(),
            names: Mutex::default(),
            broker,
            silent_stall: JoinSet::new(),
        };
        deployment.allow_silence_for(Duration::from_secs(60));
        deployment
    }

    /// Sets for how long work may stand still before something must say so.
    pub fn allow_silence_for(&mut self, limit: Duration) {
        let url = self.sandbox.url.clone();
        let receivers = Arc::clone(&self.receivers);
        self.silent_stall = JoinSet::new();
        self.silent_stall
            .spawn(async move { wait_for_silent_stall(&url, &receivers, limit).await });
    }

    /// Runs statements as the owner, on a connection to whichever server is the primary now.
    pub async fn execute(&self, sql: &str) -> PgConnection {
        let mut connection = self.sandbox.connection().await;
        connection
            .execute(AssertSqlSafe(sql.to_owned()))
            .await
            .unwrap();
        connection
    }

    /// Makes every claim fail, until the function `sabotage` is dropped.
    pub async fn break_claims(&self) {
        self.execute(
            "CREATE FUNCTION sabotage() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'broken'; END $$;
             CREATE TRIGGER sabotage BEFORE UPDATE ON outboxd.dispatch_queue FOR EACH ROW
                 WHEN (OLD.status = 'queued' AND NEW.status = 'processing') EXECUTE FUNCTION sabotage()",
        )
        .await;
    }

    pub async fn worker(&self) -> Running {
        let number = self.names.lock().unwrap().len().to_string();
        let worker = self
            .sandbox
            .worker_with([("NUMBER", &*number), ("OUTBOXD_LISTEN", "127.0.0.1:0")])
            .await;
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
                let kind = ["push", "push", "mail", "flow", "broker", "book"]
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
        let drains = eventually("the backlog drains", async || {
            ask().await.is_ok_and(|left| left <= at_most)
        });
        tokio::select! {
            () = drains => {}
            () = self.keep_describing() => {}
        }
    }

    /// Prints what is left, so that the output of a run that fails shows why. It never returns.
    async fn keep_describing(&self) {
        let runs = "SELECT json_agg(r)::text
                    FROM (SELECT status, count(*) FROM outboxd.run_summary GROUP BY 1) r";
        loop {
            tokio::time::sleep(Duration::from_secs(40)).await;
            println!("{}", self.sandbox.run("status").await.stdout);
            if let Ok(mut db) = PgConnection::connect(&self.sandbox.url).await {
                let runs = sqlx::query_scalar::<_, String>(runs).fetch_one(&mut db);
                println!("runs: {:?}", runs.await);
            }
        }
    }

    /// Waits until nothing is left to deliver, and compares what was received with what was
    /// published.
    pub async fn report(&mut self) -> Report {
        self.wait_for_backlog(0).await;
        self.sandbox.db = PgPool::connect(&self.sandbox.url).await.unwrap();
        let mut receipts = std::mem::take(&mut *self.receivers.receipts.lock().unwrap());
        receipts.extend(self.broker.receipts());
        let published = self.published.get_mut().unwrap();
        let names = self.names.get_mut().unwrap();
        let mut report = checker::check(&self.sandbox, published, &receipts, names).await;
        let was_never_silent = self.silent_stall.try_join_next().is_none();
        report.require(
            was_never_silent,
            "silent stall",
            "work stood still, and nothing said so",
        );
        report
    }
}
