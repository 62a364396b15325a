//! A schedule emits one event per slot. The rules for daylight saving are tested with the slots, in
//! `policy`.

use nix::sys::signal::Signal;

use crate::support::{NO_POLLING, Receiver, Sandbox, assert_has, hook};

/// The query that counts a type's events, their distinct slots, and the slots from the first event
/// to the last.
fn slots(event_type: &str, seconds: f64) -> String {
    format!(
        "SELECT count(*) AS events, count(DISTINCT slot) AS distinct_slots,
             1 + round(date_part('epoch', max(slot) - min(slot)) / {seconds}) AS spanned
         FROM (
             SELECT (metadata ->> 'scheduleSlot')::timestamptz AS slot
             FROM outboxd.events
             WHERE event_type = '{event_type}') s"
    )
}

#[tokio::test]
async fn workers_that_restart_more_often_than_it_fires_emit_one_event_per_slot() {
    let types = "\
- {type: fast, schedule: {every: 100ms, catch_up: true}}
- {type: cron, schedule: {cron: '* * * * * *', catch_up: true}}
- {type: slow, schedule: {every: 1h, align: false}}
- {type: yearly, schedule: {cron: '0 0 29 2 *'}}";
    let sandbox = Sandbox::with_types("", types).await;
    let role = sandbox.role("worker").await;
    let churn = async |signal: Signal| {
        let has_enough = format!("SELECT events >= 4 FROM ({}) s", slots("cron", 1.0));
        while sandbox.text(&has_enough).await != "t" {
            let worker = sandbox.worker_with([("DATABASE_URL", &role)]).await;
            let seen = sandbox.text("SELECT count(*) FROM outboxd.events").await;
            sandbox
                .wait_for(
                    &format!("SELECT count(*) > {seen} FROM outboxd.events"),
                    "t",
                )
                .await;
            worker.end(signal).await;
        }
    };
    tokio::join!(
        churn(Signal::SIGKILL),
        churn(Signal::SIGKILL),
        churn(Signal::SIGTERM)
    );
    for (event_type, seconds) in [("fast", 0.1), ("cron", 1.0)] {
        let is_exact = format!(
            "SELECT events = distinct_slots, events = spanned, events >= 4 FROM ({}) s",
            slots(event_type, seconds)
        );
        assert_eq!(sandbox.text(&is_exact).await, "t|t|t", "{event_type}");
    }
    let query = "SELECT event_type FROM outboxd.events WHERE event_type IN ('slow', 'yearly')";
    assert_eq!(sandbox.text(query).await, "slow");
}

#[tokio::test]
async fn after_downtime_it_emits_the_current_slot_or_catches_up_to_the_bound() {
    let types = "\
- type: order.current
  direction: inbound
  version: 2
  schedule: {every: 1d, tenant: acme, payload: {price: 19.90}}
- {type: all, schedule: {every: 1d, catch_up: true, max_catch_up_slots: 10000}}
- {type: bounded, schedule: {cron: '0 0 * * *', catch_up: true, max_catch_up_slots: 3}}";
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::with_types(&(hook(&receiver.url(), "", "") + NO_POLLING), types).await;
    sandbox
        .wait_for("SELECT (now() AT TIME ZONE 'UTC')::time < '23:59'", "t")
        .await;
    sandbox
        .execute("UPDATE outboxd.schedules SET last_slot = now() - 4000 * interval '24 hours'")
        .await;
    assert_has(&sandbox.run("status").await.ok(), "due");
    // An application holds the aggregate of one schedule, and the others go on.
    let mut open = sandbox.db.begin().await.unwrap();
    sqlx::query("SELECT outboxd.publish('by.hand', 'schedule', 'bounded', '{}')")
        .execute(&mut *open)
        .await
        .unwrap();
    let _workers = tokio::join!(sandbox.worker(), sandbox.worker(), sandbox.worker());
    sandbox
        .wait_for(&slots("all", 86400.0), "4000|4000|4000")
        .await;
    receiver.wait_for(1).await;
    open.rollback().await.unwrap();
    sandbox.wait_for(&slots("bounded", 86400.0), "3|3|3").await;
    let request = &receiver.requests()[0];
    assert_has(&request.body, "19.90");
    let current = "SELECT pool, event_version, tenant_id, aggregate_type,
                       metadata ->> 'triggerSource',
                       metadata ->> 'scheduleSlot' = to_char(
                           now() AT TIME ZONE 'UTC', 'YYYY-MM-DD\"T00:00:00Z\"')
                   FROM outboxd.events
                   WHERE event_type = 'order.current'";
    assert_eq!(
        sandbox.text(current).await,
        "events_inbound|2|acme|schedule|schedule|t"
    );
}

#[tokio::test]
async fn a_running_worker_follows_apply_and_a_schedule_that_comes_back_repeats_no_slot() {
    let sandbox = Sandbox::new("worker: {poll_interval: 50ms}").await;
    let _worker = sandbox.worker().await;
    let clock = "{type: clock, schedule: {every: 100ms}}";
    for yearly in [
        ", {type: a, schedule: {every: 365d}}",
        "",
        ", {type: a, schedule: {every: 365d}}",
        ", {type: a, schedule: {every: 364d}}",
    ] {
        sandbox.write("events/types.yaml", format!("[{clock}{yearly}]"));
        sandbox.run("apply --prune").await.ok();
        let seen = sandbox.text("SELECT count(*) FROM outboxd.events").await;
        sandbox
            .wait_for(
                &format!("SELECT count(*) > {seen} + 3 FROM outboxd.events"),
                "t",
            )
            .await;
        let query = "SELECT count(*) FROM outboxd.events WHERE event_type = 'a'";
        assert_eq!(sandbox.text(query).await, "1");
    }
}
