//! Whatever the relay does, each recipient gets one copy or the dispatch says why not.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{CuttingProxy, Sandbox, Smtp, assert_has, assert_lacks};

const SUBSCRIPTION: &str = "\
retry: {initial: 10ms, multiplier: 1}
subscriptions:
  - name: mail
    events: '*'
    email:
      to: '{{ payload.to | default(\"a@example.com\") }}'
      subject: 'Order {{ event.aggregate_id }}'
      text: Thanks
";

/// Starts a relay with these `arguments`, and a sandbox whose `email` section has these `keys`.
async fn start(keys: &str, arguments: &[&str]) -> (Smtp, Sandbox) {
    let smtp = Smtp::start("implicit", arguments).await;
    let sandbox = Sandbox::new(&(smtp.config(keys) + SUBSCRIPTION)).await;
    (smtp, sandbox)
}

/// Publishes an event whose mail goes to these names at example.com.
async fn mail(sandbox: &Sandbox, names: &[&str]) {
    let to: Vec<String> = names
        .iter()
        .map(|name| format!("{name}@example.com"))
        .collect();
    sandbox
        .publish("order.created", &json!({ "to": to }).to_string())
        .await;
}

#[tokio::test]
async fn silence_at_any_stage_meets_a_deadline_and_that_connection_is_never_used_again() {
    let (smtp, sandbox) = start("timeout: 1s, retry: {max_attempts: 30}", &["stall"]).await;
    mail(&sandbox, &["a"]).await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status, attempts >= 8", "sent|t")
        .await;
    let query = "SELECT bool_and(error LIKE '%no reply within 1s') FROM outboxd.dispatch_attempts";
    assert_eq!(sandbox.text(query).await, "t");
    assert!(
        smtp.lines("stalled")
            .iter()
            .any(|line| line["stalled"] == "354")
    );
    mail(&sandbox, &["spam"]).await;
    sandbox.wait_for_dispatches("status", "sent\ndead").await;
    // The stall at the end of the mail left its outcome unknown, so it may have come twice, under
    // one id.
    let mails = smtp.mails();
    assert!(mails.last().unwrap()["connection"].as_u64() >= Some(8));
    for mail in &mails {
        assert_eq!(
            mail["headers"]["message-id"],
            mails[0]["headers"]["message-id"]
        );
    }
}

#[tokio::test]
async fn a_connection_is_reused_and_one_that_the_server_closed_costs_no_attempt() {
    let (smtp, sandbox) = start("concurrency: 1", &[]).await;
    for name in ["a", "hangup", "b"] {
        mail(&sandbox, &[name]).await;
    }
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches("status, attempts", "sent|1\nsent|1\nsent|1")
        .await;
    let mails = smtp.mails();
    let connections: Vec<_> = mails
        .iter()
        .map(|mail| mail["connection"].clone())
        .collect();
    assert_eq!(connections, [1, 1, 2]);
}

#[tokio::test]
async fn a_451_is_retried_a_550_is_dead_and_a_535_keeps_the_backlog() {
    let (smtp, sandbox) = start(
        "retry: {max_attempts: 2}, breaker: {probe_interval: 50ms}",
        &[],
    )
    .await;
    for name in ["busy", "unknown", "spam"] {
        mail(&sandbox, &[name]).await;
    }
    let worker = sandbox
        .worker_with([("SMTP_PASSWORD", "wrong-password")])
        .await;
    sandbox
        .wait_for_state("task:send_email", "breaker_open")
        .await;
    let log = worker.end(Signal::SIGTERM).await.stderr;
    assert_has(&log, "SMTP 535 at the login");
    assert_lacks(&log, "wrong-password");
    assert_eq!(
        sandbox
            .dispatches("status, attempts, last_error LIKE '%535%'")
            .await,
        ["queued|0|t"; 3].join("\n")
    );

    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, attempts, substring(last_error from 'SMTP (...)')",
            "sent|2|451\ndead|1|550\ndead|1|554",
        )
        .await;
    let errors = sandbox.dispatches("last_error").await;
    assert_has(&errors, "to[0]: ");
    assert_lacks(&errors, "unknown@");
    assert_eq!(smtp.mails().len(), 1);
}

