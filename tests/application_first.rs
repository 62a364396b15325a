//! However a worker fails, it holds no lock, snapshot or extra connection of the application's
//! database for long.

use std::time::Duration;

use nix::sys::signal::Signal;
use sqlx::{Executor, PgConnection};

use crate::support::api::{TOKENS, order};
use crate::support::{Sandbox, eventually};

const PUBLISH: &str = "SELECT outboxd.publish('order.created', 'order', '1', '{}')";
const WRITERS: &str = "FROM pg_stat_activity
                       WHERE datname = current_database() AND application_name = 'outboxd api writer'";

/// A transaction of the application that holds the aggregate `order/1`.
async fn hold_aggregate(sandbox: &Sandbox) -> PgConnection {
    sandbox.execute(PUBLISH).await;
    let mut holder = sandbox.connection().await;
    holder.execute("BEGIN").await.unwrap();
    holder.execute(PUBLISH).await.unwrap();
    holder
}

#[tokio::test]
async fn a_worker_that_freezes_in_an_api_write_does_not_block_the_applications_publish() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (worker, api) = sandbox.api_at(&sandbox.url).await;
    let mut holder = hold_aggregate(&sandbox).await;
    let api = api.header("idempotency-key", "k");
    let request = tokio::spawn(async move { api.post("/v1/events", order(1, None)).await });
    let waiting = format!("SELECT wait_event_type {WRITERS}");
    sandbox.wait_for(&waiting, "Lock").await;
    worker.signal(Signal::SIGSTOP);
    holder.execute("COMMIT").await.unwrap();

    sandbox
        .wait_for(&format!("SELECT count(*) {WRITERS}"), "0")
        .await;
    sandbox.execute(PUBLISH).await;
    worker.signal(Signal::SIGCONT);
    request.await.unwrap().problem(503, "unavailable");
    let events = sandbox.text("SELECT count(*) FROM outboxd.events").await;
    assert_eq!(events, "3");
}

#[tokio::test]
async fn a_worker_that_freezes_in_a_transactional_task_frees_its_locks() {
    let sandbox = Sandbox::new("").await;
    let (sender, mut settings) = tokio::sync::mpsc::unbounded_channel();
    let task = move |_: outboxd::Task<serde_json::Value>, mut db: outboxd::Transaction| {
        let sender = sender.clone();
        async move {
            let show = sqlx::query_scalar("SHOW idle_in_transaction_session_timeout");
            let setting: String = show.fetch_one(&mut *db).await?;
            sender.send(setting)?;
            Ok(outboxd::Verdict::delivered())
        }
    };
    let worker = sandbox.embedded("tasks: {t: {timeout: 20s}}");
    let worker = worker.transactional_task("t", sandbox.db.clone(), task);
    let _worker = tokio::spawn(worker.run(std::future::pending()));
    let start = "SELECT outboxd.publish('a', 'a', '1', '{}', start_task => 't')";
    sandbox.execute(start).await;
    assert_eq!(settings.recv().await.unwrap(), "25s");
}

#[tokio::test]
async fn clients_that_give_up_leave_no_extra_connection_behind() {
    let sandbox = Sandbox::new(TOKENS).await;
    let (_worker, api) = sandbox.api_at(&sandbox.url).await;
    let mut holder = hold_aggregate(&sandbox).await;
    let impatient = async |number: usize| {
        let api = api.header("x-request-id", &number.to_string());
        let request = api.post("/v1/events", order(1, None));
        tokio::time::timeout(Duration::from_millis(200), request).await
    };
    let waiting = format!("SELECT count(*) {WRITERS} AND wait_event_type = 'Lock'");
    let mut rounds_at_the_limit = 0;
    eventually("clients have given up many times", async || {
        futures_util::future::join_all((0..8).map(&impatient)).await;
        let count: usize = sandbox.text(&waiting).await.parse().unwrap();
        assert!(count <= 8, "{count} connections");
        rounds_at_the_limit += usize::from(count == 8);
        rounds_at_the_limit == 5
    })
    .await;

    holder.execute("COMMIT").await.unwrap();
    api.post("/v1/events", order(1, None)).await.json(201);
}

#[tokio::test]
async fn a_task_on_a_silent_connection_does_not_keep_its_place_in_the_programs_pool() {
    let sandbox = Sandbox::new("").await;
    let port = sandbox.db.connect_options().get_port();
    let proxy = std::sync::Arc::new(crate::support::Proxy::to(port).await);
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1);
    let pool = pool.connect_lazy(&proxy.instead_of(&sandbox.url)).unwrap();
    let (sender, mut silenced) = tokio::sync::mpsc::unbounded_channel();
    let task = move |_: outboxd::Task<serde_json::Value>, mut db: outboxd::Transaction| {
        let proxy = proxy.clone();
        let sender = sender.clone();
        async move {
            proxy.silence();
            sender.send(())?;
            loop {
                sqlx::query("SELECT").execute(&mut *db).await?;
            }
        }
    };
    let worker = sandbox.embedded("tasks: {t: {timeout: 3s}}\nretry: {initial: 1h, max: 1h}");
    let worker = worker.transactional_task("t", pool.clone(), task);
    let _worker = tokio::spawn(worker.run(std::future::pending()));
    let publish = "SELECT outboxd.publish('a', 'a', '1', '{}', start_task => 't')";
    sandbox.execute(publish).await;

    silenced.recv().await.unwrap();
    crate::support::eventually("the program gets a connection", async || {
        pool.acquire().await.is_ok()
    })
    .await;
}
