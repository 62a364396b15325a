//! A worker finds work as it becomes due, at a cost that does not grow with the work that waits.

use sqlx::Executor;

use crate::support::api::{LOOPBACK, TOKENS};
use crate::support::cluster::Cluster;
use crate::support::{NO_POLLING, Receiver, Sandbox, endpoints, hook};

const WAITING_LANES: usize = 20_000;
const SENT: &str = "SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'sent'";

/// Gives each of many tenants a queued row for `destination`, which is due after `delay`.
async fn add_lanes(sandbox: &Sandbox, destination: &str, delay: &str) {
    sandbox
        .execute(&format!(
            "INSERT INTO outboxd.dispatch_queue (
                 event_id, dispatch_type, target, destination, pool, tenant, status,
                 next_attempt_at, max_attempts, size_bytes)
             SELECT 1, 'webhook_delivery', '{{}}', '{destination}', 'events_outbound', n, 'queued',
                    now() + '{delay}', 1, 2
             FROM generate_series(1, {WAITING_LANES}) n"
        ))
        .await;
}

/// Waits until the worker has made its first survey, and finds any later row only as an arrival.
async fn wait_until_started(sandbox: &Sandbox, receiver: &Receiver, event_type: &str) {
    sandbox.publish(event_type, "{}").await;
    receiver.wait_for(1).await;
    let surveyor = "SELECT state, now() - state_change > '300 ms' FROM pg_stat_activity
                    WHERE datname = current_database() AND application_name = 'outboxd surveyor'";
    sandbox.wait_for(surveyor, "idle|t").await;
}

#[tokio::test]
async fn lanes_that_wait_or_are_paused_are_not_read_again_for_each_new_event() {
    let receiver = Receiver::accepting().await;
    let config = endpoints(["healthy", "later", "paused"].map(|name| (name, receiver.url(), "")));
    let sandbox = Sandbox::new(&(config + NO_POLLING)).await;
    sandbox.run("pause paused").await.ok();
    add_lanes(&sandbox, "webhook:later", "1 day").await;
    add_lanes(&sandbox, "webhook:paused", "0").await;
    let no_worker = "SELECT count(*) FROM pg_stat_activity
                     WHERE datname = current_database() AND application_name LIKE 'outboxd%'";
    // Every few seconds, whatever is published, the janitor counts the due rows of three pools for
    // the console's charts. Each such count reads the paused rows, and is left out here.
    let track = format!("ALTER DATABASE {} SET track_functions = pl", sandbox.name);
    sandbox.administer(&track).await;
    let read = &format!(
        "SELECT (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'dispatch_queue')
                - (SELECT coalesce(sum(calls), 0)::bigint / 3 * {WAITING_LANES}
                   FROM pg_stat_user_functions WHERE funcname = 'due_by_time')"
    );
    // A session's statistics are written when it ends.
    let entries_read_by = async |events: usize| -> usize {
        let before: usize = sandbox.text(read).await.parse().unwrap();
        let worker = sandbox.worker().await;
        let started = receiver.count();
        wait_until_started(&sandbox, &receiver, "healthy").await;
        for number in 1..=events {
            let tenant = format!("'new{number}'");
            sandbox.publish_series(1, "'healthy'", "n", &tenant).await;
            receiver.wait_for(started + 1 + number).await;
        }
        worker.end(nix::sys::signal::Signal::SIGTERM).await.ok();
        sandbox.wait_for(no_worker, "0").await;
        sandbox.text(read).await.parse::<usize>().unwrap() - before
    };

    let for_a_start = entries_read_by(0).await;
    let with_events = entries_read_by(50).await;
    assert!(
        with_events < for_a_start + WAITING_LANES / 2,
        "{with_events} index entries, and {for_a_start} for a start alone"
    );
}

