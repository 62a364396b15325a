//! With concurrent publishers, random failures and worker kills, no key is ever out of order or
//! stranded.
//!
//! `OUTBOXD_TEST_SEED` repeats a run's choices, or tries others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::support::{Gauge, Sandbox, Scripted, eventually, hook};

const KEYS: u32 = 40;
const PUBLISHERS: u64 = 4;
const TRANSACTIONS: usize = 200;

/// What the receiver saw of one key.
#[derive(Default)]
struct Key {
    in_flight: Arc<Gauge>,
    /// Each request's `aggregate_seq`, and whether it was accepted.
    requests: Vec<(u64, bool)>,
}

/// A request may repeat the last one, or follow it once that was accepted.
fn check_order(requests: &[(u64, bool)], last_seq: u64) -> Result<(), String> {
    let mut current = 0;
    let mut is_accepted = true;
    for &(seq, accepted) in requests {
        if seq != current && !(seq == current + 1 && is_accepted) {
            return Err(format!("{seq} came after {current} in {requests:?}"));
        }
        is_accepted = accepted || (seq == current && is_accepted);
        current = seq;
    }
    if current == last_seq && is_accepted {
        Ok(())
    } else {
        Err(format!("it ended at {current} of {last_seq}"))
    }
}

#[test]
fn the_check_can_fail() {
    assert!(check_order(&[(1, false), (1, true), (1, false), (2, true)], 2).is_ok());
    for wrong in [
        &[(2, true), (1, true)][..],
        &[(1, false), (2, true)],
        &[(1, true), (2, true), (1, true)],
        &[(1, true)],
    ] {
        assert!(check_order(wrong, 2).is_err(), "{wrong:?}");
    }
}

#[tokio::test]
async fn no_key_is_ever_out_of_order_or_stranded() {
    let seeds = match std::env::var("OUTBOXD_TEST_SEED") {
        Ok(seed) => vec![seed.parse().unwrap()],
        Err(_) => vec![1, 2],
    };
    for seed in seeds {
        println!("seed {seed}");
        run(seed).await;
    }
}

/// What the receiver saw of each key, by aggregate id.
type Keys = Arc<Mutex<HashMap<String, Key>>>;

/// A receiver that takes a few milliseconds, refuses one request in five, and records in `log`.
async fn flaky_receiver(seed: u64, log: Keys) -> Scripted {
    let random = Arc::new(Mutex::new(Rng::with_seed(seed)));
    Scripted::start(move |body| {
        let mut random = random.lock().unwrap();
        let is_accepted = random.u8(..5) > 0;
        let millis = random.u64(..8);
        let mut log = log.lock().unwrap();
        let key = log
            .entry(body["aggregate"]["id"].as_str().unwrap().to_owned())
            .or_default();
        key.requests
            .push((body["aggregate"]["seq"].as_u64().unwrap(), is_accepted));
        let in_flight = key.in_flight.enter();
        async move {
            tokio::time::sleep(Duration::from_millis(millis)).await;
            drop(in_flight);
            if is_accepted { 200 } else { 500 }
        }
    })
    .await
}

/// Publishes transactions of three events on random keys, and rolls one in eight back.
async fn publish(sandbox: &Sandbox, seed: u64) {
    let mut random = Rng::with_seed(seed);
    for _ in 0..TRANSACTIONS {
        let event = |_| {
            format!(
                r#"{{"event_type": "order.x", "aggregate_type": "order", "aggregate_id": {},
                         "tenant_id": {}, "payload": {{}}}}"#,
                random.u32(..KEYS),
                random.u8(..3)
            )
        };
        let events = (0..3).map(event).collect::<Vec<_>>().join(",");
        let linger = f64::from(random.u8(..20)) / 1000.0;
        let end = if random.u8(..8) == 0 {
            "ROLLBACK"
        } else {
            "COMMIT"
        };
        sandbox
            .execute(&format!(
                "BEGIN;
                     SELECT outboxd.publish_many('[{events}]');
                     SELECT pg_sleep({linger});
                     {end}"
            ))
            .await;
    }
}

async fn run(seed: u64) {
    let keys = Keys::default();
    let receiver = flaky_receiver(seed, Arc::clone(&keys)).await;
    let endpoint = "timeout: 1h, retry: {max_attempts: 1000, initial: 5ms, max: 20ms}";
    let config =
        hook(&receiver.url, endpoint, "ordered: true") + "worker: {lease: 5s, poll_interval: 1h}";
    let sandbox = Sandbox::new(&config).await;

    let publisher = |number| publish(&sandbox, seed * 100 + number);
    let mut workers = vec![
        sandbox.worker().await,
        sandbox.worker().await,
        sandbox.worker().await,
    ];
    let killer = async {
        let mut random = Rng::with_seed(seed);
        let mut requests = 0;
        for _ in 0..6 {
            requests += random.usize(100..300);
            eventually("more requests", async || {
                let keys = keys.lock().unwrap();
                let arrived: usize = keys.values().map(|key| key.requests.len()).sum();
                arrived >= requests
            })
            .await;
            let victim = workers.swap_remove(random.usize(..3));
            let signal = if random.u8(..4) == 0 {
                Signal::SIGTERM
            } else {
                Signal::SIGKILL
            };
            victim.end(signal).await;
            workers.push(sandbox.worker().await);
        }
    };
    tokio::join!(
        futures_util::future::join_all((0..PUBLISHERS).map(publisher)),
        killer
    );
    sandbox.wait_until_all_sent().await;

    let committed: Vec<(String, i64)> = sandbox
        .rows("SELECT aggregate_id, max(aggregate_seq) FROM outboxd.events GROUP BY 1")
        .await;
    let keys = keys.lock().unwrap();
    assert_eq!(keys.len(), KEYS as usize);
    assert_eq!(committed.len(), KEYS as usize);
    for (key, last_seq) in committed {
        assert_eq!(
            check_order(&keys[&key].requests, last_seq as u64),
            Ok(()),
            "key {key}"
        );
        assert_eq!(keys[&key].in_flight.peak(), 1, "key {key}");
    }
}
