//! If due work does not move, or a part of a worker keeps failing, everything that an operator looks
//! at says so.

use sqlx::Executor;

use crate::support::api::TOKENS;
use crate::support::{
    Http, Manual, NO_POLLING, Receiver, Sandbox, assert_has, assert_lacks, endpoints, eventually,
    hook,
};

/// So that a test need not wait for its rows to become overdue. This is less than the `poll_interval`
/// of `NO_POLLING`, after which an ordering key's lost note is repaired.
const BACKDATE: &str = "UPDATE outboxd.dispatch_queue
                        SET next_attempt_at = now() - interval '5 min',
                            created_at = now() - interval '5 min'";

async fn wait_for_status(sandbox: &Sandbox, part: &str) -> String {
    let mut status = String::new();
    eventually(part, async || {
        let listed = sandbox.text("SELECT count(*) FROM outboxd.list_stalls()");
        if listed.await != "0" {
            status = sandbox.run("status").await.ok();
        }
        status.contains(part)
    })
    .await;
    status
}

async fn wait_until_nothing_is_reported(sandbox: &Sandbox) {
    let listed = "SELECT count(*) FROM outboxd.list_stalls()";
    sandbox.wait_for(listed, "0").await;
}

/// Makes every change of this kind to a table fail.
async fn sabotage(sandbox: &Sandbox, change: &str, table: &str) {
    sandbox
        .execute(&format!(
            "CREATE OR REPLACE FUNCTION sabotage() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'the disk is on fire'; END $$;
             CREATE TRIGGER sabotage BEFORE {change} ON outboxd.{table}
                 FOR EACH ROW EXECUTE FUNCTION sabotage()"
        ))
        .await;
}

#[tokio::test]
async fn an_error_that_every_worker_would_get_shows_everywhere_and_leaves_the_worker_ready() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + TOKENS)).await;
    sandbox.publish_orders(1).await;
    sandbox.execute(BACKDATE).await;
    sabotage(&sandbox, "UPDATE", "dispatch_queue").await;
    let (mut worker, api) = sandbox.api().await;
    let http = Http::of(&mut worker).await;

    wait_for_status(&sandbox, "the disk is on fire").await;
    let status = wait_for_status(&sandbox, "at dispatch 1: the pool has room").await;
    assert_has(&status, "the events_outbound claimer of worker");
    sandbox.wait_for_state("webhook:hook", "stalled").await;
    let doctor = sandbox.run("doctor").await;
    assert_eq!(doctor.code, Some(1));
    assert_has(&doctor.stdout, "FAIL  stalls");
    assert_has(&doctor.stdout, "the disk is on fire");
    let fleet = api.get("/v1/pools").await;
    assert_eq!(fleet["stalls"][0]["cause"], "the disk is on fire");
    assert_eq!(fleet["stalls"][1]["dispatch_id"], "1");
    http.wait_for_metrics(&[
        "outboxd_actors_failing 1",
        r#"outboxd_pool_stalled{pool="events_outbound"} 1"#,
    ])
    .await;
    assert_eq!(http.get("/readyz").await.0, 200);
    worker.says("stands still").await;

    sandbox.execute("DROP FUNCTION sabotage CASCADE").await;
    sandbox.wait_until_all_sent().await;
    wait_until_nothing_is_reported(&sandbox).await;
    sandbox.run("doctor").await.ok();
}

#[tokio::test]
async fn a_worker_whose_role_cannot_record_is_not_ready() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&(hook(&receiver.url(), "", "") + TOKENS)).await;
    // The check of a role's rights does not see row-level security.
    let secure = "ALTER TABLE outboxd.dispatch_history ENABLE ROW LEVEL SECURITY";
    sandbox.execute(secure).await;
    let (mut worker, _) = sandbox.api().await;
    let http = Http::of(&mut worker).await;
    sandbox.publish_orders(1).await;
    let reason = "the events_outbound recorder keeps failing";
    http.wait_for("/readyz", 503, reason).await;
    wait_for_status(&sandbox, "row-level security").await;

    sandbox.execute(&secure.replace("ENABLE", "DISABLE")).await;
    http.wait_for("/readyz", 200, "ready").await;
    assert_eq!(sandbox.dispatches("status, attempts").await, "sent|1");
}

