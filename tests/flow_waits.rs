//! A run that waits for an event or a person holds nothing, misses nothing, and takes one answer.

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use sqlx::Executor;

use crate::support::{Running, Sandbox, assert_has};

const NOWHERE: &str = "http://127.0.0.1:1";
const WAIT: &str = concat!(
    "{id: paid, wait_for: ",
    r#"{event: [paid, waived], match: {order.id: "{{ payload.n }}"}, timeout: 1d}}"#,
);

/// The statement that publishes `paid` for the order `id`. `more` is more arguments, each after a
/// comma.
fn paid(aggregate: &str, id: &str, more: &str) -> String {
    format!(
        r#"SELECT outboxd.publish(
               'paid', 'payment', '{aggregate}', '{{"order": {{"id": {id}}}}}'{more})"#
    )
}

#[tokio::test]
async fn an_event_that_commits_just_as_the_run_begins_to_wait_is_not_missed() {
    const RUNS: usize = 400;
    let sandbox = Sandbox::with_flow(NOWHERE, &format!("steps: [{WAIT}]")).await;
    let _workers = tokio::join!(sandbox.worker(), sandbox.worker());
    // Each answer is published before its run's own event, and commits a moment before or after the
    // wait does.
    let race = async |publisher_number: usize| {
        let mut db = sandbox.connection().await;
        let mut random = fastrand::Rng::with_seed(publisher_number as u64);
        for n in (publisher_number..RUNS).step_by(8) {
            db.execute(sqlx::AssertSqlSafe(format!(
                "BEGIN; {}",
                paid(&n.to_string(), &n.to_string(), "")
            )))
            .await
            .unwrap();
            sandbox
                .execute(&format!(
                    r#"SELECT outboxd.publish('go', 'order', '{n}', '{{"n": {n}}}')"#
                ))
                .await;
            db.execute(sqlx::AssertSqlSafe(format!(
                "SELECT pg_sleep({}); COMMIT",
                random.f64() * 0.08
            )))
            .await
            .unwrap();
        }
    };
    join_all((0..8).map(race)).await;
    sandbox
        .wait_for(
            "SELECT status, count(*) FROM outboxd.run_summary GROUP BY 1",
            &format!("completed|{RUNS}"),
        )
        .await;
    let left = "SELECT (SELECT count(*) FROM outboxd.dispatch_queue)
                    + (SELECT count(*) FROM outboxd.flow_waits)
                    + (SELECT count(*) FROM outboxd.wait_notes)";
    sandbox.wait_for(left, "0").await;
}

