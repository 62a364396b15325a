//! Nothing is lost, invented or out of order while workers, the database, the network and receivers
//! all fail.
//!
//! `OUTBOXD_TEST_SEED` repeats a run's choices, or tries others, and `OUTBOXD_TEST_EVENTS` makes it
//! longer.

mod checker;
mod deployment;
mod injection;
mod receivers;
mod servers;
mod side_effects;
mod silence;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use deployment::{Delivery, Deployment};
use fastrand::Rng;
use futures_util::future::join_all;
use injection::{Victims, plan_faults};
use nix::sys::signal::Signal;
use servers::Servers;

use crate::support::cluster::SHARED;
use crate::support::{Sandbox, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn what_was_committed_is_received_in_order_through_every_fault() {
    let setting =
        |name, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = setting("OUTBOXD_TEST_SEED", 1);
    let events = setting("OUTBOXD_TEST_EVENTS", 5600) as i64;
    let mut random = Rng::with_seed(seed);
    let began = Instant::now();
    let mut servers = Servers::start().await;
    let mut sandbox = Sandbox::empty_on(&servers.primary).await;
    sandbox.url = servers.address.instead_of(&sandbox.url);
    let mut deployment = Deployment::new(sandbox, seed, Delivery::Ordered).await;
    let mut workers = vec![
        deployment.worker().await,
        deployment.worker().await,
        deployment.worker().await,
    ];

    let faults = plan_faults(events, &mut random);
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
            let mut victims = Victims {
                deployment: &deployment,
                servers: &mut servers,
                workers: &mut workers,
                chosen: victim,
            };
            victims.inject(*fault).await;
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
    deployment.execute("INSERT INTO booked VALUES (-1)").await;
    let published = deployment.published.get_mut().unwrap();
    published.rolled_back.extend(published.committed.pop());
    let _worker = deployment.worker().await;
    assert_eq!(
        Vec::from_iter(deployment.report().await.violations.into_keys()),
        [
            "effect not once",
            "invented",
            "lost",
            "new id",
            "order",
            "unexplained repeat"
        ]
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

#[tokio::test]
async fn the_checker_finds_a_stall_that_nothing_tells_of() {
    let mut deployment =
        Deployment::new(Sandbox::empty_on(&SHARED).await, 1, Delivery::Ordered).await;
    let gag = "CREATE FUNCTION gag() RETURNS trigger LANGUAGE plpgsql
               AS $$ BEGIN NEW.stalls := NULL; NEW.alive_until := 'infinity'; RETURN NEW; END $$;
               CREATE TRIGGER gag BEFORE UPDATE ON outboxd.workers FOR EACH ROW EXECUTE FUNCTION gag()";
    deployment.execute(gag).await;
    deployment.break_claims().await;
    deployment.allow_silence_for(Duration::from_secs(2));
    let _worker = deployment.worker().await;
    deployment.publish(0..40, 2, Rng::with_seed(1)).await;
    let receivers = &deployment.receivers;
    // This starts later than the deployment's own watch and waits longer, so that one has ended too.
    silence::wait_for_silent_stall(&deployment.sandbox.url, receivers, Duration::from_secs(6))
        .await;
    deployment.execute("DROP FUNCTION sabotage CASCADE").await;
    let violations = deployment.report().await.violations;
    assert_eq!(Vec::from_iter(violations.into_keys()), ["silent stall"]);
}
