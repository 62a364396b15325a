//! The two destinations that are not the test's own receivers: a broker, and a transactional task.

use outboxd::{Task, Transaction, Verdict};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::receivers::Receipt;
use crate::support::Sandbox;
use crate::support::daemon::{Daemon, PASSWORD};

pub struct Broker(Daemon);

impl Broker {
    pub async fn start() -> Self {
        Self(Daemon::redis().await)
    }

    pub fn connector(&self) -> Value {
        json!({"kind": "redis", "url": self.url(), "stream": "orders"})
    }

    /// Every message in the stream.
    pub fn receipts(&self) -> Vec<Receipt> {
        type Entry = (String, std::collections::HashMap<String, String>);
        let mut connection = redis::Client::open(self.url())
            .unwrap()
            .get_connection()
            .unwrap();
        let read = redis::cmd("XRANGE")
            .arg(&["orders", "-", "+"])
            .query(&mut connection);
        let entries: Vec<Entry> = read.unwrap();
        let receipt = |(_, fields): Entry| {
            let body: Value = serde_json::from_str(&fields["body"]).unwrap();
            Receipt {
                channel: "broker".to_owned(),
                n: body.get("data").unwrap_or(&body)["n"].as_i64().unwrap(),
                id: fields["dispatch_id"].clone(),
                is_accepted: true,
            }
        };
        entries.into_iter().map(receipt).collect()
    }

    fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.0.port)
    }
}

/// Runs, in this process, the task `book`. It adds its order's number to the table `booked`.
pub fn start_task_worker(sandbox: &Sandbox, settings: &str) -> JoinSet<()> {
    let book = async |task: Task<Value>, mut transaction: Transaction| {
        let insert = sqlx::query("INSERT INTO booked VALUES ($1)").bind(task.payload["n"].as_i64());
        insert.execute(&mut *transaction).await?;
        Ok(Verdict::delivered())
    };
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(4);
    // The pool tests an idle connection before it lends it, which takes for ever if that is silent.
    let pool = pool.acquire_timeout(super::deployment::LEASE);
    let pool = pool.connect_lazy(&sandbox.url).unwrap();
    let worker = sandbox.embedded(settings).pool("events_change");
    let worker = worker.transactional_task("book", pool, book);
    let mut running = JoinSet::new();
    running.spawn(async { worker.run(std::future::pending()).await.unwrap() });
    running
}
