//! Work is found when it is due, claimed within limits, and never stuck behind a bad row.

use nix::sys::signal::Signal;
use sqlx::Executor;
use sqlx::postgres::PgListener;

use crate::support::{DEADLINE, Manual, NO_POLLING, Receiver, SECRET, Sandbox, assert_has, hook};

/// A sandbox whose workers do not poll, so that only a hint or a timer makes them claim.
async fn waiting_on_hints(receiver: &Receiver, subscription: &str) -> Sandbox {
    Sandbox::new(&(hook(&receiver.url(), "", subscription) + NO_POLLING)).await
}

#[tokio::test]
async fn an_event_and_a_plain_insert_are_delivered_and_recorded() {
    let receiver = Receiver::accepting().await;
    let sandbox = waiting_on_hints(&receiver, "").await;
    sandbox
        .execute(
            "SELECT setval('outboxd.event_ids', 9007199254740992);
             ALTER TABLE outboxd.dispatch_queue ALTER id RESTART 9007199254740993",
        )
        .await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
               VALUES (9007199254740993, 'webhook_delivery', '{"endpoint": "hook"}')"#,
        )
        .await;
    let row = |id: &str| format!(r#"{id}|sent|1||{{"status": 200}}"#);
    let rows = [row("9007199254740993"), row("9007199254740994")].join("\n");
    sandbox
        .wait_for_dispatches("id, status, attempts, locked_by, result", &rows)
        .await;
    let requests = receiver.requests();
    assert_eq!(requests.len(), 2);
    assert_ne!(requests[0].id(), requests[1].id());
}

#[tokio::test]
async fn a_commit_long_after_later_ones_is_announced_delivered_and_not_skipped() {
    let receiver = Receiver::accepting().await;
    let sandbox = waiting_on_hints(&receiver, "").await;
    let _worker = sandbox.worker().await;
    let mut hints = PgListener::connect(&sandbox.url).await.unwrap();
    hints.listen("outbox_new").await.unwrap();
    let mut hint = async || {
        let received = tokio::time::timeout(DEADLINE, hints.recv()).await;
        received.unwrap().unwrap().payload().to_owned()
    };

    let mut slow = sandbox.connection().await;
    slow.execute(
        "BEGIN; SELECT outboxd.publish('order.slow', 'slow', '1', '{}');
         UPDATE outboxd.dispatch_queue SET next_attempt_at = next_attempt_at - interval '1 minute'",
    )
    .await
    .unwrap();
    sandbox.publish_orders(50).await;
    assert_eq!(
        hint().await,
        "webhook_delivery",
        "the open transaction mutes nobody"
    );
    receiver.wait_for(50).await;
    let query = "SELECT count(*) FROM outboxd.read_events(0, 100)";
    assert_eq!(sandbox.text(query).await, "0");

    slow.execute("COMMIT").await.unwrap();
    assert_eq!(hint().await, "webhook_delivery");
    assert_eq!(receiver.wait_for(51).await[50].json()["type"], "order.slow");
    let query = "SELECT min(event_id), count(*) FROM outboxd.read_events(0, 100)";
    assert_eq!(sandbox.text(query).await, "1|51");
}

#[tokio::test]
async fn a_delayed_dispatch_runs_when_it_is_due_and_not_before() {
    let receiver = Receiver::accepting().await;
    let sandbox = waiting_on_hints(&receiver, "delay: 1500ms").await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .wait_for_dispatches(
            "status, finished_at >= created_at + interval '1.5 s'",
            "sent|t",
        )
        .await;
}

#[tokio::test]
async fn without_notify_two_phase_commit_works_and_polling_delivers() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), "", "") + "notify: false\nworker: {poll_interval: 200ms}"),
    )
    .await;
    let _worker = sandbox.worker().await;
    let name = &sandbox.name;
    sandbox
        .execute(&format!(
            "BEGIN;
             SELECT outboxd.publish('order.created', 't', '1', '{{}}');
             PREPARE TRANSACTION '{name}'"
        ))
        .await;
    sandbox.execute(&format!("COMMIT PREPARED '{name}'")).await;
    sandbox.wait_for_dispatches("status", "sent").await;
}

