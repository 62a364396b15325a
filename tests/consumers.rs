//! A consumer reads every event in order, on one worker at a time, and never skips.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use outboxd::{Consumer, Event, wait_for_consumer};
use serde_json::{Value, json};
use sqlx::Executor;

use crate::support::{DEADLINE, NO_POLLING, Pooler, Sandbox, assert_has, eventually, metric};

const CURSOR: &str = "SELECT last_event_id FROM outboxd.event_drain_state";

/// The events that the consumers made by `consumer` have been given.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<Event>>>);

impl Seen {
    fn consumer(&self, name: &str) -> Consumer {
        let seen = self.clone();
        Consumer::new(name, move |event| {
            seen.0.lock().unwrap().push(event);
            async { Ok(()) }
        })
    }

    fn ids(&self) -> Vec<i64> {
        self.0
            .lock()
            .unwrap()
            .iter()
            .map(|event| event.event_id)
            .collect()
    }
}

#[tokio::test]
async fn each_consumer_has_its_own_cursor_filter_and_pace() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .publish_series(6, "'t.' || n % 3", "n", "n % 2")
        .await;
    let all = Seen::default();
    let some = Seen::default();
    let late = Seen::default();
    let slow = Seen::default();
    let worker = sandbox
        .embedded(NO_POLLING)
        .consumer(all.consumer("all").batch_size(4));
    let worker = worker.consumer(
        some.consumer("some")
            .events("t.1")
            .events("*.2")
            .tenant("0"),
    );
    let worker = worker
        .consumer(late.consumer("late").starting_at_latest())
        .consumer(slow.consumer("slow").every(Duration::from_secs(3600)));
    let script = async {
        sandbox.wait_for(CURSOR, "6\n6\n6\n6").await;
        // After a second without events the consumers poll seldom, so the next event is read
        // because of a hint.
        sandbox
            .wait_for(
                "SELECT now() - max(advanced_at) > '1 s' FROM outboxd.event_drain_state",
                "t",
            )
            .await;
        let mut hints = sqlx::postgres::PgListener::connect(&sandbox.url)
            .await
            .unwrap();
        hints.listen("outbox_events").await.unwrap();
        sandbox
            .execute("SELECT outboxd.publish('audited', 'a', '1', '{}', tier => 'audit')")
            .await;
        tokio::time::timeout(DEADLINE, hints.recv())
            .await
            .unwrap()
            .unwrap();
        for name in ["all", "some", "late"] {
            let has_reached = wait_for_consumer(&sandbox.db, name, 7, DEADLINE).await;
            assert!(has_reached.unwrap());
        }
        let has_reached =
            wait_for_consumer(&sandbox.db, "slow", 7, Duration::from_millis(50)).await;
        assert!(!has_reached.unwrap());
        let slow = &sandbox.run("consumers --json").await.json()["consumers"][2];
        assert_eq!(slow["state"], "resting");
        assert_eq!(slow["lag_events"], 1);
        assert_eq!(slow["stalled_seconds"], json!(0.0));
    };
    worker.run(script).await.unwrap();
    assert_eq!(all.ids(), Vec::from_iter(1..=7));
    assert_eq!(some.ids(), [2, 4]);
    assert_eq!(late.ids(), [7]);
    assert_eq!(slow.ids(), Vec::from_iter(1..=6));

    let often = slow.consumer("slow").every(Duration::from_millis(50));
    sandbox
        .embedded("")
        .consumer(often)
        .run(sandbox.wait_for(CURSOR, "7\n7\n7\n7"))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_consumer_that_fails_stays_on_its_event_and_shows_why() {
    let sandbox = Sandbox::new("").await;
    sandbox.publish_orders(4).await;
    sandbox
        .publish("order.created", r#"{"name": "Annabel"}"#)
        .await;
    sandbox.publish_orders(4).await;
    let is_fixed = Arc::new(AtomicBool::new(false));
    let done = Arc::new(Mutex::new(Vec::new()));
    let fixed = Arc::clone(&is_fixed);
    let log = Arc::clone(&done);
    let handle = move |name: &'static str, events: Vec<Event>| {
        let bad = events
            .iter()
            .find(|event| event.event_id == 5 && !fixed.load(Ordering::SeqCst))
            .map(|event| event.payload.clone());
        if bad.is_none() {
            log.lock()
                .unwrap()
                .extend(events.iter().map(|event| (name, event.event_id)));
        }
        async move {
            match (bad, name) {
                (None, _) => Ok(()),
                (_, "panics") => panic!("a bug"),
                (_, "hangs") => std::future::pending().await,
                (Some(payload), _) => Err(format!("no room for {payload}").into()),
            }
        }
    };
    let each = |name: &'static str| {
        let handle = handle.clone();
        Consumer::new(name, move |event| handle(name, vec![event]))
            .timeout(Duration::from_millis(300))
    };
    let worker = sandbox
        .embedded("")
        .consumer(each("errs"))
        .consumer(each("panics"))
        .consumer(each("hangs"));
    let script = async {
        let stuck = "SELECT count(*)
                     FROM outboxd.event_drain_state
                     WHERE last_event_id = 4 AND failed_event_id = 5 AND failures >= 3";
        sandbox.wait_for(stuck, "4").await;
        let shown = sandbox
            .run_at(&sandbox.role("reader").await, "consumers")
            .await
            .ok();
        for part in [
            r#"on event 5: no room for {"name": "[payload]"}"#,
            "the handler panicked: a bug (at tests/",
            "too long",
            "failing",
        ] {
            assert_has(&shown, part);
        }
        let output = sandbox.run("doctor").await.ok();
        assert_has(&output, "failing or stalled: batched, errs");
        is_fixed.store(true, Ordering::SeqCst);
        sandbox
            .wait_for(
                "SELECT DISTINCT last_event_id, failures, last_error
                 FROM outboxd.event_drain_state",
                "9|0|",
            )
            .await;
    };
    worker
        .consumer(Consumer::batched("batched", move |events| {
            handle("batched", events)
        }))
        .run(script)
        .await
        .unwrap();
    for name in ["errs", "panics", "hangs", "batched"] {
        let ids: Vec<i64> = done
            .lock()
            .unwrap()
            .iter()
            .filter(|(by, _)| *by == name)
            .map(|(_, id)| *id)
            .collect();
        assert_eq!(ids, Vec::from_iter(1..=9), "{name}");
    }
}