#[tokio::test]
async fn a_look_reads_few_pages_whatever_waits_and_whatever_the_statistics_say() {
    // On a shared server, other tests' DDL makes a session drop its plans.
    let cluster = Cluster::start();
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.run("migrate").await.ok();
    sandbox.apply(&hook("http://127.0.0.1:1", "", "")).await;
    sandbox
        .execute("ALTER TABLE outboxd.dispatch_queue SET (autovacuum_enabled = off)")
        .await;
    sandbox.publish_orders(1).await;
    sandbox.execute("ANALYZE").await;

    let mut session = sandbox.connection().await;
    let mut pages_of = async |call: &str| {
        let explain =
            format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT * FROM outboxd.{call}");
        let query = sqlx::query_scalar(sqlx::AssertSqlSafe(explain));
        let plans: serde_json::Value = query.fetch_one(&mut session).await.unwrap();
        let count = |name: &str| plans[0]["Plan"][name].as_i64().unwrap();
        count("Shared Hit Blocks") + count("Shared Read Blocks")
    };
    let calls = |snapshot: &str| {
        [
            format!(
                "find_arrivals('{{events_outbound}}', '{snapshot}', now() - '1 s'::interval, 5, 256)"
            ),
            "read_arrivals('events_outbound', false, '0', 0, '999999999', 10)".to_owned(),
            "read_timers('events_outbound', NULL, 0, NULL, 10)".to_owned(),
            "read_lanes('events_outbound', '', '', false, 10)".to_owned(),
            "newest_untried('events_outbound', '{webhook:hook}', '{\"\"}')".to_owned(),
            "claim_lanes('events_outbound', 'w', 7, 30, 999, 1000000, '{webhook:hook}', '{\"\"}',
                         '{2000-01-01}', '{0}', '{2}', '{1000}', '{NULL}')"
                .to_owned(),
        ]
    };
    // The session makes its plans while the table is tiny, and keeps them.
    for call in calls("1:1:") {
        pages_of(&call).await;
    }
    add_lanes(&sandbox, "webhook:later", "1 day").await;
    add_lanes(&sandbox, "webhook:due", "0").await;
    let snapshot = sandbox.text("SELECT pg_current_snapshot()::text").await;
    sandbox.publish_orders(3).await;

    for call in calls(&snapshot) {
        // A walk of the table or of any index would touch a few hundred pages more.
        let pages = pages_of(&call).await;
        assert!(pages < 130, "{pages} pages for {call}");
    }
}

#[tokio::test]
async fn each_way_of_becoming_due_is_found_without_a_survey() {
    let receiver = Receiver::answering(|_, request| {
        let status = request.json()["data"]["status"].as_u64().unwrap_or(200);
        wiremock::ResponseTemplate::new(status as u16)
    })
    .await;
    let more = "
  - {name: delayed, events: delayed, webhook: hook, delay: 300ms}
  - {name: ordered, events: ordered, webhook: hook, ordered: true}
";
    let retry = "retry: {max_attempts: 2, initial: 200ms}";
    let config = hook(&receiver.url(), retry, "").trim_end().to_owned() + more + NO_POLLING;
    let sandbox = Sandbox::new(&config).await;
    let _worker = sandbox.worker().await;
    wait_until_started(&sandbox, &receiver, "order.first").await;

    // The timer of the delayed row comes while its transaction is still open.
    let mut late = sandbox.connection().await;
    let publish = "BEGIN;
                   SELECT outboxd.publish('delayed', 'late', '1', '{}', tenant_id => 'late');
                   SELECT outboxd.publish('order.late', 'late', '1', '{}', tenant_id => 'later')";
    late.execute(publish).await.unwrap();
    sandbox
        .publish_series(1, "'delayed'", "n", "'delayed'")
        .await;
    sandbox.wait_for(SENT, "2").await;
    late.execute("COMMIT").await.unwrap();
    sandbox.wait_for(SENT, "4").await;

    sandbox
        .publish_series(3, "'ordered'", "7", "'ordered'")
        .await;
    sandbox.wait_for(SENT, "7").await;

    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target, next_attempt_at)
               VALUES (1, 'webhook_delivery', '{"endpoint": "hook"}', '2001-01-01')"#,
        )
        .await;
    sandbox.wait_for(SENT, "8").await;

    sandbox.run("replay delayed --all").await.ok();
    sandbox.wait_for(SENT, "10").await;

    // A retry by the worker, and then one by an operator.
    let failures = "SELECT count(*) FROM outboxd.dispatch_attempts";
    sandbox.publish("order.bad", r#"{"status": 500}"#).await;
    sandbox.wait_for(failures, "2").await;
    let before = receiver.count();
    sandbox
        .run("dispatches retry --destination hook")
        .await
        .ok();
    receiver.wait_for(before + 2).await;
}