#[tokio::test]
async fn a_killed_listen_connection_is_replaced_and_what_it_missed_is_found() {
    let receiver = Receiver::accepting().await;
    let sandbox = waiting_on_hints(&receiver, "").await;
    let _worker = sandbox.worker().await;
    let listeners = "FROM pg_stat_activity
                     WHERE datname = current_database() AND application_name = 'outboxd listener'";
    sandbox
        .wait_for(
            &format!("SELECT count(*) {listeners} AND query LIKE 'LISTEN%'"),
            "1",
        )
        .await;
    let first = sandbox.text(&format!("SELECT pid {listeners}")).await;
    let unannounced = "UPDATE outboxd.settings SET notify = false;
                       SELECT outboxd.publish('order.a', 'a', '1', '{}')";
    sandbox.execute(unannounced).await;
    sandbox
        .execute(&format!("SELECT pg_terminate_backend({first})"))
        .await;
    receiver.wait_for(1).await;
    sandbox
        .wait_for(
            &format!("SELECT count(*) {listeners} AND query LIKE 'LISTEN%' AND pid <> {first}"),
            "1",
        )
        .await;
}

#[tokio::test]
async fn a_dispatch_that_cannot_be_understood_is_settled_alone() {
    let receiver = Receiver::accepting().await;
    let sandbox = waiting_on_hints(&receiver, "map: {n: 'n={{ payload.n }}'}").await;
    sandbox
        .publish(
            "order.created",
            &format!(r#"{{"n": {}1{}}}"#, "[".repeat(200), "]".repeat(200)),
        )
        .await;
    sandbox.publish("order.created", "{}").await;
    sandbox.publish_orders(3).await;
    sandbox
        .execute("UPDATE outboxd.dispatch_queue SET event_id = 999 WHERE id = 3")
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status, attempts", "dead|1\ndead|1\ndead|1\nsent|1\nsent|1")
        .await;
    let reasons = sandbox.dispatches("last_error").await;
    for reason in [
        "subscription orders: the event is nested more than",
        "`n={{ payload.n }}` uses a value",
        "its event is not in",
    ] {
        assert_has(&reasons, reason);
    }
}

#[tokio::test]
async fn hot_statements_stay_cheap_and_within_their_limit_after_statistics_of_one_row() {
    // On a shared server, other tests' DDL makes a session drop its plans and read the catalogue
    // again.
    let cluster = crate::support::cluster::Cluster::start();
    let sandbox = Sandbox::empty_on(&cluster).await;
    sandbox.run("migrate").await.ok();
    sandbox
        .apply("subscriptions: [{name: all, events: '*', task: t}]")
        .await;
    sandbox
        .execute(
            "ALTER TABLE outboxd.dispatch_queue SET (autovacuum_enabled = off);
             ALTER TABLE outboxd.events SET (autovacuum_enabled = off)",
        )
        .await;
    sandbox.publish("order.created", "{}").await;
    sandbox.execute("ANALYZE").await;
    let leased = "ARRAY(
                      SELECT id
                      FROM outboxd.dispatch_queue
                      WHERE status = 'processing' AND lease_until > '2000-01-01'
                      ORDER BY lease_until
                      LIMIT 5)";
    let statements = [
        "SELECT * FROM outboxd.survey('events_change', '', '', 100)".to_owned(),
        "SELECT *
         FROM outboxd.claim(
             'events_change', 'w', 7, 30, 2, 1000000, 1000000, '{task:t}', '{\"\"}',
             '{2000-01-01}', '{0}', '{10}')"
            .to_owned(),
        format!("SELECT * FROM outboxd.renew_leases({leased}, '{{7,7,7,7,7}}', 30)"),
        "SELECT outboxd.recover_leases(10)".to_owned(),
        format!(
            "SELECT outboxd.record_unsent(
                 {leased}, '{{7,7,7,7,7}}', array_fill('released'::text, '{{5}}'), NULL, NULL)"
        ),
        format!("SELECT outboxd.record_sent({leased}, '{{7,7,7,7,7}}', NULL)"),
    ];
    // One session makes its plans while the table is tiny, and keeps them.
    let mut session = sandbox.connection().await;
    session
        .execute("SET enable_seqscan = off; SET jit = off")
        .await
        .unwrap();
    let mut explain = async |statement: &str| {
        let sql = sqlx::AssertSqlSafe(format!(
            "EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {statement}"
        ));
        let plans: serde_json::Value = sqlx::query_scalar(sql)
            .fetch_one(&mut session)
            .await
            .unwrap();
        plans[0]["Plan"].clone()
    };
    for statement in &statements {
        explain(statement).await;
    }
    sandbox.publish_orders(100_000).await;

    for statement in &statements {
        let plan = explain(statement).await;
        // A walk of the table or of any index would touch several hundred pages more.
        let pages = plan["Shared Hit Blocks"].as_i64().unwrap()
            + plan["Shared Read Blocks"].as_i64().unwrap();
        assert!(pages < 350, "{pages} pages for {statement}");
    }
    let counts = "SELECT status, count(*)
                  FROM outboxd.outbox_dispatches
                  WHERE status <> 'queued'
                  GROUP BY 1";
    assert_eq!(
        sandbox.text(counts).await,
        "sent|5",
        "ten claimed: five released and five sent"
    );
}

