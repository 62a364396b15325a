//! A Rust program publishes in its own transaction, and runs tasks of its own.

use std::sync::Arc;

use opentelemetry::trace::{FutureExt, SpanContext, TraceContextExt, TraceFlags};
use outboxd::{NewEvent, Task, TaskResult, Transaction, Verdict, publish};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{DEADLINE, Sandbox, assert_has};

const CONFIG: &str = "retry: {initial: 10ms, max_attempts: 3}\n\
                      subscriptions: [{name: all, events: order.*, task: work}]";

#[derive(Deserialize)]
struct Order {
    n: i32,
}

async fn succeed(_: Task<Value>) -> TaskResult {
    Ok(Verdict::delivered())
}

#[tokio::test]
async fn publish_joins_the_callers_transaction_and_trace() {
    use tracing::Instrument;
    use tracing_opentelemetry::OpenTelemetrySpanExt;
    use tracing_subscriber::prelude::*;

    let sandbox = Sandbox::new(CONFIG).await;
    let event = || NewEvent::new("order.created", "order", 42, json!({"n": 1}));
    let mut transaction = sandbox.db.begin().await.unwrap();
    publish(&mut transaction, event()).await.unwrap();
    transaction.rollback().await.unwrap();

    let mut transaction = sandbox.db.begin().await.unwrap();
    let not_json = std::collections::HashMap::from([((1, 2), 3)]);
    assert!(matches!(
        publish(&mut transaction, event().metadata(not_json)).await,
        Err(sqlx::Error::Encode(_))
    ));
    let remote = SpanContext::new(
        7.into(),
        9.into(),
        TraceFlags::SAMPLED,
        true,
        Default::default(),
    );
    let context = opentelemetry::Context::new().with_remote_span_context(remote);
    let full = event()
        .tenant_id("acme")
        .actor_type("user")
        .actor_id("u1")
        .metadata(json!({"a": 1}))
        .expected_seq(0);
    publish(&mut transaction, full)
        .with_context(context.clone())
        .await
        .unwrap();

    let provider = opentelemetry_sdk::trace::SdkTracerProvider::builder().build();
    let layer = tracing_opentelemetry::layer().with_tracer(
        opentelemetry::trace::TracerProvider::tracer(&provider, "test"),
    );
    let _subscriber = tracing_subscriber::registry().with(layer).set_default();
    let span = tracing::info_span!("checkout");
    span.set_parent(context).unwrap();
    let span_id = span.context().span().span_context().span_id();
    publish(&mut transaction, event())
        .instrument(span)
        .await
        .unwrap();
    transaction.commit().await.unwrap();

    let rows = sandbox
        .text(
            "SELECT aggregate_id, tenant_id, actor_id, metadata, traceparent
             FROM outboxd.events
             ORDER BY event_id",
        )
        .await;
    assert_eq!(
        rows,
        format!(
            "42|acme|u1|{{\"a\": 1}}|00-{0:032}-{1:016}-01\n42||system|{{}}|00-{0:032}-{span_id}-01",
            7, 9
        )
    );
    let refusal = publish(&mut sandbox.connection().await, event().expected_seq(0))
        .await
        .unwrap_err();
    assert_has(
        refusal.as_database_error().unwrap().message(),
        "expected_seq",
    );
}

#[tokio::test]
async fn a_task_gets_its_payload_typed_and_only_known_tasks_are_claimed() {
    let config = CONFIG.replace(
        "}]",
        "}, {name: other, events: other, task: newer}]\ntasks: {work: {timeout: 200ms}}",
    );
    let sandbox = Sandbox::empty().await;
    let work = async |task: Task<Order>| match task.payload.n {
        1 => Ok(Verdict::delivered()),
        2 => Err(format!("no room for {}", task.event.payload).into()),
        _ => std::future::pending().await,
    };
    let script = async {
        sandbox
            .wait_for("SELECT to_regclass('outboxd.workers') IS NOT NULL", "t")
            .await;
        sandbox
            .wait_for("SELECT count(*) FROM outboxd.workers", "1")
            .await;
        sandbox.publish("other", "{}").await;
        for payload in [
            r#"{"n": 1}"#,
            r#"{"n": 2, "name": "Annabel"}"#,
            r#"{"n": 3}"#,
            r#"{"n": "seven"}"#,
        ] {
            sandbox.publish("order.created", payload).await;
        }
        sandbox
            .wait_for_dispatches(
                "status, attempts",
                "queued|0\nsent|1\ndead|3\ndead|3\ndead|1",
            )
            .await;
    };
    sandbox
        .embedded(&config)
        .setup()
        .task("work", work)
        .run(script)
        .await
        .unwrap();
    let errors = sandbox.dispatches("last_error").await;
    for part in [
        r#"no room for {"n": 2, "name": "[payload]"}"#,
        "took more than 200ms",
        r#"at `n`: invalid type: string "[payload]""#,
    ] {
        assert_has(&errors, part);
    }
}

#[tokio::test]
async fn a_task_that_stops_when_asked_spends_no_attempt() {
    let sandbox = Sandbox::new(CONFIG).await;
    let started = Arc::new(Notify::new());
    sandbox.publish_orders(1).await;
    let signal = Arc::clone(&started);
    let work = move |task: Task<Order>| {
        signal.notify_one();
        async move {
            task.cancellation.cancelled().await;
            Err("interrupted".into())
        }
    };
    let worker = sandbox
        .embedded(&format!("{CONFIG}\nworker: {{shutdown_grace: 1h}}"))
        .task("work", work);
    tokio::time::timeout(DEADLINE, worker.run(started.notified()))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        sandbox.dispatches("status, attempts, last_error").await,
        "queued|0|"
    );
}

