//! A projection counts each event exactly once, whatever happens to its worker.

use nix::sys::signal::Signal;
use outboxd::{Consumer, ConsumerResult, Event, Transaction, wait_for_consumer};

use crate::support::{DEADLINE, Running, Sandbox, assert_has};

const CURSOR: &str = "SELECT last_event_id FROM outboxd.event_drain_state";

async fn start(sandbox: &Sandbox, example: &str) -> Running {
    let mut program = sandbox.example(example);
    program.says("is running").await;
    program
}

#[tokio::test]
async fn a_projection_that_is_killed_and_frozen_at_random_ends_equal_to_its_rebuild() {
    const TABLE: &str = "SELECT * FROM example_customer_health ORDER BY 1";
    const EACH_ROUND: usize = 1500;
    let sandbox = Sandbox::new("").await;
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut active = start(&sandbox, "customer_health").await;
    let mut cut_short = 0;
    let kinds = "(ARRAY['payment.succeeded', 'payment.failed', 'ticket.opened',
                        'payment.succeeded'])[1 + abs(hashint4(n)) % 4]";
    for round in 0..8 {
        sandbox
            .publish_series(EACH_ROUND, kinds, "n % 37", "NULL")
            .await;
        let place = round * EACH_ROUND + random.usize(1..EACH_ROUND / 2);
        let has_reached =
            wait_for_consumer(&sandbox.db, "customer-health", place as i64, DEADLINE).await;
        assert!(has_reached.unwrap());
        let is_frozen = round % 3 == 1;
        active.signal(if is_frozen {
            Signal::SIGSTOP
        } else {
            Signal::SIGKILL
        });
        let reached: usize = sandbox.text(CURSOR).await.parse().unwrap();
        if reached < (round + 1) * EACH_ROUND {
            cut_short += 1;
        }
        let next = start(&sandbox, "customer_health").await;
        if is_frozen {
            sandbox
                .wait_for(CURSOR, &((round + 1) * EACH_ROUND).to_string())
                .await;
            active.signal(Signal::SIGCONT);
            active.end(Signal::SIGINT).await.ok();
        }
        active = next;
    }
    assert!(cut_short > 0, "no worker was stopped mid-way");
    sandbox.wait_for(CURSOR, "12000").await;
    let query = "SELECT sum(events) FROM example_customer_health";
    assert_eq!(sandbox.text(query).await, "12000");
    let live = sandbox.text(TABLE).await;

    sandbox
        .execute("UPDATE example_customer_health SET score = -1")
        .await;
    let stderr = sandbox
        .run("consumers reset customer-health --after 5")
        .await
        .failed(1);
    assert_has(&stderr, "twice");
    // The second reset lands in the middle of the rebuild.
    for _ in 0..2 {
        sandbox.run("consumers reset customer-health").await.ok();
        let has_reached = wait_for_consumer(&sandbox.db, "customer-health", 300, DEADLINE).await;
        assert!(has_reached.unwrap());
    }
    sandbox.wait_for(CURSOR, "12000").await;
    assert_eq!(sandbox.text(TABLE).await, live);
}

/// A projection that copies each event's id. On event 9 it hides its error, which leaves the
/// transaction aborted.
async fn copy(event: Event, mut transaction: Transaction) -> ConsumerResult {
    let outcome = sqlx::query("INSERT INTO copies VALUES ($1)")
        .bind(event.event_id)
        .execute(&mut *transaction)
        .await;
    if event.event_id != 9 {
        outcome?;
    }
    Ok(())
}

#[tokio::test]
async fn a_failing_projection_keeps_all_before_the_event_at_fault_and_nothing_after() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .execute(
            "CREATE TABLE copies (id bigint CONSTRAINT five CHECK (id <> 5) CHECK (id <> 9));
             GRANT ALL ON copies TO PUBLIC",
        )
        .await;
    sandbox.publish_orders(12).await;
    let state = "SELECT last_event_id, failed_event_id,
                     (SELECT array_agg(id ORDER BY id) FROM copies)
                 FROM outboxd.event_drain_state";
    let script = async {
        sandbox.wait_for(state, "4|5|{1,2,3,4}").await;
        let output = sandbox.run("consumers").await.ok();
        assert_has(&output, "violates check constraint");
        sandbox
            .execute("ALTER TABLE copies DROP CONSTRAINT five")
            .await;
        sandbox.wait_for(state, "8|9|{1,2,3,4,5,6,7,8}").await;
        sandbox.run("consumers reset copier --after 9").await.ok();
        sandbox
            .wait_for(state, "12||{1,2,3,4,5,6,7,8,10,11,12}")
            .await;
    };
    let pool = sqlx::PgPool::connect(&sandbox.role("consumer").await)
        .await
        .unwrap();
    let config = format!(
        "worker: {{lease: 3s}}\ndatabase: {{url: '{}'}}",
        sandbox.role("worker").await
    );
    let projection = Consumer::projection("copier", pool, copy, async |_| Ok(()));
    outboxd::Worker::from_yaml(&config)
        .unwrap()
        .consumer(projection)
        .run(script)
        .await
        .unwrap();
}

#[tokio::test]
async fn the_anomaly_detector_publishes_each_finding_once_with_its_cause() {
    let sandbox = Sandbox::new("").await;
    let _detector = start(&sandbox, "anomaly_detector").await;
    let logins = "SELECT outboxd.publish(
                      'login.failed', 'user', who, '{}', tier => 'audit',
                      occurred_at => now() + n * gap)
                  FROM (VALUES ('ann', interval '1 min'), ('bob', '2 min')) u (who, gap),
                      generate_series(1, 5) n
                  ORDER BY who, n";
    sandbox.execute(logins).await;
    sandbox.wait_for(CURSOR, "11").await;
    sandbox.run("consumers reset failed-logins").await.ok();
    sandbox.wait_for(CURSOR, "11").await;
    let findings = "SELECT payload ->> 'user', causation_id
                    FROM outboxd.events
                    WHERE event_type = 'anomaly.detected'";
    assert_eq!(sandbox.text(findings).await, "ann|5");
}