#[tokio::test]
async fn work_for_a_destination_that_only_newer_workers_know_waits_visibly() {
    let receiver = Receiver::accepting().await;
    let old = hook(&receiver.url(), "", "");
    let sandbox = Sandbox::new(&old).await;
    let _old_worker = sandbox.worker().await;
    let newer = old
        .replace("hook", "newer")
        .replace("webnewer", "webhook")
        .replace("orders", "second");
    sandbox
        .apply(&(newer + "  - {name: t, events: '*', task: unheard}"))
        .await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .wait_for_dispatches(
            "destination, status, attempts",
            "webhook:hook|sent|1\nwebhook:newer|queued|0\ntask:unheard|queued|0",
        )
        .await;
    let status = sandbox.run("status").await.ok();
    assert_has(
        &status,
        "webhook:newer in events_outbound has 1 dispatch waiting: no running worker of this pool knows",
    );
    assert_has(
        &status,
        "task:unheard in events_change has 1 dispatch waiting",
    );

    let _new_worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status", "sent\nsent\nqueued")
        .await;
}

#[tokio::test]
async fn a_worker_runs_only_its_pools_and_a_hanging_pool_stalls_no_other() {
    let hanging = Manual::start().await;
    let healthy = Receiver::accepting().await;
    let config = format!(
        "\
pools: {{bulk: {{concurrency: 2}}}}
endpoints:
  a: {{url: '{}', secret: &s '{}', timeout: 1h}}
  b: {{url: '{}', secret: *s}}
subscriptions:
  - {{name: a, events: '*', webhook: a, pool: bulk}}
  - {{name: b, events: '*', webhook: b}}",
        hanging.url(),
        SECRET,
        healthy.url()
    );
    let sandbox = Sandbox::new(&config).await;
    sandbox.publish_orders(20).await;
    let by_pool =
        "SELECT pool, status, count(*) FROM outboxd.outbox_dispatches GROUP BY 1, 2 ORDER BY 1, 2";
    let stderr = sandbox.run("run --pool blk").await.failed(2);
    assert_has(&stderr, "did you mean `bulk`?");

    let only_outbound = sandbox.start("run --pool events_outbound");
    sandbox
        .wait_for(by_pool, "bulk|queued|20\nevents_outbound|sent|20")
        .await;
    only_outbound.end(Signal::SIGTERM).await.ok();

    let _all = sandbox.worker().await;
    let _calls = [hanging.next().await, hanging.next().await];
    sandbox.publish_orders(20).await;
    sandbox
        .wait_for(
            by_pool,
            "bulk|processing|2\nbulk|queued|38\nevents_outbound|sent|40",
        )
        .await;
}

#[tokio::test]
async fn large_payloads_are_claimed_by_their_bytes() {
    let receiver = Manual::start().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "timeout: 1h", "")).await;
    sandbox
        .execute(
            "SELECT outboxd.publish(
                 'order.big', 't', '1', jsonb_build_object('x', repeat('x', 3000000)))
             FROM generate_series(1, 20)",
        )
        .await;
    let _worker = sandbox.worker().await;
    for _ in 0..20 {
        let call = receiver.next().await;
        let held: Vec<(i64,)> = sandbox
            .rows("SELECT count(*) FROM outboxd.outbox_dispatches WHERE status = 'processing'")
            .await;
        assert!(held[0].0 <= 8, "{held:?} rows of 3 MB are held");
        assert!(call.request.body.len() > 3_000_000);
        call.answer(200).await;
    }
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_check_for_expired_leases_looks_only_as_far_back_and_ahead_as_it_is_told() {
    let sandbox = Sandbox::new("subscriptions: [{name: all, events: '*', task: t}]").await;
    sandbox.publish_orders(3).await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET status = 'processing', lease_token = 1, locked_by = 'gone', locked_at = now(),
                 lease_until = now() + ('{-2 days, -1 s, 2 days}'::interval[])[id]",
        )
        .await;
    let check = async |back: &str, ahead: &str| {
        let call = format!(
            "SELECT cardinality(pools), next_in_seconds IS NOT NULL
             FROM outboxd.recover_leases_within(10, {back}, {ahead})"
        );
        sandbox.text(&call).await
    };
    assert_eq!(check("86400", "86400").await, "1|f");
    let statuses = sandbox.dispatches("status").await;
    assert_eq!(statuses, "processing\nqueued\nprocessing");
    assert_eq!(check("NULL", "NULL").await, "1|t");
}
