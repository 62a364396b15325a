//! A mail says what its templates and its event say, and nothing else.

use serde_json::json;

use crate::support::{Sandbox, Smtp, assert_has, assert_lacks};

fn subscription(mail: &str) -> String {
    format!("subscriptions:\n  - {{name: mail, events: order.*, email: {mail}}}\n")
}

#[tokio::test]
async fn a_template_makes_a_whole_mail_over_either_kind_of_tls() {
    for tls in ["implicit", "starttls"] {
        let smtp = Smtp::start(tls, &[]).await;
        let sandbox = Sandbox::new("").await;
        sandbox.write(
            "templates/receipt/subject.txt",
            "\u{feff}Order {{ event.aggregate_id }}\r\n",
        );
        sandbox.write(
            "templates/receipt/body.txt",
            "Hi {{ payload.name }},\n.\n{{ payload.total }}\n",
        );
        sandbox.write(
            "templates/receipt/body.html",
            "<p>Hi {{ payload.name }}</p>",
        );
        sandbox.write(
            "templates/receipt/attachments/terms.pdf",
            b"%PDF\x00\xff\r.\n",
        );
        let mail = r#"{to: "{{ payload.to }}",
            cc: "{{ payload.cc | default(none) }}",
            bcc: audit@example.com,
            reply_to: Help <help@example.com>,
            template: receipt,
            headers: {List-Unsubscribe: "<https://example.com/u/{{ event.uid }}?x={{ event.uid }}>"},
            attachments: [{filename: "Rechnung ü {{ event.aggregate_id }}.csv",
                           text: "{{ payload.total }}"}]}"#;
        sandbox
            .apply(&(smtp.config("") + &subscription(mail)))
            .await;
        assert_has(&sandbox.run("check").await.ok(), "1 template");
        sandbox
            .publish(
                "order.created",
                r#"{"to": ["a@example.com", "b@example.com"], "name": "<Ann> & co", "total": 19.90}"#,
            )
            .await;
        let _worker = sandbox.worker().await;
        sandbox
            .wait_for_dispatches("status, attempts, pool", "sent|1|events_outbound")
            .await;

        let mail = &smtp.mails()[0];
        let uid = sandbox.text("SELECT uid FROM outboxd.events").await;
        assert_eq!(
            mail["to"],
            json!(["a@example.com", "b@example.com", "audit@example.com"])
        );
        assert_eq!(
            mail["plain"].as_str().unwrap().trim_end(),
            "Hi <Ann> & co,\n.\n19.90"
        );
        assert_eq!(
            mail["html"].as_str().unwrap().trim_end(),
            "<p>Hi &lt;Ann&gt; &amp; co</p>"
        );
        assert_eq!(
            mail["types"],
            json!([
                "multipart/mixed",
                "multipart/alternative",
                "text/plain",
                "text/html",
                "application/pdf",
                "text/csv"
            ])
        );
        assert_eq!(
            mail["files"],
            json!({"terms.pdf": "JVBERgD/DS4K", "Rechnung ü 1.csv": "MTkuOTA="})
        );
        assert_eq!(mail["defects"], json!([]));
        let headers = &mail["headers"];
        assert_eq!(headers["subject"], "Order 1");
        assert_eq!(headers["from"], "Shop <shop@example.com>");
        assert_eq!(headers["reply-to"], "Help <help@example.com>");
        assert_eq!(
            headers["list-unsubscribe"].as_str().unwrap().trim(),
            format!("<https://example.com/u/{uid}?x={uid}>")
        );
        assert!(headers["bcc"].is_null());
        assert!(headers["cc"].is_null());
        assert!(headers["date"].is_string());
        assert_eq!(
            headers["message-id"],
            sandbox.dispatches("result ->> 'message_id'").await
        );
    }
}

#[tokio::test]
async fn accents_emoji_and_line_breaks_stay_text() {
    let smtp = Smtp::start("none", &[]).await;
    let mail = r#"{to: {name: "{{ payload.text }}", address: a@example.com},
        subject: "{{ payload.text }}",
        text: "{{ payload.text }}",
        headers: {X-Note: "{{ payload.text }}"}}"#;
    let sandbox = Sandbox::new(&(smtp.config("concurrency: 1") + &subscription(mail))).await;
    let long = "Grüße 🎉 aus Köln, ".repeat(9) + "end";
    let unbroken = "x".repeat(1500);
    let texts = [
        "Zoë 🎉 \"Z\", Müller",
        "a\r\nBcc: eve@example.com\r\n\r\nb",
        "a\r.\rb\n.\nQUIT",
        "=?utf-8?b?aGk=?=",
        "a <e@example.com>, b",
        &long,
        &unbroken,
    ];
    for text in texts {
        sandbox
            .publish("order.created", &json!({ "text": text }).to_string())
            .await;
    }
    let _worker = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
    assert_eq!(smtp.mails().len(), texts.len());
    for (mail, text) in smtp.mails().iter().zip(texts) {
        let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(mail["to"], json!(["a@example.com"]));
        assert_eq!(mail["defects"], json!([]));
        assert_eq!(mail["headers"]["subject"], line);
        assert_eq!(mail["headers"]["x-note"], line);
        // Python keeps the space between two encoded words of a name, which RFC 2047 drops.
        assert_eq!(
            mail["names"][0].as_str().unwrap().replace(' ', ""),
            line.replace(' ', "")
        );
        assert_eq!(
            mail["plain"].as_str().unwrap().trim_end(),
            text.replace("\r\n", "\n").replace('\r', "\n")
        );
        let names: Vec<&str> = mail["headers"]
            .as_object()
            .unwrap()
            .keys()
            .map(String::as_str)
            .collect();
        assert_eq!(names.len(), 9, "{names:?}");
    }
}