#[tokio::test]
async fn a_retry_never_mails_someone_who_has_it_and_events_tell_of_each_outcome() {
    let smtp = Smtp::start("starttls", &[]).await;
    let sandbox =
        Sandbox::new(&(smtp.config("events: true") + &SUBSCRIPTION.replace("'*'", "order.*")))
            .await;
    mail(&sandbox, &["a", "late-unknown", "greylisted", "A"]).await;
    let _worker = sandbox
        .worker_with([("DATABASE_URL", sandbox.role("worker").await)])
        .await;
    sandbox
        .wait_for_dispatches(
            "status, attempts, result -> 'accepted'",
            r#"dead|2|["a@example.com", "greylisted@example.com"]"#,
        )
        .await;
    assert_has(&sandbox.dispatches("last_error").await, "to[1]: ");
    assert_eq!(smtp.lines("asked").len(), 4);

    sandbox.run("dispatches retry 1").await.ok();
    sandbox
        .wait_for_dispatches("status, jsonb_array_length(result -> 'accepted')", "sent|3")
        .await;
    let mails = smtp.mails();
    let once_each =
        ["a", "greylisted", "late-unknown"].map(|name| json!([format!("{name}@example.com")]));
    let recipients: Vec<_> = mails.iter().map(|mail| mail["to"].clone()).collect();
    assert_eq!(recipients, once_each);
    for mail in &mails {
        assert_eq!(
            mail["headers"]["message-id"],
            mails[0]["headers"]["message-id"]
        );
    }
    let events = "SELECT event_type, causation_id,
                      coalesce(payload -> 'recipients', payload -> 'refused') ->> 0
                  FROM outboxd.events
                  WHERE aggregate_type = 'email'
                  ORDER BY event_id";
    let expected = "email.sent|1|a@example.com\nemail.sent|1|greylisted@example.com\n\
                    email.failed|1|late-unknown@example.com\nemail.sent|1|late-unknown@example.com";
    assert_eq!(sandbox.text(events).await, expected);
}

#[tokio::test]
async fn a_mail_about_a_mail_ends_the_chain() {
    let (smtp, sandbox) = start("events: true", &[]).await;
    mail(&sandbox, &["a"]).await;
    let _worker = sandbox.worker().await;
    sandbox.wait_for_dispatches("status", "sent\nsent").await;
    assert_eq!(
        sandbox.text("SELECT count(*) FROM outboxd.events").await,
        "2"
    );
    assert_eq!(smtp.mails().len(), 2);
}

#[tokio::test]
async fn a_relay_that_is_not_trusted_or_offers_no_starttls_gets_nothing() {
    let plain = Smtp::start("none", &[]).await;
    let other = Smtp::start("implicit", &[]).await;
    let untrusted = plain.config("").replace(
        &format!("port: {}, tls: none", plain.port),
        &format!("port: {}", other.port),
    );
    for (config, error) in [
        (
            plain.config("").replace("tls: none", "tls: starttls"),
            "%not offer STARTTLS%",
        ),
        (untrusted, "%certificate%"),
    ] {
        let sandbox = Sandbox::new(&(config + SUBSCRIPTION)).await;
        mail(&sandbox, &["a"]).await;
        let _worker = sandbox.worker().await;
        sandbox
            .wait_for_dispatches(&format!("last_error LIKE '{error}'"), "t")
            .await;
    }
    assert!(plain.lines("asked").is_empty());
    assert!(other.lines("asked").is_empty());
}

#[tokio::test]
async fn nothing_is_lost_when_the_relay_is_cut_off() {
    let mut smtp = Smtp::start("starttls", &[]).await;
    let proxy = CuttingProxy::to(smtp.port).await;
    smtp.port = proxy.port;
    let sandbox = Sandbox::new(
        &(smtp.config("breaker: false, retry: {max_attempts: 1000, initial: 200ms}")
            + SUBSCRIPTION),
    )
    .await;
    proxy.drain_through_cuts(&sandbox, 100, 40_000).await;
    assert_eq!(smtp.subjects().len(), 100);
}
