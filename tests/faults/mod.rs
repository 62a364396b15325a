//! Nothing is lost, invented or out of order while workers, the database, the network and receivers
//! all fail.
//!
//! `OUTBOXD_TEST_SEED` repeats a run's choices, or tries others, and `OUTBOXD_TEST_EVENTS` makes it
//! longer.

mod checker;
mod receivers;

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use checker::{Published, Report};
use fastrand::Rng;
use futures_util::future::join_all;
use nix::sys::signal::Signal;
use receivers::Receivers;
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool};
use tokio::time::{sleep, timeout};

use crate::support::cluster::{Cluster, SHARED};
use crate::support::{Proxy, Running, SECRET, Sandbox, eventually};

const LEASE: Duration = Duration::from_secs(3);
const FLOW: &str = r#"{name: f, steps: [
    {id: first, webhook: first},
    {id: both, parallel: [
        {id: hear, wait_for: {event: halfway, match: {n: "{{ payload.n }}"}}},
        {id: nap, sleep: 20ms},
        {id: tell, publish: {type: halfway, payload: {n: "{{ payload.n }}"}}}]},
    {id: last, webhook: last}]}"#;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    Crash,
    Cut,
    Silence,
    Flap,
    Failover,
}

/// Whether the subscription that gets every order asks for them in order.
#[derive(PartialEq)]
enum Delivery {
    Ordered,
    Unordered,
}

/// A database with its receivers, and what its publishers and workers have done so far.
struct Deployment {
    sandbox: Sandbox,
    receivers: Arc<Receivers>,
    published: Mutex<Published>,
    /// The name of every worker so far. A worker's number is its index here.
    names: Mutex<Vec<String>>,
}

