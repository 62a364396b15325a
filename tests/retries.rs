//! A failure is retried when it is due, with growing waits, and then ends `dead`.

use std::time::{Duration, SystemTime};

use wiremock::ResponseTemplate;

use crate::support::{NO_POLLING, Receiver, SECRET, Sandbox, hook, verifies};

/// Each dispatch's status, and the whole seconds from its last failure to its next attempt.
const WAITS: &str = "status,
                     (SELECT round(extract(epoch FROM next_attempt_at - max(failed_at)))
                      FROM outboxd.dispatch_attempts
                      WHERE dispatch_id = id)";

#[tokio::test]
async fn waits_grow_until_it_is_dead_and_a_retry_by_hand_revives_it() {
    let receiver = Receiver::with_statuses(&[500, 404, 401, 503, 200]).await;
    let retry = "retry: {max_attempts: 4, initial: 100ms, multiplier: 3, jitter: 0}";
    let sandbox =
        Sandbox::new(&(hook(&receiver.url(), "retry: {initial: 1h}", retry) + NO_POLLING)).await;
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    sandbox
        .wait_for_dispatches("status, attempts, last_error", "dead|4|HTTP 503")
        .await;
    let attempts = "SELECT attempt, error,
                        claimed_at - lag(failed_at) OVER (ORDER BY attempt)
                            >= interval '100 ms' * 3 ^ (attempt - 2)
                    FROM outboxd.dispatch_attempts
                    ORDER BY attempt";
    assert_eq!(
        sandbox.text(attempts).await,
        "1|HTTP 500|\n2|HTTP 404|t\n3|HTTP 401|t\n4|HTTP 503|t"
    );

    let output = sandbox.run("dispatches retry --status dead").await.ok();
    assert_eq!(output, "1 dispatch retried.\n");
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1")
        .await;
}

#[tokio::test]
async fn attempt_64_and_attempt_10_000_get_the_capped_delay() {
    let receiver = Receiver::with_statuses(&[500]).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "retry: {max_attempts: 2000000000, jitter: 0}",
        "",
    ))
    .await;
    sandbox.publish_orders(2).await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue SET attempts = CASE id WHEN 1 THEN 63 ELSE 9999 END",
        )
        .await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            &format!("attempts, {WAITS}"),
            "64|queued|86400\n10000|queued|86400",
        )
        .await;
}

#[tokio::test]
async fn jitter_spreads_retries_within_its_bounds() {
    let receiver = Receiver::with_statuses(&[500]).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "retry: {initial: 1000s, jitter: 0.2}",
        "",
    ))
    .await;
    sandbox.publish_orders(15).await;
    let _worker = sandbox.worker().await;
    let spread = "SELECT count(DISTINCT wait), min(wait) >= '800 s', max(wait) <= '1200 s'
                  FROM (
                      SELECT next_attempt_at - failed_at AS wait
                      FROM outboxd.outbox_dispatches
                      JOIN outboxd.dispatch_attempts ON dispatch_id = id) waits";
    sandbox.wait_for(spread, "15|t|t").await;
}

#[tokio::test]
async fn retry_after_is_honoured_up_to_a_cap_and_junk_is_ignored() {
    let in_two_hours = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(7200));
    let cases = [
        ("3600", 3600..=3600),
        (&in_two_hours, 7100..=7200),
        ("soon", 600..=600),
        ("99999999999999999999", 86_400..=86_400),
        ("0", 600..=600),
    ];
    for (value, expected) in cases {
        let value = value.to_owned();
        let receiver = Receiver::answering(move |_, _| {
            ResponseTemplate::new(503).insert_header("retry-after", &value)
        })
        .await;
        let sandbox = Sandbox::new(&hook(
            &receiver.url(),
            "retry: {initial: 10m, jitter: 0}",
            "",
        ))
        .await;
        sandbox.publish("order.created", "{}").await;
        let _worker = sandbox.worker().await;
        sandbox
            .wait_for_dispatches("status, attempts", "queued|1")
            .await;
        let wait: u32 = sandbox.dispatches(WAITS).await["queued|".len()..]
            .parse()
            .unwrap();
        assert!(expected.contains(&wait), "{wait} s is not in {expected:?}");
    }
}

#[tokio::test]
async fn a_late_retry_has_a_fresh_timestamp_and_the_same_id_and_body() {
    let receiver = Receiver::with_statuses(&[500, 200]).await;
    let sandbox = Sandbox::new(&hook(
        &receiver.url(),
        "retry: {initial: 1100ms, jitter: 0}",
        "",
    ))
    .await;
    // Everything that is stored about it is older than the verifier's window of five minutes.
    sandbox
        .execute(
            "SELECT outboxd.publish(
                 'order.created', 't', '1', '{}', occurred_at => now() - interval '1 day')",
        )
        .await;
    sandbox
        .execute(
            "UPDATE outboxd.dispatch_queue
             SET created_at = now() - interval '1 day',
                 next_attempt_at = now() - interval '1 day'",
        )
        .await;
    let _worker = sandbox.worker().await;
    let requests = receiver.wait_for(2).await;
    assert_eq!(requests[0].id(), requests[1].id());
    assert_eq!(requests[0].body, requests[1].body);
    assert!(requests[1].headers["webhook-timestamp"] > requests[0].headers["webhook-timestamp"]);
    assert!(verifies(&requests[1], SECRET));
}
