//! Nothing is lost when workers are killed.

use std::collections::{HashMap, HashSet};

use nix::sys::signal::Signal;

use crate::support::{Receiver, Sandbox, eventually, hook};

const EVENTS: usize = 50_000;

#[tokio::test]
async fn every_committed_event_arrives_and_only_rows_in_flight_at_a_kill_repeat() {
    let receiver = Receiver::accepting().await;
    let sandbox =
        Sandbox::new(&(hook(&receiver.url(), "timeout: 5m", "") + "worker: {lease: 10s}")).await;
    let _survivor = sandbox.worker().await;

    // Of every eleven transactions, one rolls back.
    let publish = async {
        for batch in 0..EVENTS / 1000 * 11 / 10 {
            let (event_type, end) = if batch % 11 == 3 {
                ("order.undone", "ROLLBACK")
            } else {
                ("order.created", "COMMIT")
            };
            let events = format!(
                "SELECT count(outboxd.publish('{event_type}', 'order', n::text, '{{}}'))
                 FROM generate_series(1, 1000) n"
            );
            sandbox.execute(&format!("BEGIN; {events}; {end}")).await;
        }
    };
    let mut in_flight_at_a_kill = HashSet::new();
    let kill = async {
        for quarter in 1..=3 {
            let victim = sandbox.worker().await;
            receiver.wait_for(EVENTS / 5 * quarter).await;
            let its_rows = format!(
                "SELECT 'msg_' || replace(uid::text, '-', '') FROM outboxd.outbox_dispatches
                 WHERE status = 'processing' AND locked_by LIKE '%-{}-%'",
                victim.pid()
            );
            // The worker is frozen first, so that it is sure to hold rows when it is killed.
            eventually("the victim holds rows", async || {
                victim.signal(Signal::SIGSTOP);
                let holds_rows = !sandbox.text(&its_rows).await.is_empty();
                if !holds_rows {
                    victim.signal(Signal::SIGCONT);
                }
                holds_rows
            })
            .await;
            victim.end(Signal::SIGKILL).await;
            let held: Vec<(String,)> = sandbox.rows(&its_rows).await;
            in_flight_at_a_kill.extend(held.into_iter().map(|(id,)| id));
        }
    };
    tokio::join!(publish, kill);
    sandbox.wait_until_all_sent().await;

    let mut arrivals: HashMap<String, Vec<String>> = HashMap::new();
    for request in receiver.requests() {
        let event_uid = request.json()["id"].as_str().unwrap().to_owned();
        let ids = arrivals.entry(event_uid).or_default();
        ids.push(request.id().to_owned());
    }
    let committed: HashSet<String> = sandbox
        .rows::<(String,)>("SELECT uid::text FROM outboxd.events")
        .await
        .into_iter()
        .map(|row| row.0)
        .collect();
    assert_eq!(committed.len(), EVENTS);
    assert!(
        arrivals.keys().cloned().collect::<HashSet<_>>() == committed,
        "what arrived is not what was committed"
    );
    assert!(!in_flight_at_a_kill.is_empty());
    for ids in arrivals.values().filter(|ids| ids.len() > 1) {
        for id in ids {
            assert_eq!(*id, ids[0], "a repeat changed its id");
        }
        assert!(
            in_flight_at_a_kill.contains(&ids[0]),
            "{} repeated, and was not in flight at a kill",
            ids[0]
        );
    }
    println!(
        "{} rows were in flight at a kill; {} repeats",
        in_flight_at_a_kill.len(),
        receiver.count() - EVENTS
    );
}
