//! Whatever a receiver answers, the outcome is recorded, in bounded time and space, without
//! secrets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::io::AsyncWriteExt;
use wiremock::ResponseTemplate;

use crate::support::{
    Manual, NO_POLLING, Receiver, Running, SECRET, Sandbox, assert_has, assert_lacks, hook,
};

const ONE_TRY: &str = "retry: {max_attempts: 1}";

#[tokio::test]
async fn only_2xx_is_success_and_redirects_are_not_followed() {
    const STATUSES: [u16; 9] = [200, 204, 299, 301, 302, 307, 308, 400, 500];
    let receiver = Receiver::answering(|_, request| {
        if request.path == "/elsewhere" {
            return ResponseTemplate::new(200);
        }
        let n = request.json()["data"]["n"].as_u64().unwrap() as usize;
        ResponseTemplate::new(STATUSES[n - 1]).insert_header("location", "/elsewhere")
    })
    .await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "retry: {initial: 1h}", "")).await;
    sandbox.publish_orders(STATUSES.len()).await;
    let _worker = sandbox.worker().await;
    let expected = STATUSES.map(|status| {
        if status < 300 {
            "sent|".to_owned()
        } else {
            format!("queued|HTTP {status}")
        }
    });
    sandbox
        .wait_for_dispatches("status, left(last_error, 8)", &expected.join("\n"))
        .await;
    for request in receiver.requests() {
        assert_eq!(request.path, "/");
    }
}

#[tokio::test]
async fn a_410_disables_the_endpoint_and_keeps_its_backlog_until_it_is_resumed() {
    let is_back = Arc::new(AtomicBool::new(false));
    let answer = Arc::clone(&is_back);
    let receiver = Receiver::answering(move |_, _| {
        ResponseTemplate::new(if answer.load(Ordering::SeqCst) {
            200
        } else {
            410
        })
    })
    .await;
    let sandbox = Sandbox::new(
        &(hook(&receiver.url(), &format!("{ONE_TRY}, concurrency: 1"), "") + NO_POLLING),
    )
    .await;
    sandbox.publish_orders(3).await;
    let worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, attempts, last_error",
            "queued|0|HTTP 410\nqueued|0|\nqueued|0|",
        )
        .await;
    worker.end(Signal::SIGTERM).await.ok();

    // It stays disabled for the next worker, and new events join the backlog.
    let _worker = sandbox.worker().await;
    sandbox.publish("order.created", "{}").await;
    let output = sandbox.run("status").await.ok();
    assert_has(
        &output,
        "webhook:hook in events_outbound has 4 dispatches waiting: disabled (HTTP 410)",
    );
    assert_eq!(receiver.count(), 1);

    is_back.store(true, Ordering::SeqCst);
    let output = sandbox.run("resume --destination hook").await.ok();
    assert_eq!(output, "Resumed webhook:hook.\n");
    sandbox.wait_until_all_sent().await;
    assert_eq!(receiver.count(), 5);
}

#[tokio::test]
async fn silence_and_endless_or_dripping_answers_are_cut_off() {
    const CHUNKED: &str = "\r\ntransfer-encoding: chunked\r\n\r\n";
    let flood = format!("1000\r\n{}\r\n", "x".repeat(0x1000));
    // What is sent first, what is then sent for ever and how often, the endpoint's timeout, and the
    // outcome.
    let cases = [
        (String::new(), "", 10, "1s", "dead|no response within 1s"),
        (
            "HTTP/1.1 200 OK\r\nx: ".to_owned(),
            "x",
            50,
            "1s",
            "dead|no response within 1s",
        ),
        (
            format!("HTTP/1.1 200 OK{CHUNKED}"),
            "1\r\nx\r\n",
            50,
            "1h",
            "sent|",
        ),
        (
            format!("HTTP/1.1 500 No{CHUNKED}"),
            "1\r\nx\r\n",
            50,
            "4s",
            "dead|HTTP 500",
        ),
        (
            format!("HTTP/1.1 500 No{CHUNKED}"),
            &flood,
            0,
            "1h",
            "dead|HTTP 500",
        ),
    ];
    for (start, repeated, millis, timeout, outcome) in cases {
        let receiver = Manual::start().await;
        let sandbox = Sandbox::new(&hook(
            &receiver.url(),
            &format!("{ONE_TRY}, timeout: {timeout}"),
            "",
        ))
        .await;
        let _worker = sandbox.worker().await;
        sandbox.publish("order.created", "{}").await;
        let mut stream = receiver.next().await.stream;
        let mut sent = 0;
        let answer = async {
            stream.write_all(start.as_bytes()).await.unwrap();
            while stream.write_all(repeated.as_bytes()).await.is_ok() {
                sent += repeated.len();
                if millis > 0 {
                    tokio::time::sleep(Duration::from_millis(millis)).await;
                }
            }
            std::future::pending().await
        };
        let columns = "status, substring(last_error FROM 'no response.*|HTTP 500')";
        tokio::select! {
            () = answer => {}
            () = sandbox.wait_for_dispatches(columns, outcome) => {}
        }
        assert!(
            sent < 32 << 20,
            "{sent} bytes were taken, more than socket buffers explain"
        );
    }
}

#[tokio::test]
async fn an_ugly_error_body_is_cleaned_and_cut() {
    let body = [
        b"nul\0 bad\xff\xfe \x1b[2J\r\n".as_slice(),
        "🙂é".repeat(40_000).as_bytes(),
    ]
    .concat();
    let receiver =
        Receiver::answering(move |_, _| ResponseTemplate::new(500).set_body_bytes(body.clone()))
            .await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), ONE_TRY, "")).await;
    sandbox.publish("order.created", "{}").await;
    let _worker = sandbox.worker().await;
    sandbox
        .wait_for_dispatches(
            "status, length(last_error), left(last_error, 26), right(last_error, 1)",
            "dead|310|HTTP 500: nul bad\u{fffd}\u{fffd} [2J 🙂é|…",
        )
        .await;
}

#[tokio::test]
async fn no_secret_reaches_a_log_or_an_error_even_if_the_receiver_echoes_it() {
    let receiver = Receiver::answering(|_, request| {
        ResponseTemplate::new(401).set_body_string(format!(
            "{} {} {} {SECRET}",
            request.path, request.headers["x-key"], request.headers["authorization"]
        ))
    })
    .await;
    let closed = Manual::start().await.url();
    for base in [receiver.url(), closed] {
        let url =
            base.replace("://", "://user:hunter2-password@") + "/hunter2-path?key=hunter2-query";
        let sandbox = Sandbox::new(&hook(
            &url,
            &format!("{ONE_TRY}, headers: {{x-key: hunter2-header}}"),
            "",
        ))
        .await;
        sandbox
            .publish("order.created", r#"{"card": "hunter2-payload"}"#)
            .await;
        let mut command = sandbox.command("run");
        command.env("OUTBOXD_LOG", "trace").env(
            "DATABASE_URL",
            sandbox.url.replace('@', ":hunter2-database@"),
        );
        let worker = Running::start(&mut command);
        sandbox.wait_for_dispatches("status", "dead").await;
        let said =
            worker.end(Signal::SIGTERM).await.stderr + &sandbox.run("dispatches show 1").await.ok();
        assert_has(&said, "dispatch 1 to webhook:hook is dead");
        for secret in ["hunter2", &SECRET[6..40], "dXNlcjpodW50ZXIy"] {
            assert_lacks(&said, secret);
        }
    }
}