#[tokio::test]
async fn an_event_that_commits_while_the_wait_is_not_yet_visible_is_not_missed() {
    let sandbox = Sandbox::with_flow(NOWHERE, &format!("steps: [{WAIT}]")).await;
    let stall = "CREATE FUNCTION stall() RETURNS trigger
                 LANGUAGE plpgsql
                 SET lock_timeout = 0
                 AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
                 CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON outboxd.flow_waits
                 INITIALLY DEFERRED
                 FOR EACH ROW
                 EXECUTE FUNCTION stall()";
    sandbox.execute(stall).await;
    let _worker = sandbox.worker().await;
    let mut lock_holder = sandbox.connection().await;
    lock_holder
        .execute("BEGIN; SELECT pg_advisory_xact_lock(1)")
        .await
        .unwrap();
    sandbox.publish("go", r#"{"n": 1}"#).await;
    sandbox
        .wait_for(
            "SELECT count(*)
             FROM pg_stat_activity
             WHERE datname = current_database() AND wait_event = 'advisory'",
            "1",
        )
        .await;
    sandbox.execute(&paid("a", "1", "")).await;
    sandbox
        .wait_for("SELECT count(*) FROM outboxd.wait_notes", "0")
        .await;
    lock_holder.execute("COMMIT").await.unwrap();
    sandbox.wait_for_runs("status", "completed").await;
}

#[tokio::test]
async fn a_wait_takes_one_event_of_its_own_values_tenant_and_time() {
    let second = WAIT.replace("id: paid", "id: again");
    let sandbox = Sandbox::with_flow(
        NOWHERE,
        &format!("steps: [{{id: ask, approval: {{}}}}, {WAIT}, {second}]"),
    )
    .await;
    let _worker = sandbox
        .worker_with([("DATABASE_URL", sandbox.role("worker").await)])
        .await;
    sandbox
        .execute(&paid("too-early", "19.9", ", tenant_id => 't'"))
        .await;
    sandbox
        .execute(r#"SELECT outboxd.publish('go', 'order', '1', '{"n": 19.90}', tenant_id => 't')"#)
        .await;
    sandbox.wait_for_runs("current_steps", "{ask}").await;
    for (aggregate, id, tenant) in [
        ("other-tenant", "19.9", "u"),
        ("other-order", "19", "t"),
        ("before-the-wait", "\"19.9\"", "t"),
    ] {
        sandbox
            .execute(&paid(aggregate, id, &format!(", tenant_id => '{tenant}'")))
            .await;
    }
    sandbox.run("runs approve 1").await.ok();
    sandbox
        .wait_for_runs("status, current_steps", "waiting|{again}")
        .await;
    // Neither of these can end the wait or lose its timer.
    for verb in ["retry", "cancel"] {
        let output = sandbox
            .run(&format!("dispatches {verb} --status queued"))
            .await
            .ok();
        assert_has(&output, "0 dispatches");
    }
    let publisher = sandbox.role("publisher").await;
    sandbox
        .run_at(
            &publisher,
            r#"publish waived payment system {"order":{"id":19.900}}"#,
        )
        .await
        .ok();
    sandbox.wait_for_runs("status", "completed").await;
    assert_eq!(
        sandbox.outputs("paid", "aggregate_id").await,
        "before-the-wait"
    );
    assert_eq!(sandbox.outputs("again", "aggregate_id").await, "system");
}

#[tokio::test]
async fn a_timeout_fails_retries_or_goes_on_and_an_event_in_time_beats_it() {
    let flow = r#"steps:
      - {id: soft, approval: {timeout: 20ms, on_timeout: continue}}
      - id: hard
        if: payload.n == 1
        wait_for: {event: never, timeout: 20ms}
        retry: {max_attempts: 2, initial: 10ms}
      - id: paid
        wait_for: {event: paid, match: {event.aggregate_id: "{{ payload.n }}"}, timeout: 1d}"#;
    let sandbox = Sandbox::with_flow(NOWHERE, flow).await;
    sandbox.publish_series(2, "'go'", "n", "NULL").await;
    let worker = sandbox.worker().await;
    sandbox
        .wait_for_runs(
            "status, current_steps, error",
            "failed|{}|timed out: no never came\nwaiting|{paid}|",
        )
        .await;
    assert_eq!(sandbox.outputs("soft", "timed_out").await, "true\ntrue");
    let history = sandbox.history(1).await;
    assert_has(
        &history,
        "STEP_STARTED hard, RETRY_SCHEDULED hard, STEP_STARTED hard, STEP_FAILED hard, RUN_FAILED",
    );

    // With no worker running, the event comes and then the timer does, before anyone has matched
    // the two.
    worker.end(Signal::SIGTERM).await;
    sandbox.execute(&paid("2", "0", "")).await;
    let query = "SELECT outboxd.due_backlog('events_change')";
    assert_eq!(sandbox.text(query).await, "1");
    sandbox
        .execute(
            "DELETE FROM outboxd.wait_notes;
             UPDATE outboxd.dispatch_queue SET next_attempt_at = now()",
        )
        .await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_runs("status", "failed\ncompleted").await;
}

#[tokio::test]
async fn a_tenants_events_are_not_compared_with_the_waits_of_others() {
    let sandbox = Sandbox::with_flow(NOWHERE, "steps: [{id: wait, wait_for: {event: paid}}]").await;
    let publish = |name: &str, tenant: &str| {
        format!(
            "SELECT count(
                 outboxd.publish('{name}', 'a', n::text, '{{}}', tenant_id => {tenant}))
             FROM generate_series(1, 200) n"
        )
    };
    sandbox.execute(&publish("go", "'t' || n")).await;
    let worker = sandbox.worker().await;
    sandbox
        .wait_for(
            "SELECT count(*), (SELECT count(*) FROM outboxd.wait_notes) FROM outboxd.flow_waits",
            "200|0",
        )
        .await;
    worker.end(Signal::SIGTERM).await;
    sandbox.execute(&publish("paid", "'other'")).await;
    let mut db = sandbox.db.begin().await.unwrap();
    // The view also counts the connection's earlier transactions, until it has reported them.
    let read = "SELECT sum(idx_tup_fetch + seq_tup_read)::bigint
                FROM pg_stat_xact_user_tables
                WHERE relname IN ('flow_waits', 'awaited_events')";
    let before: i64 = sqlx::query_scalar(read).fetch_one(&mut *db).await.unwrap();
    db.execute("SELECT outboxd.match_waits()").await.unwrap();
    let after: i64 = sqlx::query_scalar(read).fetch_one(&mut *db).await.unwrap();
    let rows = after - before;
    assert!(rows <= 200, "{rows} rows were read");
}

#[tokio::test]
async fn one_event_wakes_thousands_of_runs() {
    let sandbox =
        Sandbox::with_flow(NOWHERE, "steps: [{id: open, wait_for: {event: opened}}]").await;
    sandbox.publish_series(2100, "'go'", "n", "NULL").await;
    let _worker = sandbox.worker().await;
    let runs = "SELECT status, count(*) FROM outboxd.run_summary GROUP BY 1";
    sandbox.wait_for(runs, "waiting|2100").await;
    sandbox.publish("opened", "{}").await;
    sandbox.wait_for(runs, "completed|2100").await;
}

#[tokio::test]
async fn of_two_decisions_at_once_exactly_one_counts() {
    let sandbox = Sandbox::with_flow(NOWHERE, "steps: [{id: ask, approval: {timeout: 1d}}]").await;
    sandbox.publish_series(6, "'go'", "n", "NULL").await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for("SELECT count(approvals) FROM outboxd.run_summary", "6")
        .await;
    for run_id in 1..=6 {
        // Both commands wait for the run's lock before either of them gets it.
        let mut lock_holder = sandbox.db.begin().await.unwrap();
        sqlx::query("SELECT FROM outboxd.flow_runs FOR UPDATE")
            .execute(&mut *lock_holder)
            .await
            .unwrap();
        let decisions = ["approve", "reject"]
            .map(|verb| sandbox.start(&format!("runs {verb} {run_id} --by {verb}r")));
        sandbox
            .wait_for(
                "SELECT count(*)
                 FROM pg_stat_activity
                 WHERE datname = current_database() AND wait_event_type = 'Lock'",
                "2",
            )
            .await;
        lock_holder.commit().await.unwrap();
        let mut outcomes = join_all(decisions.map(|decision| decision.finished())).await;
        outcomes.sort_by_key(|outcome| outcome.code);
        assert_has(&outcomes.pop().unwrap().failed(1), "no approval waits");
        let expected = if outcomes.pop().unwrap().ok().starts_with("Approved") {
            "APPROVAL_GRANTED ask, STEP_COMPLETED"
        } else {
            "APPROVAL_REJECTED ask, STEP_FAILED"
        };
        let history = sandbox.history(run_id).await;
        assert_has(&history, &format!("APPROVAL_REQUESTED ask, {expected}"));
    }
    let sql = "SELECT count(*)
               FROM outboxd.events
               WHERE event_type IN ('hitl.approved', 'hitl.rejected')";
    assert_eq!(sandbox.text(sql).await, "6");
}

#[tokio::test]
async fn an_approval_is_deferred_and_decided_with_who_and_why() {
    let flow = r#"steps:
      - id: both
        parallel:
          - {id: legal, approval: {timeout: 1h, message: "Sign {{ payload.what }}?"}}
          - {id: finance, approval: {on_reject: continue}}"#;
    let sandbox = Sandbox::with_flow(NOWHERE, flow).await;
    let output = sandbox
        .run(r#"runs start f {"what":"it"} --tenant t"#)
        .await
        .ok();
    assert_has(&output, "Run 1 of f");
    let stderr = sandbox.run("runs approve 1").await.failed(1);
    assert_has(&stderr, "has not started");
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_runs("approvals #>> '{1,message}'", "Sign it?")
        .await;
    let output = sandbox
        .run("runs list --approvals --tenant t --flow f")
        .await
        .ok();
    assert_has(
        &output,
        "needs approval: both.finance, both.legal (Sign it?)",
    );
    let stderr = sandbox.run("runs approve 1").await.failed(1);
    assert_has(&stderr, "name one --step");
    let operator = sandbox.role("worker").await;
    for decision in [
        "defer 1 --step legal --for 2d --by ann --reason away",
        "reject 1 --step finance --by bob --why costly",
    ] {
        sandbox
            .run_at(&operator, &format!("runs {decision}"))
            .await
            .ok();
    }
    let query = "SELECT next_attempt_at - now() BETWEEN '47 h' AND '48 h'
                 FROM outboxd.dispatch_queue";
    assert_eq!(sandbox.text(query).await, "t");
    Running::start(sandbox.command("runs approve 1").env("LOGNAME", "cy"))
        .finished()
        .await
        .ok();
    let shown = sandbox.run("runs show 1").await.ok();
    for part in [
        "deferred by ann, until",
        ": away",
        "rejected by bob: costly",
        "approved by cy",
        "run completed",
    ] {
        assert_has(&shown, part);
    }
    let told = "SELECT event_type, actor_id, payload ->> 'reason', tenant_id
                FROM outboxd.events
                WHERE actor_type = 'user' AND event_id > 1
                ORDER BY event_id";
    assert_eq!(
        sandbox.text(told).await,
        "hitl.deferred|ann|away|t\nhitl.rejected|bob|costly|t\nhitl.approved|cy||t"
    );
    assert_eq!(sandbox.outputs("both", "finance,approved").await, "false");
}