#[tokio::test]
async fn bad_input_ends_one_dispatch_naming_the_field_and_a_retry_after_the_fix_sends_it() {
    let smtp = Smtp::start("none", &[]).await;
    let config = |to: &str, text: &str| {
        smtp.config("") + &subscription(&format!("{{to: '{to}', subject: Hi, text: '{text}'}}"))
    };
    let sandbox = Sandbox::new(&config("{{ payload.to }}", "Dear {{ payload.name }}")).await;
    for payload in [
        r#"{"to": "ann at home", "name": "A"}"#,
        r#"{"to": "b@example.com"}"#,
        r#"{"to": "c@example.com", "name": "C"}"#,
    ] {
        sandbox.publish("order.created", payload).await;
    }
    for target in [
        r#""to": ["d@example.com"], "subject": "Hi {{ payload.name }}", "html": "<b>D</b>""#,
        r#""to": "e@example.com", "template": "gone""#,
    ] {
        sandbox
            .execute(&format!(
                r#"INSERT INTO outboxd.outbox_dispatches (event_id, dispatch_type, target)
                   VALUES (3, 'task', '{{"task_name": "send_email", {target}}}')"#
            ))
            .await;
    }
    let _worker = sandbox.worker().await;
    let expected = [
        "dead|to[0]: it is not one valid email address; give several as a list",
        "dead|text: the event has no `payload.name`",
        "sent|",
        "sent|",
        "dead|template: \"gone\" names no folder with a subject.txt under templates/",
    ];
    sandbox
        .wait_for_dispatches("status, last_error", &expected.join("\n"))
        .await;
    assert!(
        smtp.mails()
            .iter()
            .any(|mail| mail["headers"]["subject"] == "Hi C"
                && mail["types"] == json!(["text/html"]))
    );

    sandbox.apply(&config("desk@example.com", "Hello")).await;
    sandbox.run("dispatches retry 1 2").await.ok();
    sandbox
        .wait_for_dispatches("status", "sent\nsent\nsent\nsent\ndead")
        .await;
}

#[tokio::test]
async fn check_compiles_every_template() {
    let sandbox = Sandbox::empty().await;
    sandbox.write("templates/a/subject.txt", "{{ paylod.x }}");
    sandbox.write("templates/a/body.html", "<p>\n{% if %}\n</p>");
    sandbox.write("templates/b/subject.txt", "Hi");
    sandbox.write("templates/pages/body.html", "{% load static %}");
    sandbox.write(
        "outboxd.yaml",
        "email: {host: 'smtp://u:hunter2@h', port: 587}\n".to_owned()
            + &subscription("{to: nobody, template: c, headers: {Bcc: x}}"),
    );
    let report = sandbox.run("check").await.failed(2);
    for part in [
        "did you mean `payload`",
        "body.html: line 2",
        "needs a body.txt",
        "a host alone",
        "tls: starttls",
        "not one valid email",
        "no templates/c/",
        "sets this header",
    ] {
        assert_has(&report, part);
    }
    assert_lacks(&report, "hunter2");
    assert_lacks(&report, "pages");
    sandbox.write(
        "outboxd.yaml",
        "email: {host: h, from: a@b.c, username: shop, password: '${UNSET:-}'}",
    );
    let stderr = sandbox.run("check").await.failed(2);
    assert_has(&stderr, "email.password: it is empty");
}

#[tokio::test]
async fn a_subscriptions_new_template_waits_for_a_worker_that_has_it() {
    let smtp = Smtp::start("none", &[]).await;
    let config = smtp.config("retry: {initial: 200ms, multiplier: 1, max_attempts: 1000}");
    let sandbox = Sandbox::new(&config).await;
    let _old = sandbox.worker().await;
    sandbox.write("templates/new/subject.txt", "Hi");
    sandbox.write("templates/new/body.txt", "Hi");
    sandbox
        .apply(&(config + &subscription("{to: a@example.com, template: new}")))
        .await;
    sandbox.publish_orders(1).await;
    sandbox
        .wait_for_dispatches("status, last_error LIKE 'template: %'", "queued|t")
        .await;
    let _new = sandbox.worker().await;
    sandbox.wait_until_all_sent().await;
}