impl Deployment {
    async fn new(sandbox: Sandbox, seed: u64, delivery: Delivery) -> Self {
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

    async fn worker(&self) -> Running {
        let number = self.names.lock().unwrap().len().to_string();
        let worker = self.sandbox.worker_with([("NUMBER", number)]).await;
        let log = worker.stderr();
        let (before, _) = log.split_once(" is running").unwrap();
        let name = before.rsplit(' ').next().unwrap().to_owned();
        self.names.lock().unwrap().push(name);
        worker
    }

    /// Each event is tried once, in a transaction that may be rolled back on purpose, or cut short.
    async fn publish(&self, numbers: Range<i64>, keys: u32, mut random: Rng) {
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

    async fn wait_for_backlog(&self, at_most: i64) {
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
    async fn report(&mut self) -> Report {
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

#[tokio::test(flavor = "multi_thread")]
async fn what_was_committed_is_received_in_order_through_every_fault() {
    let setting =
        |name, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = setting("OUTBOXD_TEST_SEED", 1);
    let events = setting("OUTBOXD_TEST_EVENTS", 5600) as i64;
    let mut random = Rng::with_seed(seed);
    let mut primary = Cluster::start();
    let began = Instant::now();
    let mut standby = Some(primary.standby());
    let proxy = Proxy::to(primary.port).await;
    let mut sandbox = Sandbox::empty_on(&primary).await;
    sandbox
        .administer("ALTER SYSTEM SET synchronous_standby_names = '*'")
        .await;
    sandbox.administer("SELECT pg_reload_conf()").await;
    sandbox.url = proxy.instead_of(&sandbox.url);
    let mut deployment = Deployment::new(sandbox, seed, Delivery::Ordered).await;
    let mut workers = vec![
        deployment.worker().await,
        deployment.worker().await,
        deployment.worker().await,
    ];

    let kinds = [
        Fault::Kill,
        Fault::Freeze,
        Fault::Crash,
        Fault::Cut,
        Fault::Silence,
        Fault::Flap,
    ];
    let mut faults: Vec<Fault> = kinds
        .into_iter()
        .cycle()
        .take(6.max(events as usize / 25_000))
        .chain([Fault::Failover])
        .collect();
    random.shuffle(&mut faults);
    let share = events / faults.len() as i64 / 4;
    for (stage, fault) in (0..).zip(&faults) {
        println!("seed {seed}, {:.0?}: {fault:?}", began.elapsed());
        let numbers =
            |publisher: i64| (stage * 4 + publisher) * share..(stage * 4 + publisher + 1) * share;
        let publishers =
            join_all((0..4).map(|publisher| {
                deployment.publish(numbers(publisher), share as u32, random.fork())
            }));
        let goal = deployment.receivers.count() + random.usize(1..share as usize);
        let victim = random.usize(..3);
        let inject_fault = async {
            eventually("more arrives", async || {
                deployment.receivers.count() >= goal
            })
            .await;
            match fault {
                Fault::Kill => {
                    workers.swap_remove(victim).end(Signal::SIGKILL).await;
                    workers.push(deployment.worker().await);
                }
                Fault::Freeze => {
                    workers[victim].signal(Signal::SIGSTOP);
                    sleep(LEASE * 3 / 2).await;
                    workers[victim].signal(Signal::SIGCONT);
                }
                Fault::Crash => {
                    primary.crash();
                    primary.up();
                }
                Fault::Cut => proxy.cut(),
                Fault::Silence => proxy.silence(),
                Fault::Flap => {
                    deployment
                        .receivers
                        .is_flapping
                        .store(true, Ordering::SeqCst);
                    sleep(LEASE / 2).await;
                    deployment
                        .receivers
                        .is_flapping
                        .store(false, Ordering::SeqCst);
                }
                Fault::Failover => {
                    primary.crash();
                    primary = standby.take().unwrap();
                    primary.promote();
                    proxy.point_at(primary.port);
                }
            }
        };
        tokio::join!(publishers, inject_fault);
        deployment.wait_for_backlog(share).await;
    }
    let report = deployment.report().await;
    println!(
        "{} faults in {:.0?}: {report:?}",
        faults.len(),
        began.elapsed()
    );
    assert!(report.violations.is_empty(), "{:?}", report.violations);
    assert!(report.events as i64 > events / 3);
    assert!(report.unknown > 0, "no fault hit any work");
}

#[tokio::test]
async fn the_checker_finds_broken_order_and_what_is_lost_invented_or_repeated() {
    let mut deployment =
        Deployment::new(Sandbox::empty_on(&SHARED).await, 1, Delivery::Unordered).await;
    deployment
        .receivers
        .is_flapping
        .store(true, Ordering::SeqCst);
    deployment.publish(0..40, 2, Rng::with_seed(1)).await;
    deployment
        .sandbox
        .execute("DELETE FROM outboxd.dispatch_queue WHERE id = 1")
        .await;
    let again = "INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                 SELECT event_id, dispatch_type, target
                 FROM outboxd.outbox_dispatches";
    deployment
        .sandbox
        .execute(&format!(
            "{again} WHERE destination = 'webhook:ordered' LIMIT 1"
        ))
        .await;
    let published = deployment.published.get_mut().unwrap();
    published.rolled_back.extend(published.committed.pop());
    let _worker = deployment.worker().await;
    assert_eq!(
        Vec::from_iter(deployment.report().await.violations.into_keys()),
        ["invented", "lost", "new id", "order", "unexplained repeat"]
    );
}

#[tokio::test]
async fn the_checker_finds_a_broken_fence() {
    let mut deployment =
        Deployment::new(Sandbox::empty_on(&SHARED).await, 1, Delivery::Unordered).await;
    let unfenced = "SELECT replace(
                        pg_get_functiondef('outboxd.record_unsent'::regproc),
                        'AND x.lease_token = o.token', '')";
    deployment
        .sandbox
        .execute(&deployment.sandbox.text(unfenced).await)
        .await;
    let receivers = Arc::clone(&deployment.receivers);
    *receivers.random.lock().unwrap() = None;
    // The first worker is refused, but hears of that only after the second has taken its row.
    deployment.names.lock().unwrap().push("nobody".to_owned());
    receivers.answer_up_to.send_replace(0);
    receivers.is_flapping.store(true, Ordering::SeqCst);
    deployment
        .sandbox
        .publish("order.plain", r#"{"n": 1}"#)
        .await;
    let first = deployment.worker().await;
    eventually("it is sent", async || receivers.count() == 1).await;
    first.signal(Signal::SIGSTOP);
    receivers.is_flapping.store(false, Ordering::SeqCst);
    let _second = deployment.worker().await;
    eventually("it is sent again", async || receivers.count() == 2).await;
    receivers.answer_up_to.send_replace(1);
    first.signal(Signal::SIGCONT);
    deployment
        .sandbox
        .wait_for("SELECT count(*) FROM outboxd.dispatch_attempts", "2")
        .await;
    receivers.answer_up_to.send_replace(usize::MAX);
    assert!(deployment.report().await.violations.contains_key("fence"));
}