#[tokio::test]
async fn work_that_stands_still_without_any_error_shows_and_work_that_is_meant_to_wait_does_not() {
    let receiver = Receiver::accepting().await;
    let hanging = Manual::start().await;
    let config = endpoints([
        ("locked", receiver.url(), ""),
        ("hidden", receiver.url(), ""),
        ("keyed", receiver.url(), ""),
        ("paused", receiver.url(), ""),
        ("limited", receiver.url(), "rate: 1/h"),
        ("slow", hanging.url(), "concurrency: 1, timeout: 1h"),
    ]);
    let sandbox = Sandbox::new(&(config + NO_POLLING)).await;
    sandbox.run("pause paused").await.ok();
    for event_type in ["locked", "paused", "limited", "limited", "slow", "slow"] {
        sandbox.publish(event_type, "{}").await;
    }
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target, ordering_key)
               VALUES (1, 'webhook_delivery', '{"endpoint": "keyed"}', 'k'),
                      (1, 'webhook_delivery', '{"endpoint": "nobody_knows"}', NULL)"#,
        )
        .await;
    sandbox.execute("DELETE FROM outboxd.key_changes").await;
    sandbox.execute(BACKDATE).await;
    sandbox
        .execute(
            r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target, next_attempt_at)
               VALUES (1, 'webhook_delivery', '{"endpoint": "hidden"}', now() + '1 day')"#,
        )
        .await;
    let mut locker = sandbox.connection().await;
    let lock = "BEGIN; SELECT FROM outboxd.dispatch_queue WHERE id = 1 FOR UPDATE";
    locker.execute(lock).await.unwrap();

    let _worker = sandbox.worker().await;
    let _call = hanging.next().await;
    receiver.wait_for(1).await;
    // With no routine survey, nothing tells the pool of a row that is changed by hand.
    let hide = format!("{BACKDATE} WHERE destination = 'webhook:hidden'");
    sandbox.execute(&hide).await;

    let listed = "SELECT destination, kind, left(cause, 28) FROM outboxd.list_stalls() ORDER BY 1";
    let expected = "webhook:hidden|stalled|the pool has not been told o\n\
                    webhook:keyed|stalled|no sequencer makes it the he\n\
                    webhook:locked|stalled|claims pass over it, as they\n\
                    webhook:slow|busy|it has all the attempts that";
    sandbox.wait_for(listed, expected).await;
    let doctor = sandbox.run("doctor").await.stdout;
    assert_has(&doctor, "WARN  stalls        webhook:slow");
    assert_lacks(&doctor, "has been failing");
}

#[tokio::test]
async fn an_ordering_key_whose_note_was_lost_is_repaired() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "ordered: true")).await;
    sandbox.publish_orders(3).await;
    sandbox.execute("DELETE FROM outboxd.key_changes").await;
    sandbox.execute(BACKDATE).await;
    let _worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
}

#[tokio::test]
async fn a_lease_that_is_not_taken_back_and_a_note_that_is_not_matched_show() {
    let sandbox = Sandbox::new(&hook("http://127.0.0.1:1", "", "")).await;
    sandbox.publish_orders(1).await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET status = 'processing', lease_token = 1, locked_by = 'gone', locked_at = now(),
                 lease_until = now() - interval '1 h';
             INSERT INTO outboxd.wait_notes (digest, run_id, step) VALUES ('', 1, 'a')",
        )
        .await;
    let mut locker = sandbox.connection().await;
    let lock = "BEGIN; SELECT FROM outboxd.dispatch_queue, outboxd.wait_notes FOR UPDATE";
    locker.execute(lock).await.unwrap();
    let _worker = sandbox.worker().await;
    let status = wait_for_status(&sandbox, "it was not taken back").await;
    assert_has(&status, "a waiting run has been stalled");
}

#[tokio::test]
async fn behind_a_locked_table_status_and_doctor_answer_and_name_who_holds_it() {
    let sandbox = Sandbox::new("").await;
    let mut holder = sandbox.db.begin().await.unwrap();
    holder.execute("LOCK outboxd.dispatch_queue").await.unwrap();
    let pid = sqlx::query_scalar("SELECT pg_backend_pid()");
    let pid: i32 = pid.fetch_one(&mut *holder).await.unwrap();
    let told = format!("process {pid} has locked dispatch_queue");

    assert_has(&sandbox.run("status").await.failed(1), &told);
    let doctor = sandbox.run("doctor").await;
    assert_eq!(doctor.code, Some(1));
    assert_has(&doctor.stdout, &told);

    holder.rollback().await.unwrap();
    sandbox.run("status").await.ok();
}
