//! An inbound webhook is verified, redacted and committed once, before its sender hears of success.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::api::{Answer, Api};
use crate::support::{SECRET, Sandbox, assert_has, assert_lacks, peer};

const BODY: &str = concat!(
    r#"{"id": "evt_1", "type": "invoice.paid","#,
    "\r\n",
    r#" "n": 19.90, "é": [{"Client_Secret": "hunter2", "token": {"a": "hunter2"}}]}"#,
    "\n",
);

async fn sandbox() -> Sandbox {
    let source = |scheme| {
        format!(
            "  {scheme}: {{scheme: {scheme}, secret: [whsec_{}, '{SECRET}'], redact: [token]}}\n",
            "A".repeat(32)
        )
    };
    let sources = ["github", "stripe", "standard"].map(source).concat();
    Sandbox::new(&format!(
        "sources:\n{sources}subscriptions: [{{name: all, events: '*', task: t}}]"
    ))
    .await
}

async fn post(api: &Api, source: &str, headers: &Value, body: &str) -> Answer {
    let mut sender = api.token("");
    for (name, value) in headers.as_object().unwrap() {
        sender = sender.header(name, value.as_str().unwrap());
    }
    sender.send(&format!("POST /in/{source}"), body).await
}

#[tokio::test]
async fn each_senders_signature_verifies_over_the_raw_bytes_and_a_repeat_adds_nothing() {
    let sandbox = sandbox().await;
    let (worker, api) = sandbox.api().await;
    let schemes = ["github", "stripe", "standard"];
    let other = BODY.replace("19.90", "20");
    let wrong = format!("whsec_{}", "B".repeat(32));
    let kinds = [
        (SECRET, BODY, 0),
        (SECRET, &other, 0),
        (&wrong, BODY, 0),
        (SECRET, BODY, 600),
        (SECRET, BODY, -600),
    ];
    let requests = schemes
        .map(|scheme| kinds.map(|(secret, body, age)| json!([scheme, secret, body, "evt_1", age])));
    let signed = peer("sign_inbound", &json!(requests.concat()));
    for (scheme, signed) in schemes
        .into_iter()
        .zip(signed.as_array().unwrap().chunks(kinds.len()))
    {
        for (headers, body) in [
            (&signed[0], BODY.trim()),
            (&signed[2], BODY),
            (&json!({}), BODY),
        ] {
            post(&api, scheme, headers, body)
                .await
                .problem(401, "invalid_signature");
        }
        // GitHub signs no time.
        if scheme != "github" {
            for stale in &signed[3..] {
                post(&api, scheme, stale, BODY)
                    .await
                    .problem(401, "stale_timestamp");
            }
        }
        let answers = join_all((0..6).map(|_| post(&api, scheme, &signed[0], BODY))).await;
        let first = post(&api, scheme, &signed[1], &other).await.json(200);
        for answer in &answers {
            assert_eq!(answer.json(200), first);
        }
    }
    let payload = concat!(
        r#"{"n": 19.90, "id": "evt_1", "#,
        r#""é": [{"token": "[redacted]", "Client_Secret": "[redacted]"}], "type": "invoice.paid"}"#,
    );
    let expected = [
        "github.push",
        "stripe.invoice.paid",
        "standard.invoice.paid",
    ]
    .map(|name| format!("{name}|inbound|{payload}"));
    let query = "SELECT event_type, direction, payload FROM outboxd.events ORDER BY event_id";
    assert_eq!(sandbox.text(query).await, expected.join("\n"));
    assert_eq!(
        sandbox.dispatches("pool").await,
        ["events_inbound"; 3].join("\n")
    );
    assert_has(&worker.stderr(), "the source github was refused");
    assert_lacks(&worker.stderr(), "hunter2");
}

#[tokio::test]
async fn githubs_form_is_read_and_what_is_no_json_is_refused() {
    let sandbox = sandbox().await;
    let (_worker, api) = sandbox.api().await;
    let bodies = ["payload=%7B%22ref%22%3A+%22a%2Bb%22%7D", "not json"];
    let signed = peer(
        "sign_inbound",
        &json!(bodies.map(|body| json!(["github", SECRET, body, body, 0]))),
    );
    post(&api, "github", &signed[0], bodies[0]).await.json(200);
    post(&api, "github", &signed[1], bodies[1])
        .await
        .problem(400, "invalid_json");
    post(&api, "nobody", &signed[0], bodies[0])
        .await
        .problem(404, "not_found");
    assert_eq!(
        sandbox.text("SELECT payload FROM outboxd.events").await,
        r#"{"ref": "a+b"}"#
    );
}