#[tokio::test]
async fn a_pin_chooses_the_pool_but_never_a_reserved_one() {
    let sandbox = Sandbox::new(CONFIG).await;
    assert_eq!(
        succeed(Task::new(json!({}))).await.unwrap(),
        Verdict::delivered()
    );
    let worker = || sandbox.embedded(CONFIG).task("work", succeed);
    let wrong = worker()
        .pin("work", "events_outbound")
        .pin("stray", "bulk")
        .task("work", succeed)
        .task("send_email", succeed);
    let refusal = wrong
        .run(std::future::pending())
        .await
        .unwrap_err()
        .to_string();
    for part in [
        "an event's direction chooses",
        "task:stray is pinned",
        "two handlers",
        "built in",
    ] {
        assert_has(&refusal, part);
    }
    for (worker, pools) in [
        (worker().pin("work", "bulk"), "bulk\nbulk"),
        (worker(), "bulk\nbulk\nevents_change\nevents_change"),
    ] {
        let script = async {
            sandbox
                .wait_for("SELECT count(*) FROM outboxd.workers", "1")
                .await;
            sandbox.publish_orders(1).await;
            sandbox
                .execute(
                    r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                       VALUES (1, 'task', '{"task_name": "work"}')"#,
                )
                .await;
            sandbox.wait_until_all_sent().await;
        };
        worker.run(script).await.unwrap();
        assert_eq!(sandbox.dispatches("pool").await, pools);
    }
}

/// A transactional task that writes a row and an event. Four of every five first attempts then
/// fail, each in another way.
async fn write_then_fail(
    task: Task<Order>,
    mut transaction: Transaction,
    pool: sqlx::PgPool,
) -> TaskResult {
    sqlx::query("INSERT INTO booked VALUES ($1)")
        .bind(task.payload.n)
        .execute(&mut *transaction)
        .await?;
    publish(
        &mut transaction,
        NewEvent::new("booked", "booking", task.payload.n, json!({})),
    )
    .await?;
    match (task.attempt, task.payload.n % 5) {
        (1, 0) => return Err("refused".into()),
        (1, 1) => panic!("a bug"),
        (1, 2) => {
            _ = sqlx::query("SELECT pg_terminate_backend(pg_backend_pid())")
                .execute(&mut *transaction)
                .await
        }
        (1, 3) => {
            // As if this worker had frozen, and another had taken the row back.
            let steal = "SELECT outboxd.record_unsent(
                             ARRAY[id], ARRAY[lease_token], '{retry}', '{stolen}', '{0}')
                         FROM outboxd.dispatch_queue
                         WHERE id = $1";
            sqlx::query(steal)
                .bind(task.dispatch_id)
                .execute(&pool)
                .await?;
        }
        _ => {}
    }
    Ok(Verdict::delivered_with(task.attempt))
}

#[tokio::test]
async fn the_effects_of_a_transactional_task_happen_exactly_once() {
    let sandbox = Sandbox::new(CONFIG).await;
    sandbox
        .execute(
            "CREATE TABLE booked (n int);
             SELECT outboxd.publish(
                 'order.created', 'order', 'c', '{\"n\": 104}', correlation_id => 'c7')",
        )
        .await;
    sandbox.publish_orders(50).await;
    let run = || {
        let own = sqlx::postgres::PgPoolOptions::new()
            .max_connections(3)
            .connect_lazy(&sandbox.url)
            .unwrap();
        let other = sandbox.db.clone();
        let work = move |task, transaction| write_then_fail(task, transaction, other.clone());
        sandbox
            .embedded(CONFIG)
            .transactional_task("work", own, work)
            .run(sandbox.wait_until_all_sent())
    };
    tokio::try_join!(run(), run()).unwrap();
    let query = "SELECT count(*), count(DISTINCT n) FROM booked";
    assert_eq!(sandbox.text(query).await, "51|51");
    let events = "SELECT count(*), count(DISTINCT causation_id), max(correlation_id)
                  FROM outboxd.events
                  WHERE event_type = 'booked'";
    assert_eq!(sandbox.text(events).await, "51|51|c7");
    let query = "SELECT count(*) FROM outboxd.outbox_dispatches WHERE result = '2'";
    assert_eq!(sandbox.text(query).await, "40");
}

/// Programs spawn these futures, so each must be `Send`. The compiler checks that.
#[tokio::test]
async fn the_librarys_futures_can_be_spawned() {
    let sandbox = Sandbox::new(CONFIG).await;
    let pool = sandbox.db.clone();
    let program = tokio::spawn(async move {
        let event = || NewEvent::new("order.created", "order", 1, json!({}));
        let bus = outboxd::Bus::new(pool.clone());
        let mut subscriber = bus.subscribe("order.*").await?;
        let mut connection = pool.acquire().await?;
        let first = publish(&mut connection, event()).await?;
        outboxd::publish_many(&mut connection, [event()]).await?;
        bus.publish_in(&mut connection, event()).await?;
        bus.publish(event()).await?;
        bus.dispatches(first).await?;
        subscriber.next().await?;
        let no_wait = std::time::Duration::ZERO;
        let _ = outboxd::wait_for_consumer(&pool, "none", first, no_wait).await;
        bus.events(0, 10).await
    });
    assert_eq!(program.await.unwrap().unwrap().len(), 4);
}