#[tokio::test]
async fn more_rows_than_one_look_reads_are_all_found_however_they_become_due() {
    let receiver = Receiver::accepting().await;
    let delayed = "\n  - {name: delayed, events: delayed, webhook: hook}\n";
    let config = hook(&receiver.url(), "", "").trim_end().to_owned() + delayed + NO_POLLING;
    let sandbox = Sandbox::new(&config).await;
    let _worker = sandbox.worker().await;
    wait_until_started(&sandbox, &receiver, "order.first").await;

    // Each row is in a lane of its own, so finding one leads to no other.
    sandbox
        .publish_series(1000, "'order.created'", "n", "n")
        .await;
    sandbox.wait_for(SENT, "1001").await;

    // All these timers come at the same instant.
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target, next_attempt_at)
               SELECT event_id, 'webhook_delivery', '{"endpoint": "hook"}', now() + '2 s'
               FROM outboxd.events"#,
        )
        .await;
    sandbox.wait_for(SENT, "2002").await;

    for subject in ["hook", "events_outbound"] {
        let before = receiver.count();
        sandbox.run(&format!("pause {subject}")).await.ok();
        sandbox
            .publish_series(600, "'order.created'", "n", "n")
            .await;
        sandbox.run(&format!("resume {subject}")).await.ok();
        receiver.wait_for(before + 600).await;
    }
}

#[tokio::test]
async fn a_row_that_a_claim_skipped_for_a_lock_is_sent_once_the_lock_is_gone() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    sandbox.publish_orders(200).await;
    let mut locker = sandbox.connection().await;
    let lock = "BEGIN; SELECT FROM outboxd.dispatch_queue WHERE id IN (2, 200) FOR UPDATE";
    locker.execute(lock).await.unwrap();
    let _worker = sandbox.worker().await;
    sandbox.wait_for(SENT, "198").await;
    locker.execute("ROLLBACK").await.unwrap();
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn rows_for_a_flow_or_an_endpoint_that_is_made_later_are_found_then() {
    let receiver = Receiver::accepting().await;
    let config = format!(
        "{TOKENS}{LOOPBACK}{NO_POLLING}{}",
        hook(&receiver.url(), "", "")
    );
    let sandbox = Sandbox::new(&config).await;
    let (_worker, api) = sandbox.api_at(&sandbox.url).await;
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
               SELECT outboxd.publish('early', 'a', '1', '{}', start_flow => 'later'),
                      'webhook_delivery', '{"endpoint": "later"}'"#,
        )
        .await;
    wait_until_started(&sandbox, &receiver, "order.first").await;

    api.subscribe("later", &receiver.url()).await;
    receiver.wait_for(2).await;
    sandbox.write(
        "flows/later.yaml",
        "name: later\nsteps: [{id: nap, sleep: 1ms}]",
    );
    sandbox.run("apply").await.ok();
    sandbox.wait_for_runs("status", "completed").await;
}

#[tokio::test]
async fn a_row_that_was_changed_by_hand_is_found_by_the_routine_survey() {
    let receiver = Receiver::accepting().await;
    let config = hook(&receiver.url(), "", "delay: 1h") + "worker: {poll_interval: 200ms}";
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish_orders(1).await;
    let _worker = sandbox.worker().await;
    let has_surveyed = "SELECT count(*) FROM pg_stat_activity
                        WHERE datname = current_database() AND query LIKE '%read_lanes($1%'
                          AND now() - backend_start > '1 s' AND pid <> pg_backend_pid()";
    sandbox.wait_for(has_surveyed, "1").await;
    sandbox
        .execute("UPDATE outboxd.dispatch_queue SET next_attempt_at = now() - interval '1 day'")
        .await;
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_worker_does_not_walk_over_the_finished_rows_that_an_old_snapshot_keeps() {
    const BACKLOG: usize = 3000;
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + NO_POLLING)).await;
    let mut old = sandbox.connection().await;
    let hold = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()";
    old.execute(hold).await.unwrap();
    let worker = sandbox.worker().await;
    wait_until_started(&sandbox, &receiver, "order.first").await;
    sandbox.publish_orders(BACKLOG).await;
    receiver.wait_for(1 + BACKLOG).await;
    for number in 1..=100 {
        sandbox.publish_orders(1).await;
        receiver.wait_for(1 + BACKLOG + number).await;
    }
    worker.end(nix::sys::signal::Signal::SIGTERM).await.ok();

    let workers = "SELECT count(*) FROM pg_stat_activity
                   WHERE datname = current_database() AND application_name LIKE 'outboxd%'";
    sandbox.wait_for(workers, "0").await;
    let read = "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes
                WHERE indexrelname IN ('dispatch_queue_claim', 'dispatch_queue_arrivals')";
    let read: usize = sandbox.text(read).await.parse().unwrap();
    // One walk over them for each of the later events would be a hundred times the backlog.
    assert!(read < 20 * BACKLOG, "{read} index entries");
}