#[tokio::test]
async fn one_worker_runs_a_consumer_even_through_a_slow_event_and_another_takes_over() {
    const CONFIG: &str = "worker: {lease: 4s}";
    let sandbox = Sandbox::new("").await;
    let standby = Seen::default();
    sandbox.publish_orders(3).await;
    let hangs_on_the_third = async |event: Event| {
        if event.event_id == 3 {
            std::future::pending().await
        } else {
            Ok(())
        }
    };
    let first = sandbox
        .embedded(CONFIG)
        .consumer(Consumer::new("c", hangs_on_the_third).batch_size(2));
    let first = tokio::spawn(first.run(std::future::pending()));
    sandbox.wait_for(CURSOR, "2").await;
    let script = async {
        sandbox
            .wait_for(
                "SELECT lease_until > advanced_at + '12 s' FROM outboxd.event_drain_state",
                "t",
            )
            .await;
        assert!(standby.ids().is_empty());
        let stderr = sandbox.run("consumers remove c").await.failed(1);
        assert_has(&stderr, "stop it first");
        first.abort();
        sandbox.wait_for(CURSOR, "3").await;
    };
    sandbox
        .embedded(CONFIG)
        .consumer(standby.consumer("c"))
        .run(script)
        .await
        .unwrap();
    assert_eq!(standby.ids(), [3]);
    assert_has(&sandbox.run("consumers").await.ok(), "no worker");
    sandbox.run("consumers remove c").await.ok();
    assert_eq!(sandbox.text(CURSOR).await, "");
}

#[tokio::test]
async fn the_transaction_that_holds_a_cursor_back_is_named_and_lag_is_a_metric() {
    let sandbox = Sandbox::new("").await;
    let seen = Seen::default();
    let (_worker, http) = sandbox.listening_worker().await;
    let mut slow = sandbox.connection().await;
    let pid: i32 = sqlx::query_scalar("SELECT pg_backend_pid()")
        .fetch_one(&mut slow)
        .await
        .unwrap();
    slow.execute(
        "SET application_name = 'nightly'; BEGIN; SELECT outboxd.publish('a', 'slow', '1', '{}')",
    )
    .await
    .unwrap();
    sandbox.publish_orders(2).await;
    let says = async |part: &str| {
        eventually(part, async || {
            sandbox.run("consumers").await.ok().contains(part)
        })
        .await
    };
    let script = async {
        says("held back").await;
        says(&format!(
            "until the transaction of process {pid} ends, as it has published \
             (role {}, application nightly",
            sandbox.name
        ))
        .await;
        let page = http
            .wait_for_metrics(&[r#"outboxd_consumer_lag{consumer="c"} 2"#])
            .await;
        let stalled = metric(&page, r#"outboxd_consumer_stalled_seconds{consumer="c"}"#);
        assert!(stalled > 0.0, "{stalled}");
        slow.execute("ROLLBACK").await.unwrap();
        http.wait_for_metrics(&[
            r#"outboxd_consumer_lag{consumer="c"} 0"#,
            r#"outboxd_consumer_stalled_seconds{consumer="c"} 0"#,
        ])
        .await;
    };
    sandbox
        .embedded(NO_POLLING)
        .consumer(seen.consumer("c"))
        .run(script)
        .await
        .unwrap();
    assert_eq!(seen.ids(), [2, 3]);

    sandbox.apply("notify: false").await;
    slow.execute(
        "BEGIN; SELECT outboxd.publish('a', 'slow', '1', '{}'); PREPARE TRANSACTION 'cursor-test'",
    )
    .await
    .unwrap();
    sandbox.publish_orders(1).await;
    says("the prepared transaction 'cursor-test'").await;
    slow.execute("ROLLBACK PREPARED 'cursor-test'")
        .await
        .unwrap();
}

#[tokio::test]
async fn upcasters_chain_and_a_reset_reads_again_even_through_a_pooler() {
    let sandbox = Sandbox::new("").await;
    let seen = Seen::default();
    let pooler = Pooler::start("transaction", &sandbox.name).await;
    for arguments in [
        r#"a x 1 {"dollars":2}"#,
        r#"a x 1 {"cents":5} --event-version 2"#,
        r#"b x 1 {"dollars":2}"#,
    ] {
        sandbox.run(&format!("publish {arguments}")).await.ok();
    }
    let consumer = seen.consumer("c").upcast(
        "a",
        1,
        |old: Value| json!({"cents": old["dollars"].as_i64().unwrap() * 100}),
    );
    let consumer = consumer.upcast("a", 2, |old: Value| json!({"price": old}));
    let config = format!(
        "worker: {{poll_interval: 100ms}}\ndatabase: {{url: '{}'}}",
        pooler.url(&sandbox.name, &sandbox.name)
    );
    let script = async {
        sandbox.wait_for(CURSOR, "3").await;
        let output = sandbox.run("consumers reset c --after 2").await.ok();
        assert_has(&output, "goes on after event 2");
        eventually("it reads again", async || seen.ids() == [1, 2, 3, 3]).await;
    };
    outboxd::Worker::from_yaml(&config)
        .unwrap()
        .consumer(consumer)
        .run(script)
        .await
        .unwrap();
    let read: Vec<_> = seen
        .0
        .lock()
        .unwrap()
        .iter()
        .map(|event| format!("{} {}", event.event_version, event.payload))
        .collect();
    assert_eq!(
        read[..3],
        [
            r#"3 {"price":{"cents":200}}"#,
            r#"3 {"price":{"cents":5}}"#,
            r#"1 {"dollars": 2}"#
        ]
    );
}

#[tokio::test]
async fn a_batch_is_bounded_in_bytes_and_a_wrong_consumer_is_refused() {
    let sandbox = Sandbox::new("").await;
    let sizes = Arc::new(Mutex::new(Vec::new()));
    sandbox
        .execute("SELECT setval('outboxd.event_ids', 9007199254740993)")
        .await;
    sandbox
        .execute(
            "SELECT outboxd.publish(
                 'a', 'a', '1', jsonb_build_object('x', repeat('x', 3000000)))
             FROM generate_series(1, 7)",
        )
        .await;
    let log = Arc::clone(&sizes);
    let consumer = Consumer::batched("c", move |events| {
        log.lock().unwrap().push(events.len());
        async { Ok(()) }
    });
    sandbox
        .embedded("")
        .consumer(consumer)
        .run(sandbox.wait_for(CURSOR, "9007199254741000"))
        .await
        .unwrap();
    assert_eq!(*sizes.lock().unwrap(), [3, 3, 1]);

    let seen = Seen::default();
    let worker = sandbox
        .embedded("")
        .consumer(seen.consumer("a b"))
        .consumer(seen.consumer("c"))
        .consumer(seen.consumer("c").batch_size(0));
    let refusal = worker
        .run(std::future::pending())
        .await
        .unwrap_err()
        .to_string();
    for part in ["`a b`: a name is", "two consumers", "a batch size"] {
        assert_has(&refusal, part);
    }
}
